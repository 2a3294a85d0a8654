//! A cluster that is full, and one that grows.

use jube::{ClientOptions, Db, Error, ErrorKind, KeyRange, Txn};

use super::assert_refused;
use crate::support::cluster::{Cluster, candidate};
use crate::support::server::eventually;

/// Gives the refusal, and how many values went in before it.
fn fill(db: &Db, prefix: &str) -> (Error, usize) {
    let refused = |n| Some((db.set(format!("{prefix}{n:04}"), vec![7_u8; 100_000]).err()?, n));
    let (error, count) = (0..1000).find_map(refused).unwrap();
    assert_eq!(error.kind(), ErrorKind::Full, "{error}");
    (error, count)
}

fn sizes(cluster: &Cluster) -> Vec<u64> {
    cluster.present().into_iter().map(|at| cluster.client_at(at).info().unwrap().file_bytes >> 20).collect()
}

/// The first has 16 MiB, and the second leads.
fn with_a_small_follower(members: usize) -> Cluster {
    let wanted: Vec<_> = (0..members).map(|at| if at == 0 { 16 } else { 32 }).collect();
    let candidates = wanted.iter().map(|size| candidate(&format!("size = '{size}MiB'")));
    let cluster = Cluster::of(candidates, ClientOptions::default());
    // A member may vote before its copy has grown.
    eventually("each member to have its own size", || (sizes(&cluster) == wanted).then_some(()));
    cluster.hand_lead_to(1);
    cluster
}

#[test]
fn a_full_cluster_restarts_deletes_and_grows() {
    let mut cluster = Cluster::start(3, "");
    let db = cluster.client();
    let (_, count) = fill(&db, "a/");
    assert!(count > 80, "only {count} fitted");
    (0..3).for_each(|at| cluster[at].kill());
    (0..3).for_each(|at| cluster[at].restart());
    assert_eq!(db.delete_range(KeyRange::prefix("a/")), Ok(count as u64));
    let (error, count) = fill(&db, "b/");
    assert!(count > 80, "{error}, after {count}");
    cluster.client_at(cluster.follower()).grow(24 << 20).unwrap();
    assert_eq!(sizes(&cluster), [24; 3]);
    assert!(fill(&db, "c/").1 > 30);
    cluster.assert_files_agree();
}

#[test]
fn the_smallest_member_bounds_the_cluster_and_is_named() {
    let cluster = with_a_small_follower(2);
    let db = cluster.client();
    let (error, count) = fill(&db, "a/");
    assert!(error.to_string().contains(cluster[0].addr()) && count > 80, "{error}, after {count}");
    db.grow(24 << 20).unwrap();
    assert_eq!(sizes(&cluster), [24, 32]);
    assert!(fill(&db, "b/").1 > 30);
    cluster.assert_files_agree();
}

#[test]
fn a_slow_member_is_not_called_full_once_space_has_been_freed() {
    let mut cluster = with_a_small_follower(3);
    let db = cluster.client_at(1);
    let mut check = |prefix: &str, free: &dyn Fn()| {
        let (error, _) = fill(&db, prefix);
        assert!(error.to_string().contains(cluster[0].addr()), "{error}");
        cluster.pause(0);
        free();
        db.set("next", vec![7_u8; 100_000]).unwrap();
        cluster.resume(0);
        cluster.settle();
    };
    let clear = |prefix| _ = db.delete_range(KeyRange::prefix(prefix)).unwrap();
    check("a/", &|| clear("a/"));

    db.set("pinned", vec![7_u8; 1_000_000]).unwrap();
    db.create_snapshot("holds it").unwrap();
    clear("pinned");
    check("b/", &|| db.drop_snapshot("holds it").unwrap());
    cluster.assert_files_agree();
}

#[test]
fn growth_names_a_member_that_is_down_and_can_be_run_again() {
    let mut cluster = Cluster::start(3, "");
    let db = cluster.client();
    cluster[2].kill();
    assert_refused(db.grow(24 << 20), ErrorKind::Io, cluster[2].addr());
    assert_eq!(sizes(&cluster), [24; 2]);
    cluster[2].restart();
    db.grow(24 << 20).unwrap();
    assert_eq!(sizes(&cluster), [24; 3]);
}

#[test]
fn a_member_that_missed_a_growth_catches_up_with_more_than_it_could_hold() {
    let mut cluster = Cluster::start(3, "");
    let db = cluster.client();
    cluster[2].kill();
    db.grow(32 << 20).unwrap_err();
    cluster.await_unreachable(2);
    assert!(fill(&db, "a/").1 > 170);
    cluster[2].restart();
    cluster.assert_files_agree();
}

#[test]
fn members_grow_by_themselves_for_a_transaction_that_needs_it() {
    let cluster = Cluster::start(2, "max_size = '32MiB'");
    let (db, mut scattered) = (cluster.client(), Txn::new());
    for start in (0..40_000).step_by(2000) {
        let mut txn = Txn::new();
        (start..start + 2000).for_each(|n| _ = txn.set(format!("{n:05}"), vec![1_u8; 200]));
        db.run(&txn).unwrap();
    }
    db.create_snapshot("pins it all").unwrap();
    (0..40_000).step_by(10).for_each(|n| _ = scattered.set(format!("{n:05}"), 1));
    db.run(&scattered).unwrap();
    assert_eq!(sizes(&cluster), [32; 2]);
    cluster.assert_files_agree();
}
