//! Expiry, whatever the wall clock does.

use super::{Rig, header_of, set, text};
use crate::admin::{RepairOptions, repair_disk};
use crate::model::{Change, ErrorKind, Expiry, KeyOp, KeyRange, Layout, Options, Revision, WatchEvent};
use crate::txn::Upkeep;

const DAY_MS: i64 = 86_400_000;

fn with_a_lease() -> Rig {
    let rig = Rig::new(0);
    rig.run("lease", set("held", Expiry::AfterMs(1000))).unwrap();
    rig
}

#[test]
fn a_key_is_absent_from_the_millisecond_of_its_deadline() {
    let rig = with_a_lease();
    for jump in [5000, -60_000] {
        rig.clock.jump(jump);
        assert!(rig.get("lease").is_some());
    }
    rig.clock.advance(999);
    assert!(rig.get("lease").is_some());
    rig.clock.advance(1);
    assert_eq!(rig.get("lease"), None);
    rig.validate();
}

#[test]
fn a_restart_does_not_extend_a_life() {
    let mut rig = with_a_lease();
    rig.clock.advance(600);
    rig.crash().unwrap();
    rig.clock.advance(399);
    rig.set("other", "value").unwrap();
    rig.clock.jump(-60_000);
    rig.crash().unwrap();
    assert!(rig.get("lease").is_some());
    rig.clock.advance(1);
    assert_eq!(rig.get("lease"), None);
    rig.validate();
}

#[test]
fn a_key_that_was_shown_expired_never_returns() {
    let mut rig = with_a_lease();
    rig.clock.advance(1000);
    assert_eq!(rig.get("lease"), None);
    rig.clock.jump(-60_000);
    rig.crash().unwrap();
    assert_eq!(rig.get("lease"), None);
    rig.validate();
}

fn deadline(rig: &Rig, key: &str) -> u64 {
    rig.run(key, KeyOp::Get).unwrap().record(0).unwrap().expires_at_ms.unwrap()
}

fn has_the_feature(rig: &Rig) -> bool {
    let manifest = rig.engine.storage.manifest().unwrap();
    manifest.features.iter().any(|feature| feature.name == "clock_offset")
}

fn keep_up(rig: &Rig) {
    Upkeep::default().step(&rig.engine).unwrap();
}

fn assert_lease_ends_in(rig: &Rig, ms: u64) {
    assert_eq!(deadline(rig, "lease"), rig.clock.wall_ms() + ms);
    rig.clock.advance(ms - 1);
    assert!(rig.get("lease").is_some());
    rig.clock.advance(1);
    assert_eq!(rig.get("lease"), None);
    rig.validate();
}

#[test]
fn a_step_changes_no_life_after_a_restart() {
    let endings: [fn(&Rig); 3] =
        [keep_up, |rig| drop(rig.set("other", "value").unwrap()), |rig| rig.engine.storage.close().unwrap()];
    for (step, end) in [DAY_MS, -DAY_MS, 500].into_iter().flat_map(|step| endings.map(|end| (step, end))) {
        let mut rig = with_a_lease();
        rig.clock.jump(step);
        end(&rig);
        rig.clock.advance(300);
        rig.crash().unwrap();
        keep_up(&rig);
        assert!(has_the_feature(&rig));
        assert_lease_ends_in(&rig, 700);
    }
}

#[test]
fn requests_and_replies_follow_a_step() {
    let rig = with_a_lease();
    let storage = &rig.engine.storage;
    storage.create_snapshot("before").unwrap();
    rig.clock.jump(DAY_MS);
    rig.clock.advance(1);
    let now_ms = rig.clock.wall_ms();
    assert_eq!((deadline(&rig, "lease"), rig.engine.info().time_ms), (now_ms + 999, now_ms));
    assert_eq!(rig.engine.try_get("lease", None).unwrap().unwrap().expires_at_ms, Some(now_ms + 999));
    assert_eq!(storage.list_snapshots().unwrap()[0].created_at_ms, now_ms - 1);

    let mut events = Vec::new();
    rig.engine.feed(KeyRange::new("", ""), Some(Revision(0))).unwrap().poll(&mut events).unwrap();
    let [WatchEvent::Commit(commit)] = &events[..] else { panic!("{events:?}") };
    assert!(matches!(&commit.changes[0], Change::Set(_, it) if it.expires_at_ms == Some(now_ms + 999)));

    rig.run("lease", set("held", Expiry::AtUnixMs(now_ms + 50))).unwrap();
    assert_lease_ends_in(&rig, 50);
}

#[test]
fn a_brief_wrong_date_deletes_nothing() {
    let mut rig = with_a_lease();
    for step in [3650 * DAY_MS, -3650 * DAY_MS] {
        rig.clock.jump(step);
        keep_up(&rig);
        rig.checkpoint();
    }
    rig.crash().unwrap();
    assert_lease_ends_in(&rig, 1000);
}

#[test]
fn jitter_is_not_followed_and_drift_is() {
    let rig = with_a_lease();
    let given = deadline(&rig, "lease");
    for jitter in [40, -90, 50].repeat(20) {
        rig.clock.jump(jitter);
        rig.clock.advance(1);
        keep_up(&rig);
        assert_eq!(deadline(&rig, "lease"), given);
    }
    rig.engine.storage.close().unwrap();
    assert!(!has_the_feature(&rig), "an earlier release can still open it");

    let rig = with_a_lease();
    for _ in 0..500 {
        rig.clock.jump(7);
        assert!(rig.engine.info().time_ms.abs_diff(rig.clock.wall_ms()) < 100);
    }
}

#[test]
fn a_full_store_records_a_step() {
    for inline_threshold in [None, Some(64)] {
        let header = header_of(&Layout { size: 1 << 20, inline_threshold, ..Layout::default() });
        let mut rig = Rig::with(0, header, Options::default());
        rig.run("lease", set("held", Expiry::AfterMs(1000))).unwrap();
        for len in [1500, 10] {
            let refusal = (0..).find_map(|n| rig.set(&format!("{len}/{n:0200}"), text(len)).err());
            assert_eq!(refusal.unwrap().kind(), ErrorKind::Full);
        }
        rig.clock.jump(DAY_MS);
        keep_up(&rig);
        assert!(has_the_feature(&rig));
        rig.crash().unwrap();
        assert_lease_ends_in(&rig, 1000);
    }
}

#[test]
fn periodic_snapshots_are_named_by_the_stepped_clock() {
    let snapshot_interval = Some(std::time::Duration::from_secs(60));
    let rig = Rig::with(0, super::header(), Options { snapshot_interval, ..Options::default() });
    for step in [0, DAY_MS - 60_000, -60_000] {
        rig.clock.advance(60_000);
        rig.clock.jump(step);
        keep_up(&rig);
    }
    let snapshots = rig.engine.storage.list_snapshots().unwrap();
    let names: Vec<_> = snapshots.iter().map(|snapshot| &snapshot.name[..25]).collect();
    assert_eq!(
        names,
        ["auto-2027-01-15T08:01:00Z", "auto-2027-01-16T08:01:00Z", "auto-2027-01-16T08:01:00Z"]
    );
}

#[test]
fn a_clock_is_reset_only_if_it_went_back_while_the_store_was_stopped() {
    let mut rig = with_a_lease();
    let reset = |rig: &Rig| {
        rig.engine.storage.close().unwrap();
        let options = RepairOptions { reset_clock: true, ..RepairOptions::default() };
        repair_disk(rig.disk.clone(), rig.clock.clone(), &options, &mut |_, _| ()).unwrap().applied
    };
    rig.clock.jump(-DAY_MS);
    assert!(!reset(&rig));
    rig.clock.jump(-5000);
    rig.crash().unwrap();
    assert_eq!(rig.engine.storage.time().ahead_of_wall().as_millis(), 5000);
    assert!(reset(&rig));
    rig.crash().unwrap();
    assert_eq!(rig.engine.info().time_ms, rig.clock.wall_ms());
    assert_lease_ends_in(&rig, 6000);
}

#[test]
fn a_reset_of_the_clock_takes_the_room_that_it_is_given() {
    let mut rig = with_a_lease();
    rig.clock.jump(-5000);
    rig.crash().unwrap();
    let size = 2 * rig.engine.info().file_bytes;
    rig.engine.storage.close().unwrap();
    let options = RepairOptions { reset_clock: true, size: Some(size), ..RepairOptions::default() };
    let repair = repair_disk(rig.disk.clone(), rig.clock.clone(), &options, &mut |_, _| ()).unwrap();
    assert!(repair.applied && repair.steps[0].starts_with("grow the file to"), "{repair:?}");
    rig.crash().unwrap();
    let info = rig.engine.info();
    assert_eq!((info.file_bytes, info.time_ms), (size, rig.clock.wall_ms()));
}
