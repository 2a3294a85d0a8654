//! The stream of a watch, frame by frame.

use jube::{ErrorKind, Txn};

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
