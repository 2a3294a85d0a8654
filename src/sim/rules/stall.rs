//! A checkpoint that does not fit, which takes a planted fault in the space budget to bring about.

use super::{Rig, header_of, request, set, text};
use crate::model::{
    Durability, ErrorKind, Expiry, KeyOp, KeyUse, Layout, Mode, Op, Options, Reply, Request, Result, Shares,
    ValueRef,
};
use crate::probe::Planted;
use crate::sim::disk::Mishap;
use crate::storage::Ticket;
use crate::txn::Upkeep;

const SIZE: u64 = 8 << 20;
const MOVED: usize = 400;

fn rig_of(size: u64) -> Rig {
    let shares = Shares { metadata: 0, snapshots: 0, ..Shares::default() };
    Rig::with(0, header_of(&Layout { size, shares, ..Layout::default() }), Options::default())
}

fn run_all(rig: &Rig, ops: impl Iterator<Item = (String, KeyOp<ValueRef<'static>>)>) -> Result<Reply> {
    let (keys, ops): (Vec<_>, Vec<_>) = ops.unzip();
    let keys = keys.iter().map(|key| KeyUse { key: key.as_bytes(), mode: Mode::Write }).collect();
    rig.send(&Request {
        keys,
        ops: (0..).zip(ops).map(|(index, op)| Op::Key(index, op)).collect(),
        ..Request::default()
    })
}

/// Returns how many keys fitted.
fn fill(rig: &Rig, key: fn(usize) -> String, value_len: usize) -> usize {
    let mut count = 0;
    for batch in [180, 12] {
        while run_all(rig, (count..count + batch).map(|n| (key(n), set(text(value_len), Expiry::Never))))
            .is_ok()
        {
            count += batch;
        }
    }
    rig.checkpoint();
    count
}

fn queued(number: usize) -> String {
    format!("queue/{number:06}")
}

/// The new leaves come first in key order, so they are written before any is freed.
fn move_to_done(rig: &Rig) -> Result<Reply> {
    let each = |n| [(queued(n), KeyOp::Del), (format!("done/{n:06}"), set(text(900), Expiry::Never))];
    run_all(rig, (0..MOVED).flat_map(each))
}

/// A full store that has acknowledged a move which it has no room for, and its number of keys.
fn stalled() -> (Rig, usize) {
    let rig = rig_of(SIZE);
    let count = fill(&rig, queued, 900);
    rig.run(&queued(MOVED), KeyOp::Expire(5000)).unwrap();
    assert_eq!(move_to_done(&rig).unwrap_err().kind(), ErrorKind::Full);
    Planted::plant(Some(Planted::PeakNotCounted));
    move_to_done(&rig).unwrap();
    assert_eq!(rig.engine.storage.checkpoint().unwrap_err().kind(), ErrorKind::Full);
    (rig, count)
}

fn assert_whole(rig: &Rig, count: usize) {
    let view = rig.engine.storage.open_view().unwrap();
    for number in 0..count {
        for (key, is_there) in
            [(queued(number), number >= MOVED), (format!("done/{number:06}"), number < MOVED)]
        {
            let (get, mut reply) = (request(&key, KeyOp::Get, Durability::Durable), Reply::default());
            rig.engine.run(&get, Some(view.clone()), &mut reply).unwrap();
            assert_eq!((reply.value(0).is_some(), rig.get(&key).is_some()), (is_there, is_there), "{key}");
        }
    }
    rig.validate();
}

#[test]
fn deletes_fit_only_because_they_keep_the_separators() {
    // Neighbours in a group of three differ only in their last byte.
    let key = |number| format!("{:/<999}{}", format!("{:06}", number / 3), number % 3);
    for fault in [None, Some(Planted::SeparatorsLengthened)] {
        let rig = rig_of(48 << 20);
        let count = fill(&rig, key, 200);
        run_all(&rig, (0..count).step_by(30).map(|number| (key(number), KeyOp::Del))).unwrap();
        Planted::plant(fault);
        assert_eq!(rig.engine.storage.checkpoint().is_ok(), fault.is_none());
        assert_eq!(rig.engine.info().keys, (count - count.div_ceil(30)) as u64);
    }
}

#[test]
fn a_stalled_store_reads_refuses_writes_closes_reopens_and_goes_on_once_grown() {
    let (mut rig, count) = stalled();
    for closes in [false, true, false] {
        assert_whole(&rig, count);
        assert_eq!(rig.run(&queued(MOVED), KeyOp::Del).unwrap_err().kind(), ErrorKind::Full);
        if closes {
            rig.engine.storage.close().unwrap();
        }
        rig.crash().unwrap();
    }
    let before = rig.engine.storage.last_revision();
    rig.engine.storage.grow(2 * SIZE).unwrap();
    assert!(rig.set("new", "value").unwrap().revision().0 > before.0 + (1 << 20), "recovery skips revisions");
    rig.crash().unwrap();
    assert_whole(&rig, count);
    assert!(rig.get("new").is_some());
}

#[test]
fn a_key_that_a_stalled_store_shows_as_expired_stays_gone() {
    let (mut rig, _) = stalled();
    rig.crash().unwrap();
    rig.clock.advance(5000);
    let storage = &rig.engine.storage;
    let ticket = Ticket::of_time(storage.time().now_ms());
    assert!(!storage.sync(ticket).unwrap() && storage.status().needs.checkpoint, "its log takes no group");
    Upkeep::default().step(&rig.engine).unwrap();
    assert_eq!(rig.get(&queued(MOVED)), None);
    rig.clock.jump(-60_000);
    rig.crash().unwrap();
    assert_eq!(rig.get(&queued(MOVED)), None);
}

#[test]
fn power_cuts_while_a_stalled_store_grows_lose_nothing() {
    let (mut rig, count) = stalled();
    for calls in 0.. {
        rig.arm(Mishap::PowerCut, calls);
        let is_done = rig.engine.storage.grow(2 * SIZE).is_ok() && rig.disk.platter().armed.take().is_some();
        rig.crash().unwrap();
        if is_done {
            assert!(calls > 3);
            break;
        }
    }
    rig.set("new", "value").unwrap();
    assert_whole(&rig, count);
}

#[test]
fn a_full_queue_is_drained_by_moving_its_jobs() {
    let rig = Rig::new(0);
    let jobs = (0..).take_while(|job| rig.set(&format!("job/{job:06}"), text(1000)).is_ok()).count();
    for job in 0..jobs {
        let keys = [format!("job/{job:06}"), format!("{}/job/{job:06}", ["active", "running"][job % 2])];
        let mut taking = request(&keys[0], KeyOp::Del, Durability::Durable);
        taking.keys.push(KeyUse { key: keys[1].as_bytes(), mode: Mode::Write });
        taking.ops.push(Op::Key(1, set(text(1000), Expiry::AfterMs(30_000))));
        rig.send(&taking).unwrap();
    }
    rig.validate();
}
