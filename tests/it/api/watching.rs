//! Watches deliver whole transactions in order, miss and repeat nothing, and never hide a gap.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use jube::{Change, Commit, ErrorKind, KeyRange, Revision, SetOptions, Txn, Watch, WatchEvent};

use super::{Mishap, Proxied, for_each, kind, on_both};

fn try_next_commit(watch: &mut Watch) -> jube::Result<Commit> {
    for _ in 0..60 {
        if let Some(WatchEvent::Commit(commit)) = watch.next_timeout(Duration::from_secs(1))? {
            return Ok(commit);
        }
    }
    panic!("no commit came");
}

fn next_commit(watch: &mut Watch) -> (Revision, Vec<Change>) {
    try_next_commit(watch).map(|commit| (commit.revision, commit.changes)).unwrap()
}

#[test]
fn every_kind_of_change_in_the_range_is_delivered_and_no_other() {
    on_both(|db| {
        db.set("w/before", 0).unwrap();
        let mut watch = db.watch(KeyRange::prefix("w/"), None).unwrap();
        let set = |key: &str| Change::Set(key.to_owned(), db.record(key).unwrap().unwrap());

        db.set("elsewhere", 1).unwrap();
        let both = db.run(Txn::new().set("w/a", "x").set("z", 1).add("w/b", 2)).unwrap().revision();
        assert_eq!(next_commit(&mut watch), (both, vec![set("w/a"), set("w/b")]));
        db.del("w/a").unwrap();
        assert_eq!(next_commit(&mut watch).1, [Change::Deleted("w/a".to_owned())]);
        db.del_range("a".."w/c").unwrap();
        assert_eq!(next_commit(&mut watch).1, [Change::RangeDeleted(("w/".."w/c").into())]);
        db.set_with("w/brief", 1, SetOptions::new().ttl(Duration::from_millis(1))).unwrap();
        assert!(matches!(&next_commit(&mut watch).1[..], [Change::Set(key, _)] if key == "w/brief"));
        assert_eq!(next_commit(&mut watch).1, [Change::Expired("w/brief".to_owned())]);
    });
}

#[test]
fn a_scan_and_a_watch_from_its_revision_miss_and_repeat_nothing() {
    on_both(|db| {
        thread::scope(|scope| {
            scope.spawn(|| (0..300).for_each(|turn| _ = db.add(format!("{}", turn % 7), 1).unwrap()));
            super::wait_until("the writer", || db.get("6").unwrap().is_some());
            let snapshot = db.snapshot().unwrap();
            let rows = snapshot.scan(..).map(Result::unwrap);
            let mut counts: BTreeMap<_, _> =
                rows.map(|(key, found)| (key, found.value.as_int().unwrap())).collect();
            let mut watch = db.watch(.., Some(snapshot.revision())).unwrap();
            while counts.values().sum::<i64>() < 300 {
                let [Change::Set(key, record)] = &next_commit(&mut watch).1[..] else {
                    panic!("not one set")
                };
                let count = counts.get_mut(key).unwrap();
                *count += 1;
                assert_eq!(record.value.as_int(), Some(*count));
            }
        });
    });
}

#[test]
fn an_idle_watch_gets_marks_and_a_new_one_goes_on_from_them_after_a_restart() {
    on_both(|db| {
        let mut watch = db.watch(KeyRange::key("k"), None).unwrap();
        let elsewhere = db.set("elsewhere", 1).unwrap();
        let mark = watch.find(|event| event.as_ref().unwrap().revision() >= elsewhere).unwrap().unwrap();
        assert_eq!(mark, WatchEvent::Progress(elsewhere));
        drop(watch);
        let before = db.set("k", 1).unwrap();
        db.restart();
        let after = db.set("k", 2).unwrap();
        let mut watch = db.watch(KeyRange::key("k"), Some(mark.revision())).unwrap();
        assert_eq!([next_commit(&mut watch).0, next_commit(&mut watch).0], [before, after]);
    });
}

#[test]
fn history_that_the_ring_has_lost_is_an_error_that_names_the_oldest_revision() {
    on_both(|db| {
        let revisions: Vec<_> = (0..30).map(|round| db.set("k", [round; 200_000]).unwrap()).collect();
        let error = db.watch(.., Some(revisions[0])).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::HistoryGone);
        let oldest = error.oldest_revision().unwrap();
        assert!(error.to_string().contains(&oldest.to_string()), "{error}");
        let mut watch = db.watch(.., Some(oldest)).unwrap();
        let kept: Vec<_> = revisions.into_iter().filter(|revision| *revision > oldest).collect();
        assert!((1..12).contains(&kept.len()), "{kept:?}");
        assert_eq!(kept.iter().map(|_| next_commit(&mut watch).0).collect::<Vec<_>>(), kept);
    });
}

#[test]
fn a_rollback_ends_every_watch() {
    on_both(|db| {
        db.create_snapshot("empty").unwrap();
        let before = db.set("k", 1).unwrap();
        let mut watch = db.watch(.., Some(before)).unwrap();
        let rolled_back = db.rollback("empty").unwrap();
        let error = try_next_commit(&mut watch).unwrap_err();
        assert_eq!((error.kind(), error.oldest_revision()), (ErrorKind::HistoryGone, Some(rolled_back)));
        assert_eq!((watch.next().map(kind), watch.next()), (Some(Some(ErrorKind::HistoryGone)), None));
        assert_eq!(kind(db.watch(.., Some(before))), Some(ErrorKind::HistoryGone));
        let mut watch = db.watch(.., Some(rolled_back)).unwrap();
        assert_eq!(db.set("k", 2).unwrap(), next_commit(&mut watch).0);
    });
}

#[test]
fn a_client_resumes_after_a_cut_anywhere_in_a_commit() {
    let net = Proxied::new(|_| {});
    let mut watch = net.client.watch(.., None).unwrap();
    let small = (0..200).step_by(7).map(|offset| (offset, 2));
    for (offset, changes) in small.chain([(200_000, 20_000), (1_200_000, 20_000)]) {
        net.proxy.plan(Mishap::CutReply(offset));
        let txn = for_each(0..changes, |txn, key| txn.set(key.to_string(), 1));
        let revision = net.direct.run(&txn).unwrap().revision();
        let delivered = next_commit(&mut watch);
        assert_eq!((delivered.0, delivered.1.len(), net.proxy.struck()), (revision, changes, true));
    }
}

#[test]
fn a_client_resumes_after_its_server_is_killed() {
    let mut net = Proxied::new(|_| {});
    let mut watch = net.client.watch(.., None).unwrap();
    for _ in 0..3 {
        let before = net.direct.set("k", 1).unwrap();
        net.server.kill();
        net.server.restart();
        let after = net.direct.set("k", 2).unwrap();
        assert_eq!([next_commit(&mut watch).0, next_commit(&mut watch).0], [before, after]);
    }
}
