//! A client whose connections fail: each write happens once, in order, or is said to be unknown.

use std::time::Duration;

use jube::{ErrorKind, Txn, Value, ValueRef};

use super::{Mishap, Proxied, kind, wait_until};

fn counter(net: &Proxied) -> i64 {
    net.direct.get("n").unwrap().map_or(0, |value| value.as_int().unwrap())
}

/// Calls `act` with a cut planned at every `step`th offset, until one lies past the traffic.
fn at_every_offset(net: &Proxied, step: usize, mut act: impl FnMut()) {
    for cut in [Mishap::CutRequest, Mishap::CutReply] {
        let cuts = (0..).step_by(step).take_while(|&offset| {
            // A cut after the last byte leaves no connection, and the greeting is not to be counted.
            net.client.info().unwrap();
            net.proxy.plan(cut(offset));
            act();
            net.proxy.struck()
        });
        assert!(cuts.count() > 40);
    }
}

#[test]
fn a_counter_ends_exact_after_a_cut_at_every_byte_of_a_request_and_its_reply() {
    let (net, mut expected) = (Proxied::new(|_| {}), 0);
    at_every_offset(&net, 1, || {
        expected += 1;
        assert_eq!(net.client.add("n", 1), Ok(expected));
    });
    assert_eq!(counter(&net), expected);
}

#[test]
fn a_pipeline_keeps_its_order_wherever_it_is_cut() {
    let net = Proxied::new(|_| {});
    let mut txns = vec![Txn::new(); 5];
    txns[0].set("n", 0);
    txns[1].assert_eq("n", 1).add("n", 100);
    txns[2].get("n");
    txns[3].add("n", 1);
    txns[4].get("n");
    at_every_offset(&net, 7, || {
        let results = net.client.pipeline(&txns).unwrap();
        assert_eq!(results[1].as_ref().unwrap_err().kind(), ErrorKind::AssertFailed);
        match &results[2] {
            Ok(reply) => assert_eq!(reply.value(0), Some(ValueRef::Int(0))),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Unreachable),
        }
        assert_eq!(results[3].as_ref().unwrap().sum(0), 1);
        assert_eq!(results[4].as_ref().unwrap().value(0), Some(ValueRef::Int(1)));
    });
}

#[test]
fn a_first_copy_that_arrives_last_changes_nothing() {
    let net = Proxied::new(|_| {});
    net.proxy.plan(Mishap::WithholdRequest);
    assert_eq!(net.client.add("n", 1), Ok(1));
    net.proxy.deliver_withheld();
    assert_eq!(net.client.add("n", 1), Ok(2));
    net.proxy.deliver_withheld();

    net.proxy.plan(Mishap::WithholdRequest);
    let refused = net.client.run(Txn::new().assert_exists("permit").add("n", 100));
    assert_eq!(kind(refused), Some(ErrorKind::AssertFailed));
    net.direct.set("permit", 1).unwrap();
    net.proxy.deliver_withheld();
    assert_eq!(counter(&net), 2);
}

#[test]
fn a_lost_commit_reply_does_not_run_a_closure_again() {
    let net = Proxied::new(|_| {});
    let sum = net.client.transact(|txn| txn.add("n", 1).inspect(|_| net.proxy.plan(Mishap::CutReply(0))));
    assert_eq!((sum, net.proxy.struck(), counter(&net)), (Ok(1), true, 1));
}

#[test]
fn records_lost_with_a_reply_are_not_passed_off_as_absent() {
    let net = Proxied::new(|_| {});
    net.proxy.plan(Mishap::CutReply(0));
    let error = net.client.run(Txn::new().add("n", 1).get("n")).unwrap_err();
    assert_eq!((error.kind(), counter(&net)), (ErrorKind::OutcomeUnknown, 1));
    assert!(error.to_string().contains("committed"), "{error}");
}

#[test]
fn without_retries_a_cut_write_is_unknown_and_a_cut_read_unreachable() {
    let net = Proxied::new(|options| options.retry = false);
    net.proxy.plan(Mishap::CutReply(0));
    assert_eq!(kind(net.client.add("n", 1)), Some(ErrorKind::OutcomeUnknown));
    net.proxy.plan(Mishap::CutReply(0));
    assert_eq!(kind(net.client.add("n", 1)), Some(ErrorKind::Unreachable), "the greeting was cut");
    assert_eq!(net.client.get("n"), Ok(Some(Value::Int(1))));
    net.proxy.plan(Mishap::CutReply(0));
    assert_eq!(kind(net.client.get("n")), Some(ErrorKind::Unreachable));
}

#[test]
fn commands_are_resent_only_if_that_is_harmless() {
    let net = Proxied::new(|_| {});
    net.proxy.plan(Mishap::CutReply(0));
    net.client.checkpoint().unwrap();
    net.proxy.plan(Mishap::CutReply(0));
    assert_eq!(kind(net.client.create_snapshot("once")), Some(ErrorKind::OutcomeUnknown));
    assert_eq!(net.client.snapshots().unwrap().len(), 1);
}

#[test]
fn a_late_reply_is_not_taken_for_the_next() {
    let net = Proxied::new(|options| options.timeout = Duration::from_secs(1));
    net.direct.run(Txn::new().set("first", 1).set("second", 2)).unwrap();
    net.proxy.plan(Mishap::DelayReply);
    assert_eq!(kind(net.client.get("first")), Some(ErrorKind::Unreachable));
    // A busy machine may let the time run out again, but nothing else may go wrong.
    wait_until("an answer", || match net.client.get("second") {
        Err(error) if error.kind() == ErrorKind::Unreachable => false,
        second => {
            assert_eq!(second, Ok(Some(Value::Int(2))));
            true
        }
    });
}

#[test]
fn an_outage_past_the_time_out_is_unknown_only_for_what_was_sent() {
    let net = Proxied::new(|options| options.timeout = Duration::from_secs(1));
    net.proxy.refuse(usize::MAX);
    net.proxy.plan(Mishap::CutReply(0));
    let results = net.client.pipeline(&vec![Txn::new().add("n", 1).clone(); 1000]).unwrap();
    let kinds: Vec<_> = results.into_iter().map(kind).collect();
    let sent = kinds.partition_point(|kind| *kind == Some(ErrorKind::OutcomeUnknown));
    assert!((1..kinds.len()).contains(&sent) && counter(&net) <= sent as i64);
    assert!(kinds[sent..].iter().all(|kind| *kind == Some(ErrorKind::Unreachable)));
    assert_eq!(kind(net.client.add("n", 1)), Some(ErrorKind::Unreachable));
}

#[test]
fn nothing_is_resent_once_the_server_may_have_forgotten_its_token() {
    let net = Proxied::configured("retry_window = \"2ms\"", |_| {});
    net.proxy.refuse(7);
    net.proxy.plan(Mishap::CutReply(0));
    let error = net.client.add("n", 1).unwrap_err();
    assert_eq!((error.kind(), counter(&net)), (ErrorKind::OutcomeUnknown, 1));
    assert!(error.to_string().contains("retry window"), "{error}");
}

#[test]
fn a_snapshot_ends_with_its_connection_and_never_moves_to_another_state() {
    let net = Proxied::new(|_| {});
    let snapshot = net.client.snapshot().unwrap();
    net.proxy.plan(Mishap::CutReply(0));
    assert_eq!(snapshot.scan(..).map(kind).collect::<Vec<_>>(), [Some(ErrorKind::Unreachable)]);
    assert!(snapshot.get("n").unwrap_err().to_string().contains("open it again"));
}

#[test]
fn counters_end_exact_though_the_server_is_killed_under_them() {
    let mut net = Proxied::new(|_| {});
    let client = net.client.clone();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..300).for_each(|_| _ = client.add("n", 1).unwrap()));
        }
        for reached in [100, 400, 700] {
            wait_until("the writers", || counter(&net) >= reached);
            net.server.kill();
            net.server.restart();
        }
    });
    assert_eq!(counter(&net), 1200);
}
