//! A member that was away catches up: from the leader's ring if it can, and otherwise by a copy.

use std::time::Duration;

use jube::{SetOptions, Txn};

use super::load::Load;
use super::{HOUR, int, turn_the_ring};
use crate::support::cluster::{Cluster, candidate};

const COPYING: &str = "copying the store";

#[test]
fn a_short_absence_needs_no_copy() {
    let mut cluster = Cluster::start(3, "");
    let db = cluster.client();
    cluster[2].kill();
    (0..200).for_each(|n| _ = db.set(format!("k/{n}"), n).unwrap());
    db.create_snapshot("meanwhile").unwrap();
    db.set("k/0", "later").unwrap();
    db.checkpoint().unwrap();
    cluster[2].restart();
    cluster.settle();
    assert!(!cluster[2].log().contains(COPYING));
    cluster.assert_files_agree();
}

#[test]
fn a_copy_brings_snapshots_large_values_jobs_locks_and_retry_tokens() {
    let mut cluster = Cluster::start(3, "size = '32MiB'");
    let db = cluster.client();
    db.create_snapshot("dropped").unwrap();
    cluster[2].kill();
    let large: Vec<_> = (0..700_000).map(|_| fastrand::u8(..)).collect();
    db.set("large", &large).unwrap();
    db.create_snapshot("kept").unwrap();
    db.drop_snapshot("dropped").unwrap();
    db.set_with("large", "no more", SetOptions::new().ttl(HOUR)).unwrap();
    db.queue("jobs").put("job").unwrap();
    let mut lock = db.lock("door", HOUR);
    assert!(lock.acquire(Duration::ZERO).unwrap());
    db.run(Txn::new().add("once", 1).token("mine", 1)).unwrap();
    (0..2).for_each(|_| turn_the_ring(&db));

    cluster[2].restart();
    cluster.hand_lead_to(2);
    assert!(cluster[2].log().contains(COPYING));
    assert!(db.open_snapshot("kept").unwrap().get("large").unwrap().unwrap().as_bytes() == Some(&large));
    assert_eq!(db.queue("jobs").counts().unwrap().ready, 1);
    lock.renew().unwrap();
    assert!(db.run(Txn::new().add("once", 1).token("mine", 1)).unwrap().replayed());
    assert_eq!(int(&db, "once"), Some(1));
    cluster.assert_files_agree();
}

#[test]
fn a_paused_member_that_the_ring_has_passed_copies_while_writes_go_on() {
    let mut cluster = Cluster::start(3, "");
    let load = Load::start(|| cluster.client_at(0));
    cluster.pause(2);
    (0..4).for_each(|_| turn_the_ring(&cluster.client_at(0)));
    cluster.resume(2);
    cluster.settle();
    load.finish();
    cluster.assert_files_agree();
}

#[test]
fn a_joiner_outlives_a_kill_of_itself_and_of_its_leader() {
    let mut cluster = Cluster::start(3, "");
    turn_the_ring(&cluster.client());
    let joiner = cluster.join(candidate(""));
    cluster[joiner].kill();
    cluster[joiner].restart();
    let leader = cluster.leader();
    cluster[leader].kill();
    cluster.assert_files_agree();
}
