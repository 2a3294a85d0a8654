//! The stream of a watch, frame by frame; resuming it; and many at once.

use std::fs;
use std::path::Path;

use jube::{Change, ErrorKind, KeyRange, Txn, Watch, WatchEvent};

use crate::support::both::on_both;
use crate::support::raw::wire::{Body, ErrorCode};
use crate::support::raw::{Frame, Raw, bare, get};
use crate::support::server::Server;

fn watch(server: &Server) -> Raw {
    let mut raw = Raw::connect(server);
    assert_eq!(raw.send(&bare(7, Body::WatchRequest)).receive().kind(), (7, Body::WatchStarted));
    raw
}

fn next_but_progress(raw: &mut Raw) -> Frame {
    std::iter::repeat_with(|| raw.receive()).find(|frame| frame.kind() != (7, Body::WatchProgress)).unwrap()
}

#[test]
fn an_idle_watch_gets_progress_marks_and_the_next_request_ends_it() {
    let server = Server::start("");
    let revision = server.client().set("before", 1).unwrap();
    let mut raw = watch(&server);
    assert!(raw.receive().message().body_as_watch_progress().unwrap().revision() >= revision.0);

    assert_eq!(next_but_progress(raw.send(&get(8, "k"))).result().0, 8);
    server.client().set("after", 1).unwrap();
    assert_eq!(raw.send(&get(9, "k")).receive().result().0, 9);
}

#[test]
fn a_commit_larger_than_a_frame_comes_in_marked_pieces() {
    let mut server = Server::start("");
    let start = server.client().set("start", 0).unwrap();
    let mut txn = Txn::new();
    (0..30).for_each(|n| _ = txn.set(format!("k{n:02}"), vec![n; 10_000]));
    let revision = server.client().run(&txn).unwrap().revision();
    server.client().set("too large", vec![0; 100_000]).unwrap();
    server.stop();
    server.configure("max_frame_size = '64KiB'");
    server.restart();

    let mut events = server.client().watch(.., Some(start)).unwrap();
    let jube::WatchEvent::Commit(commit) = events.next().unwrap().unwrap() else { panic!("not a commit") };
    assert_eq!((commit.revision, commit.changes.len()), (revision, 30));
    assert_eq!(events.find_map(Result::err).unwrap().kind(), ErrorKind::TooLarge);
}

#[test]
fn a_watcher_that_does_not_read_holds_up_no_writer_and_then_catches_up() {
    let server = Server::start("size = '256MiB'\nmemory_limit = '16MiB'");
    let (mut raw, client) = (watch(&server), server.client());
    let revisions: Vec<_> = (0..40).map(|n| client.set("k", vec![n; 400 << 10]).unwrap().0).collect();
    for revision in revisions {
        let frame = next_but_progress(&mut raw);
        let commit = frame.message().body_as_watch_commit().unwrap();
        assert_eq!((commit.revision(), commit.continued()), (revision, false));
    }
}

#[test]
fn a_watcher_that_the_ring_overtakes_is_told_so_and_misses_nothing_before() {
    let server = Server::start("");
    let (mut raw, client) = (watch(&server), server.client());
    let revisions: Vec<_> = (0..100).map(|n| client.set("k", vec![n; 200 << 10]).unwrap().0).collect();
    for revision in revisions {
        let frame = next_but_progress(&mut raw);
        let Some(commit) = frame.message().body_as_watch_commit() else {
            assert_eq!(frame.error(), (7, ErrorCode::HistoryGone));
            return assert!(frame.message().body_as_error().unwrap().oldest_revision() >= revision);
        };
        assert_eq!(commit.revision(), revision);
    }
    panic!("20 MiB of changes cannot all have waited in a ring of 2 MiB");
}

/// The keys that a watch gives up to the one named "last", or the kind of its error.
fn keys_until_last(watch: &mut Watch) -> Result<Vec<String>, ErrorKind> {
    let mut keys = Vec::new();
    while keys.last().is_none_or(|key: &String| !key.ends_with("last")) {
        let WatchEvent::Commit(commit) = watch.next().unwrap().map_err(|error| error.kind())? else {
            continue;
        };
        for change in commit.changes {
            let Change::Set(key, _) = change else { panic!("not a set") };
            keys.push(key);
        }
    }
    Ok(keys)
}

#[test]
fn a_watch_resumes_in_its_own_history_and_in_no_other() {
    type Swap = fn(&Path, &Path);
    let gone = Err(ErrorKind::HistoryGone);
    let older: Swap = |file, older| _ = fs::copy(older, file).unwrap();
    let cases: [(Swap, usize, Result<usize, ErrorKind>); 6] = [
        (|_, _| (), 6, Ok(7)),
        (|file, _| jube::admin::compact(file, &Default::default(), |_, _| ()).unwrap(), 6, Ok(7)),
        (|file, _| fs::remove_file(file).unwrap(), 6, gone),
        (older, 6, gone),
        (older, 2, gone),
        (older, 0, gone),
    ];
    for (swap, writes, expected) in cases {
        let mut server = Server::start("");
        let (file, older) = (server.path("data.jube"), server.path("older"));
        server.client().set("common", 1).unwrap();
        server.stop();
        fs::copy(&file, &older).unwrap();
        server.restart();
        let mut watch = server.client().watch(.., None).unwrap();
        ["a", "b", "last"].iter().for_each(|key| _ = server.client().set(key, 1).unwrap());
        assert_eq!(keys_until_last(&mut watch).unwrap().len(), 3);
        server.stop();
        swap(&file, &older);
        server.restart();
        (0..writes).for_each(|n| _ = server.client().set(format!("new{n}"), 1).unwrap());
        server.client().set("last", 2).unwrap();
        server.stop();
        server.restart();
        assert_eq!(keys_until_last(&mut watch).map(|keys| keys.len()), expected, "after {writes} writes");
    }
}

#[test]
fn idle_watches_outlast_writes_to_other_keys_that_lap_the_log() {
    on_both(|db| {
        let ranges = (0..20).map(|n| {
            if n % 2 == 0 { KeyRange::key(format!("{n}/last")) } else { KeyRange::prefix(format!("{n}/")) }
        });
        let mut watches: Vec<_> = ranges.map(|range| db.watch(range, None).unwrap()).collect();
        let _unread = db.watch(KeyRange::key("other"), None).unwrap();
        for _ in 0..2 {
            (0..15).for_each(|round| _ = db.set("other", vec![round; 400_000]).unwrap());
            let mut txn = Txn::new();
            (0..20).for_each(|n| _ = txn.set(format!("{n}/last"), 1));
            db.run(&txn).unwrap();
            for (n, watch) in watches.iter_mut().enumerate() {
                assert_eq!(keys_until_last(watch), Ok(vec![format!("{n}/last")]));
            }
        }
    });
}

#[test]
fn overlapping_watches_each_get_their_part_of_a_commit_too_large_to_keep() {
    on_both(|db| {
        let key = |n: usize| format!("{n:05}");
        let mut watches: Vec<_> = (0..30).map(|n| db.watch(key(n * 10).., None).unwrap()).collect();
        let mut txn = Txn::new();
        (0..10_000).for_each(|n| _ = txn.set(key(n), [0; 50]));
        db.run(txn.set("last", 1)).unwrap();
        for (n, watch) in watches.iter_mut().enumerate() {
            assert!(
                keys_until_last(watch)
                    .unwrap()
                    .into_iter()
                    .eq((n * 10..10_000).map(key).chain(["last".into()]))
            );
        }
    });
}
