//! To a client, a follower is as any server: replies come in order, whoever gives them.

use std::net::Shutdown;
use std::thread;
use std::time::Duration;

use jube::{ClientOptions, Txn};

use super::{HOUR, int, wait_until};
use crate::support::cluster::{Cluster, candidate};
use crate::support::jubectl::Jubectl;
use crate::support::raw::wire::{Body, ErrorCode};
use crate::support::raw::{Raw, add, await_key, bare, framed, get};

#[test]
fn a_pipeline_of_local_and_relayed_requests_is_answered_in_order() {
    let cluster = Cluster::start(2, "");
    let exchange = |id| match fastrand::u8(..8) {
        0 => (bare(id, Body::InfoRequest), Body::InfoResponse),
        1 => (bare(id, Body::HelloRequest), Body::HelloResponse),
        2 => (bare(id, Body::ClusterStatusRequest), Body::ClusterStatusResponse),
        3 => (add(id, "k", 9), Body::Error),
        4 => (get(id, "k"), Body::TxnResponse),
        _ => (add(id, "k", 0), Body::TxnResponse),
    };
    let (requests, kinds): (Vec<_>, Vec<_>) = (1..=400).map(exchange).unzip();
    let mut raw = Raw::connect(&cluster[1]);
    raw.send(&requests.concat());
    (1..).zip(kinds).for_each(|expected| assert_eq!(raw.receive().kind(), expected));
}

#[test]
fn large_frames_cross_both_ways_in_a_pipeline_larger_than_all_buffers() {
    let cluster = Cluster::start(2, "size = '64MiB'");
    let value: Vec<_> = (0..1_000_000).map(|_| fastrand::u8(..)).collect();
    let txn = Txn::new().set("k", &value).get("k").delete("k").clone();
    for reply in cluster.client_at(1).pipeline(&vec![txn; 40]).unwrap() {
        assert!(reply.unwrap().value(1).unwrap().as_bytes() == Some(&value));
    }
}

#[test]
fn a_client_that_reads_late_gets_every_reply_and_holds_up_no_other() {
    let cluster = Cluster::start(2, "");
    let db = cluster.client_at(1);
    db.set("large", vec![7_u8; 200_000]).unwrap();
    let mut raw = Raw::connect(&cluster[1]);
    raw.send(&(1..=300).flat_map(|id| get(id, "large")).collect::<Vec<_>>());
    (1..=50).for_each(|sum| assert_eq!(db.add("k", 1), Ok(sum)));
    (1..=300).for_each(|id| assert_eq!(raw.receive().result().0, id));
}

#[test]
fn a_client_that_closes_its_side_still_gets_its_replies() {
    let cluster = Cluster::start(2, "");
    for (key, last) in [("a", Vec::new()), ("b", bare(101, Body::InfoRequest))] {
        let mut raw = Raw::connect(&cluster[1]);
        raw.send(&(1..=100).flat_map(|id| add(id, key, 0)).collect::<Vec<_>>()).send(&last);
        raw.0.shutdown(Shutdown::Write).unwrap();
        (1..=100).for_each(|id| assert_eq!(raw.receive().sum(), (id, id as i64)));
        assert_eq!(raw.next().map(|frame| frame.kind().0), (!last.is_empty()).then_some(101));
        assert!(raw.next().is_none());
    }
}

#[test]
fn a_frame_that_is_refused_comes_after_the_replies_before_it() {
    let cluster = Cluster::start(2, "");
    for at in [0, 1] {
        let mut raw = Raw::connect(&cluster[at]);
        raw.send(&[add(1, "k", 0), framed(b"no message at all"), get(3, "k")].concat());
        assert_eq!(raw.receive().result().0, 1);
        assert_eq!(raw.receive().error().1, ErrorCode::BadFrame);
        assert_eq!(raw.receive().result().0, 3);
        raw.send(&[add(4, "k", 0), u32::MAX.to_le_bytes().into()].concat());
        assert_eq!(raw.receive().result().0, 4);
        assert_eq!(raw.last_word(), (0, ErrorCode::TooLarge));
    }
}

#[test]
fn a_wait_is_cancelled_when_its_client_goes_even_with_a_local_request_behind_it() {
    let cluster = Cluster::start(2, "");
    let leader = cluster.client_at(0);
    let await_waiters =
        |count| wait_until("the waiters", || leader.info().unwrap().waiting_transactions == count);
    for behind in [Vec::new(), get(2, "k"), bare(2, Body::InfoRequest)] {
        let mut raw = Raw::connect(&cluster[1]);
        raw.send(&[await_key(1, "never"), behind].concat());
        await_waiters(1);
        drop(raw);
        await_waiters(0);
    }
}

#[test]
fn a_take_whose_client_has_gone_gets_no_job() {
    let cluster = Cluster::start(2, "");
    let leader = cluster.client_at(0);
    let await_waiters =
        |count| wait_until("the waiters", || leader.info().unwrap().waiting_transactions == count);
    let ctl = Jubectl::on_server(&cluster[1]);
    let mut taker = ctl.spawn("queue take jobs --wait 1h");
    await_waiters(1);
    taker.kill().and_then(|()| taker.wait()).unwrap();
    await_waiters(0);
    leader.queue("jobs").put(1).unwrap();
    assert_eq!(leader.queue("jobs").take(HOUR, Duration::ZERO).unwrap().unwrap().attempts(), 1);
}

#[test]
fn a_follower_that_stops_answers_what_has_arrived() {
    let mut cluster = Cluster::start(3, "");
    let mut raw = Raw::connect(&cluster[1]);
    assert_eq!(raw.send(&add(1, "k", 0)).receive().sum(), (1, 1));
    raw.send(&(2..=100).flat_map(|id| add(id, "k", 0)).collect::<Vec<_>>());
    cluster[1].stop();
    (2..=100).for_each(|id| assert_eq!(raw.receive().sum(), (id, id as i64)));
    assert_eq!(int(&cluster.client(), "k"), Some(100));
}

#[test]
fn a_follower_that_stops_ends_the_waits_that_it_has_passed_on() {
    let mut cluster = Cluster::start(3, "");
    let (leader, mut raw) = (cluster.client_at(0), Raw::connect(&cluster[1]));
    raw.send(&await_key(1, "never"));
    wait_until("the waiter", || leader.info().unwrap().waiting_transactions == 1);
    cluster[1].stop();
    assert_eq!(raw.last_word(), (0, ErrorCode::Busy));
}

#[test]
fn a_resend_is_known_for_as_long_as_the_follower_has_promised() {
    let members = ["retry_window = '1ms'", "retry_window = '1h'"].map(candidate);
    let cluster = Cluster::of(members, ClientOptions::default());
    let (db, once) = (cluster.client_at(1), Txn::new().add("k", 1).token("mine", 1).clone());
    db.run(&once).unwrap();
    thread::sleep(Duration::from_millis(20));
    assert!(db.run(&once).unwrap().replayed());
}
