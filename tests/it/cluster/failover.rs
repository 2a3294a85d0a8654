//! Members are killed, paused and restarted under load, and no client notices.

use std::thread;
use std::time::{Duration, Instant};

use jube::{ErrorKind, KeyRange, WatchEvent};
use nix::sys::signal::Signal;

use super::load::Load;
use super::{HOUR, assert_refused, int, wait_until};
use crate::support::cluster::Cluster;
use crate::support::raw::wire::ErrorCode;
use crate::support::raw::{Raw, add, get};
use crate::support::server::PATIENCE;

fn under_load(trouble: impl FnOnce(&mut Cluster, &Load)) {
    let mut cluster = Cluster::start(3, "");
    let load = Load::start(|| cluster.client());
    trouble(&mut cluster, &load);
    load.finish();
    cluster.assert_files_agree();
}

#[test]
fn leaders_and_followers_are_killed() {
    under_load(|cluster, load| {
        for pick in [Cluster::leader, Cluster::follower, Cluster::leader] {
            let victim = pick(cluster);
            cluster[victim].kill();
            load.await_progress();
            cluster[victim].restart();
            cluster.settle();
        }
    });
}

#[test]
fn leaders_and_followers_are_paused() {
    under_load(|cluster, load| {
        for pick in [Cluster::leader, Cluster::follower] {
            let victim = pick(cluster);
            cluster.pause(victim);
            load.await_progress();
            cluster.resume(victim);
            cluster.settle();
        }
    });
}

#[test]
fn all_are_killed_or_paused_at_once() {
    under_load(|cluster, load| {
        (0..3).for_each(|at| cluster[at].signal(Signal::SIGKILL));
        (0..3).for_each(|at| _ = cluster[at].wait());
        (0..3).for_each(|at| cluster[at].restart());
        load.await_progress();
        (0..3).for_each(|at| cluster.pause(at));
        // Longer than any member waits for a leader.
        thread::sleep(Duration::from_millis(2100));
        (0..3).for_each(|at| cluster.resume(at));
    });
}

#[test]
fn all_are_restarted_in_turn() {
    under_load(|cluster, load| {
        for at in 0..3 {
            cluster.hand_lead_to(at);
            for restarted in [at, (at + 1) % 3] {
                cluster[restarted].stop();
                cluster[restarted].restart();
                cluster.settle();
                load.await_progress();
            }
        }
    });
}

#[test]
fn clients_that_know_only_a_follower_ride_out_a_kill_and_a_pause() {
    let mut cluster = Cluster::start(3, "");
    let load = Load::start(|| cluster.client_at(2));
    cluster[0].kill();
    load.await_progress();
    cluster[0].restart();
    cluster.hand_lead_to(1);
    load.await_progress();
    cluster.pause(1);
    load.await_progress();
    cluster.resume(1);
    load.finish();
    cluster.assert_files_agree();
}

#[test]
fn a_lease_ends_after_a_failover_but_not_early() {
    const TTL: Duration = Duration::from_secs(4);
    let mut cluster = Cluster::start(3, "");
    let (db, before) = (cluster.client(), Instant::now());
    let [mut first, mut second] = [TTL, HOUR].map(|ttl| db.lock("door", ttl));
    assert!(first.acquire(Duration::ZERO).unwrap());
    let (fence, leader) = (first.fence(), cluster.leader());
    cluster[leader].kill();
    assert!(second.acquire(PATIENCE).unwrap());
    assert!(before.elapsed() >= TTL && second.fence() > fence);
}

#[test]
fn a_leader_that_wakes_deposed_answers_no_read_from_its_past() {
    let mut cluster = Cluster::start(3, "");
    let mut raw = Raw::connect(&cluster[0]);
    assert_eq!(raw.send(&add(1, "k", 0)).receive().sum(), (1, 1));
    cluster.pause(0);
    assert_eq!(cluster.client_at(cluster.leader()).add("k", 1), Ok(2));
    raw.send(&get(2, "k"));
    cluster.resume(0);
    if let Some(reply) = raw.next_unless_reset() {
        let value = reply.result().1.record().and_then(|record| record.value_as_int_value());
        assert_eq!(value.map(|int| int.value()), Some(2));
    }
}

#[test]
fn without_a_quorum_requests_are_busy_and_the_status_still_answers() {
    let mut cluster = Cluster::start(3, "");
    [1, 2].into_iter().for_each(|at| cluster[at].kill());
    wait_until("the leader to step down", || cluster.status_at(0).is_some_and(|it| it.leader.is_none()));
    let patient = cluster[0].client_with(|options| options.timeout = Duration::from_secs(9)).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| assert_refused(patient.get("k"), ErrorKind::Unreachable, "cannot reach a leader"));
        assert_eq!(Raw::connect(&cluster[0]).send(&add(7, "k", 0)).last_word(), (0, ErrorCode::Busy));
    });
    cluster[1].restart();
    assert_eq!(int(&cluster.client(), "k"), None);
}

#[test]
fn a_leader_that_wakes_deposed_refuses_no_watch_from_its_future() {
    let mut cluster = Cluster::start(3, "");
    let old = cluster.client_at(0);
    old.set("k", 1).unwrap();
    cluster.pause(0);
    let after = cluster.client_at(cluster.leader()).set("k", 2).unwrap();
    cluster.resume(0);
    let mut watch = old.watch(KeyRange::all(), Some(after)).unwrap();
    let next = cluster.client().set("k", 3).unwrap();
    let is_commit =
        |event| if let Ok(WatchEvent::Commit(commit)) = event { Some(commit.revision) } else { None };
    assert_eq!(watch.find_map(is_commit), Some(next));
}
