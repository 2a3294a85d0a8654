//! Clusters of real servers. `api` runs through a follower too, by way of `support/both.rs`.

mod access;
mod catching_up;
mod failover;
mod fixture;
mod load;
mod lost_files;
mod membership;
mod monitoring;
mod network;
mod partitions;
mod relay;
mod snapshots;
mod space;

use std::process::Command;
use std::time::Duration;

use jube::{Db, Error, ErrorKind};

use crate::support::server::{Server, eventually};

/// Longer than any test.
const HOUR: Duration = Duration::from_secs(3600);

#[track_caller]
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

#[track_caller]
fn int(db: &Db, key: &str) -> Option<i64> {
    db.get(key).unwrap().map(|value| value.as_int().unwrap())
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, Error>, kind: ErrorKind, words: &str) {
    let error = outcome.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(words), "{:?}: {error}", error.kind());
}

/// Waits for the server to end by itself.
#[track_caller]
fn assert_ends(server: &mut Server, code: i32, words: &str) {
    assert_eq!(server.wait().code(), Some(code));
    assert!(server.log().contains(words), "{words:?} is not in the log");
}

#[track_caller]
fn assert_start_fails(server: &mut Server, command: impl FnOnce(&Server) -> Command, code: i32, words: &str) {
    server.spawn(command(server));
    assert_ends(server, code, words);
}

/// Writes several times what the ring of a 16 MiB file holds, and leaves little of it.
fn turn_the_ring(db: &Db) {
    for round in 0..60 {
        db.set(format!("filler/{}", round % 4), vec![round; 100_000]).unwrap();
    }
}
