//! A full file, and what snapshots and readers hold on to.

use super::{PAGE, Rig, header, header_of, request, set, text};
use crate::format::RegionKind;
use crate::model::{
    Durability, ErrorKind, Expiry, KeyOp, KeyUse, Layout, Mode, Op, Options, RangeOp, RangeUse, Reply,
    Request, Result, Token, ValueRef,
};
use crate::sim::disk::Mishap;

/// Returns the keys that fitted.
fn fill(rig: &Rig, value_len: usize) -> Vec<String> {
    let mut keys = Vec::new();
    loop {
        let key = format!("{:05}", keys.len() * 7919 % 10_007);
        match rig.set(&key, text(value_len)) {
            Ok(_) => keys.push(key),
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::Full, "{error}");
                return keys;
            }
        }
    }
}

#[test]
fn a_full_store_reads_expires_reopens_empties_and_fills_again() {
    for value_len in [900, 5000] {
        let mut rig = Rig::new(0);
        let keys = fill(&rig, value_len);
        assert!(keys.len() * value_len > 200 << 10, "only {} values fitted", keys.len());
        rig.checkpoint();
        rig.crash().unwrap();
        assert_eq!(rig.get(&keys[0]).as_deref(), Some(text(value_len)));
        assert_eq!(rig.run(&keys[0], KeyOp::Expire(60_000)).unwrap().count(0), 1);
        for key in &keys {
            assert_eq!(rig.run(key, KeyOp::Del).unwrap().count(0), 1);
        }
        assert!(fill(&rig, value_len).len() * 10 >= keys.len() * 9);
        rig.validate();
    }
}

#[test]
fn full_is_answered_only_after_expired_keys_are_reclaimed() {
    let rig = Rig::new(0);
    for key in fill(&rig, 5000) {
        rig.run(&key, KeyOp::Expire(10)).unwrap();
    }
    rig.clock.advance(10);
    rig.set("new", text(50_000)).unwrap();
    rig.validate();
}

#[test]
fn a_file_that_may_grow_doubles_once_scattered_writes_wait_for_space() {
    let rig = Rig::with(0, header(), Options { max_size: Some(8 << 20), ..Options::default() });
    let write = |number: usize| {
        rig.send(&request(&format!("{number:05}"), set(text(1300), Expiry::Never), Durability::Buffered))
    };
    let mut keys = 0;
    while rig.engine.storage.status().free_percent > 18 {
        write(keys).unwrap();
        keys += 1;
        rig.checkpoint();
    }
    assert_eq!(rig.superblock().file_bytes(), 1 << 20);
    (0..100).for_each(|turn| drop(write(turn * 7919 % keys).unwrap()));
    assert_eq!(rig.superblock().file_bytes(), 2 << 20);
    rig.validate();
}

#[test]
fn only_a_snapshot_makes_a_delete_answer_full_and_it_is_named() {
    let rig = Rig::new(0);
    let keys = fill(&rig, 900);
    rig.engine.storage.create_snapshot("nightly").unwrap();
    let error = keys.iter().find_map(|key| rig.run(key, KeyOp::Del).err()).unwrap();
    assert_eq!(error.kind(), ErrorKind::Full);
    assert!(error.to_string().contains("\"nightly\""), "{error}");
    rig.engine.storage.drop_snapshot("nightly").unwrap();
    keys.iter().for_each(|key| drop(rig.run(key, KeyOp::Del).unwrap()));
    rig.validate();
}

#[test]
fn a_snapshot_pins_only_what_it_reaches_and_a_reader_only_in_memory() {
    let mut rig = Rig::new(0);
    rig.set("key", text(9000)).unwrap();
    rig.engine.storage.create_snapshot("old").unwrap();
    rig.set("key", text(9001)).unwrap();
    let view = rig.engine.storage.open_view().unwrap();
    // Several times the file's size.
    for len in 10_000..10_300 {
        rig.set("key", text(len)).unwrap();
        rig.checkpoint();
    }
    let (get, mut reply) = (request("key", KeyOp::Get, Durability::Durable), Default::default());
    rig.engine.run(&get, Some(view.clone()), &mut reply).unwrap();
    assert_eq!(reply.value(0).unwrap().as_str(), Some(text(9001)));
    rig.crash().unwrap();
    let reply = rig.send(&Request { snapshot: Some("old"), ..get }).unwrap();
    assert_eq!(reply.value(0).unwrap().as_str(), Some(text(9000)));
    rig.validate();
}

#[test]
fn a_store_that_retry_tokens_have_filled_still_deletes_what_frees_a_page() {
    let rig = Rig::new(0);
    let keys = fill(&rig, 900);
    let with_token = |request: Request<'_>, number: u32| {
        let bytes = [number.to_le_bytes(); 16].concat().leak();
        rig.send(&Request { token: Some(Token { scope: b"", bytes, sequence: 0, resent: false }), ..request })
    };
    let refused =
        (0..).find_map(|number| with_token(request("absent", KeyOp::Del, Durability::Durable), number).err());
    assert!(refused.unwrap().to_string().contains("retry tokens"));
    assert_eq!(rig.run(&keys[0], KeyOp::Del).unwrap().count(0), 1);
    let ranges = vec![RangeUse { start: b"", end: b"", mode: Mode::Write }];
    let everything =
        Request { ranges, ops: [Op::Range(0, RangeOp::Del)].into_iter().collect(), ..Request::default() };
    assert_eq!(with_token(everything, u32::MAX).unwrap().count(0), keys.len() as u64 - 1);
    rig.checkpoint();
    rig.validate();
}

fn write_all(rig: &Rig, changes: &[(String, KeyOp<ValueRef<'static>>)]) -> Result<Reply> {
    let keys = changes.iter().map(|(key, _)| KeyUse { key: key.as_bytes(), mode: Mode::Write }).collect();
    let ops = changes.iter().enumerate().map(|(slot, (_, op))| Op::Key(slot, *op)).collect();
    rig.send(&Request { keys, ops, ..Request::default() })
}

fn free_pages(rig: &Rig) -> u64 {
    let free = rig.engine.storage.version().free_pages_beside(&[]);
    free[RegionKind::Data as usize] + free[RegionKind::Reserved as usize]
}

/// The largest transaction that is accepted, of deletes that empty pinned leaves and of overwrites.
#[test]
fn emptying_pinned_leaves_takes_no_more_than_was_spare_wherever_a_crash_falls() {
    let put = set(text(2000), Expiry::Never);
    for (width, kept_every, calls) in
        [(100, 2, 4), (100, 2, 12), (100, 2, 30), (1000, 3, 20), (1000, 3, u64::MAX)]
    {
        let key = |number: usize| format!("{number:0>width$}");
        let mut layout = Layout { size: 16 << 20, ..Layout::default() };
        layout.shares.wal = Some(25);
        let mut rig = Rig::with(0, header_of(&layout), Options::default());
        let mut keys = 0;
        while free_pages(&rig) > 600 {
            write_all(&rig, &Vec::from_iter((keys..keys + 50).map(|number| (key(number), put)))).unwrap();
            keys += 50;
            rig.checkpoint();
        }
        rig.engine.storage.create_snapshot("nightly").unwrap();
        let reserve = free_pages(&rig) - rig.engine.info().free_bytes / PAGE as u64;
        let deletes = (0..if width == 100 { 900 } else { 450 })
            .filter(|number| number % kept_every != 0)
            .map(|number| (key(number), KeyOp::Del));
        let fits = |puts: &usize| {
            let puts = (keys - puts..keys).map(|number| (key(number), put));
            write_all(&rig, &Vec::from_iter(deletes.clone().chain(puts))).is_ok()
        };
        assert!((0..500).rev().step_by(5).find(fits).is_some_and(|puts| puts < 495));

        rig.arm(Mishap::PowerCut, calls);
        assert_eq!(rig.engine.storage.checkpoint().is_ok(), calls == u64::MAX);
        rig.crash().unwrap();
        rig.checkpoint();
        assert!(
            free_pages(&rig) >= reserve,
            "{} are left of {reserve}, after {calls} calls",
            free_pages(&rig)
        );
        rig.validate();
    }
}

#[test]
fn expired_keys_that_a_snapshot_pins_do_not_keep_the_others_from_being_swept() {
    let rig = Rig::new(0);
    let brief = set(text(1300), Expiry::AfterMs(10));
    for number in 0..150 {
        let op = if number % 2 == 0 { brief } else { set(text(1300), Expiry::Never) };
        rig.run(&format!("early/{number:03}"), op).unwrap();
    }
    rig.engine.storage.create_snapshot("nightly").unwrap();
    let refusal = (0..).find_map(|number| rig.run(&format!("late/{number:04}"), brief).err());
    assert_eq!(refusal.unwrap().kind(), ErrorKind::Full);
    rig.clock.advance(10);
    rig.set("new", text(50_000)).unwrap();
    rig.validate();
}

#[test]
fn the_largest_value_that_is_accepted_can_be_read_and_scanned() {
    let options = Options { max_frame_size: 64 << 10, ..Options::default() };
    let rig = Rig::with(0, header_of(&Layout { size: 4 << 20, ..Layout::default() }), options);
    let refusal = rig.set("key", text(64 << 10)).unwrap_err();
    assert!(
        refusal.to_string().contains("\"key\"") && refusal.to_string().contains("max_frame_size"),
        "{refusal}"
    );
    let len = (0..64 << 10).rev().find(|&len| rig.set("key", text(len)).is_ok()).unwrap();
    assert_eq!(rig.get("key").as_deref(), Some(text(len)));
    let ranges = vec![RangeUse { start: b"", end: b"", mode: Mode::Read }];
    let scan = Op::Range(0, RangeOp::Scan { limit: 9, reverse: false, keys_only: false });
    let reply = rig.send(&Request { ranges, ops: [scan].into_iter().collect(), ..Request::default() });
    assert_eq!(reply.unwrap().rows(0).count(), 1);
}
