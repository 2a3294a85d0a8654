//! Every member has the same snapshots, whoever led when they were taken.

use jube::{Db, ErrorKind};

use super::load::Load;
use super::{assert_refused, int, wait_until};
use crate::support::cluster::Cluster;

fn names(db: &Db) -> Vec<String> {
    db.snapshots().unwrap().into_iter().map(|snapshot| snapshot.name).collect()
}

#[test]
fn a_rollback_outlasts_a_failover_and_reaches_a_member_that_was_down() {
    let mut cluster = Cluster::start(3, "");
    let db = cluster.client();
    db.set("k", 1).unwrap();
    db.create_snapshot("one").unwrap();
    db.set("k", 2).unwrap();
    cluster[0].kill();
    assert_eq!(int(&db, "k"), Some(2));
    assert_refused(db.create_snapshot("one"), ErrorKind::AlreadyExists, "one");
    db.create_snapshot("two").unwrap();
    let rolled_back = db.rollback("one").unwrap();
    cluster[0].restart();
    cluster.hand_lead_to(0);
    assert_eq!(int(&db, "k"), Some(1));
    assert!(db.set("later", 1).unwrap() > rolled_back);
    db.drop_snapshot("one").unwrap();
    assert_eq!(names(&db), ["two"]);
    cluster.assert_files_agree();
}

#[test]
fn snapshots_taken_under_load_are_the_same_on_every_member() {
    let cluster = Cluster::start(3, "");
    let (load, db) = (Load::start(|| cluster.client()), cluster.client());
    for at in 0..3 {
        cluster.hand_lead_to(at);
        db.create_snapshot(&format!("under-{at}")).unwrap();
        load.await_progress();
    }
    load.finish();
    cluster.assert_files_agree();
}

#[test]
fn periodic_snapshots_go_on_under_a_new_leader_and_the_old_ones_go() {
    let cluster = Cluster::start(3, "snapshot_interval = '1s'\nsnapshots_kept = 2");
    let (db, mut earlier) = (cluster.client(), Vec::new());
    for at in 0..2 {
        cluster.hand_lead_to(at);
        wait_until("two new snapshots, and no others", || {
            db.add("k", 1).unwrap();
            let now = names(&db);
            now.len() == 2 && now.iter().all(|name| !earlier.contains(name))
        });
        earlier = names(&db);
    }
}
