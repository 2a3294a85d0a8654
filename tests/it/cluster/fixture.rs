//! A member's file from an earlier build, with a queue and a lock in it, which every later one must read.

use std::fs;
use std::time::Duration;

use jube::Db;

use super::{HOUR, int};
use crate::support::fixtures::{pack, unpack};
use crate::support::server::Server;

const NAME: &str = "v2/member.jube.gz";
/// The only member dials nobody, so its address need not lead anywhere.
const CONFIG: &str = "advertise = 'member.invalid:7457'";
const CENTURY: Duration = Duration::from_secs(36500 * 86400);

fn member() -> Server {
    Server::prepare_member("127.0.0.1:0", CONFIG)
}

#[track_caller]
fn assert_holds_it_all(db: &Db) {
    assert_eq!(["before", "merged", "logged"].map(|key| int(db, key)), [Some(1), Some(2), Some(3)]);
    let snapshot = db.open_snapshot("early").unwrap();
    assert_eq!(["merged", "logged"].map(|key| snapshot.get(key).unwrap().is_some()), [true, false]);
    assert!(!db.lock("door", HOUR).acquire(Duration::ZERO).unwrap());
    let (queue, counts) = (db.queue("jobs"), db.queue("jobs").counts().unwrap());
    assert_eq!((counts.ready, counts.delayed, counts.taken), (2, 1, 1));
    let jobs = queue.take_many(9, HOUR, Duration::ZERO).unwrap();
    assert_eq!(Vec::from_iter(jobs.iter().map(|job| job.value().as_int())), [Some(2), Some(3)]);
}

#[test]
fn the_stored_member_leads_its_cluster_again() {
    let mut server = member();
    server.write("data.jube", unpack(NAME));
    server.restart();
    assert_holds_it_all(&server.client());
    assert_eq!(server.client().cluster_status().unwrap().leader.as_deref(), Some("member.invalid:7457"));
}

#[test]
fn the_stored_member_is_detached() {
    let mut server = Server::prepare("");
    server.write("data.jube", unpack(NAME));
    jube::admin::detach(server.path("data.jube")).unwrap();
    server.restart();
    assert_holds_it_all(&server.client());
}

#[test]
#[ignore = "it writes the fixture"]
fn make_the_fixture() {
    let mut server = member();
    server.restart();
    let db = server.client();
    db.set("before", 1).unwrap();
    db.cluster_init().unwrap();
    db.set("merged", 2).unwrap();
    db.queue("jobs").put_many(1..=3).unwrap();
    db.create_snapshot("early").unwrap();
    db.queue("jobs").put_after(4, CENTURY).unwrap();
    db.queue("jobs").take(CENTURY, Duration::ZERO).unwrap().unwrap();
    assert!(db.lock("door", CENTURY).acquire(Duration::ZERO).unwrap());
    db.set("logged", 3).unwrap();
    server.kill();
    pack(NAME, &fs::read(server.path("data.jube")).unwrap());
}
