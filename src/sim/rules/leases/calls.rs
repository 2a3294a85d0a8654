//! Draws calls, and turns them into requests as a client would.

use fastrand::Rng;

use super::model::{Call, LOCKS, QUEUES};
use crate::model::{
    Assertion, JobState, KeyOp, KeyUse, LockOp, Mode, Op, QueueOp, RangeUse, Request, Settlement, ValueRef,
};
use crate::sim::workload::pick;

const QUEUE_KEYS: [[&str; 2]; QUEUES] = [["queue/a/", "queue/a0"], ["queue/a%2Fwhen/", "queue/a%2Fwhen0"]];
const LOCK_KEYS: [&str; LOCKS] = ["lock/a", "lock/a/"];

/// What clients have been granted, whether or not it is still theirs.
#[derive(Default)]
pub struct Grants {
    /// The queue, the job and the lease.
    pub jobs: Vec<(usize, u64, u64)>,
    /// The lock and the fence.
    pub locks: Vec<(usize, u64)>,
}

pub fn draw(rng: &mut Rng, grants: &Grants) -> Call {
    let (queue, lock) = (rng.usize(..QUEUES), rng.usize(..LOCKS));
    let (ms, max_attempts) = (pick(rng, &[1, 3, 20, 200, 5000]), pick(rng, &[0, 0, 1, 3]));
    let delay_ms = pick(rng, &[0, 0, ms]);
    let mut age = |count: usize| count.checked_sub(1 + pick(rng, &[0, 0, 0, 1, 2, 3, 9]));
    let job = age(grants.jobs.len()).map(|index| grants.jobs[index]);
    let held = age(grants.locks.len()).map(|index| grants.locks[index]);
    match (rng.u8(..24), job, held) {
        (0..4, ..) => Call::Put { queue, value: rng.i64(..), delay_ms, max_attempts },
        (4..10, ..) => Call::Take { queue, limit: pick(rng, &[1, 1, 3]), lease_ms: ms, max_attempts },
        (10..14, Some((queue, job, lease)), _) => {
            use Settlement::{Check, Done, Extend, Release};
            let action = pick(rng, &[Check, Extend { lease_ms: ms }, Release { delay_ms }, Done, Done]);
            Call::Settle { queue, job, lease, action }
        }
        (14, Some((queue, job, _)), _) => {
            pick(rng, &[Call::Retry { queue, job }, Call::Discard { queue, job }])
        }
        (15..18, ..) => Call::Acquire { lock, ttl_ms: ms },
        (18..20, _, Some((lock, fence))) => Call::Renew { lock, fence, ttl_ms: rng.bool().then_some(ms) },
        (20..23, ..) => Call::Restock(pick(rng, &[-1, -1, -3, 1, 4])),
        _ => Call::ListDead { queue },
    }
}

pub fn request(call: Call) -> Request<'static> {
    let on_keys = |keys: &[&'static str], ops: &[Op<ValueRef<'static>>]| Request {
        keys: keys.iter().map(|key| KeyUse { key: key.as_bytes(), mode: Mode::Write }).collect(),
        ops: ops.into(),
        ..Request::default()
    };
    let on_queue = |queue: usize, op| {
        let [start, end] = QUEUE_KEYS[queue].map(str::as_bytes);
        Request {
            ranges: vec![RangeUse { start, end, mode: Mode::Write }],
            ..on_keys(&[], &[Op::Queue(0, op)])
        }
    };
    match call {
        Call::Put { queue, value, delay_ms, max_attempts } => {
            on_queue(queue, QueueOp::Enqueue { value: ValueRef::Int(value), delay_ms, max_attempts })
        }
        Call::Take { queue, limit, lease_ms, max_attempts } => {
            on_queue(queue, QueueOp::Take { limit, lease_ms, max_attempts })
        }
        Call::Settle { queue, job, lease, action } => on_queue(queue, QueueOp::Settle { job, lease, action }),
        Call::Retry { queue, job } => on_queue(queue, QueueOp::Retry { job }),
        Call::Discard { queue, job } => on_queue(queue, QueueOp::Discard { job }),
        Call::ListDead { queue } => on_queue(queue, QueueOp::List { after: 0, state: Some(JobState::Dead) }),
        Call::Acquire { lock, ttl_ms } => {
            on_keys(&[LOCK_KEYS[lock], "lock/"], &[Op::Lock(0, LockOp::Acquire { counter: 1, ttl_ms })])
        }
        Call::Renew { lock, fence, ttl_ms } => {
            let change = Op::Key(0, ttl_ms.map_or(KeyOp::Del, KeyOp::Expire));
            on_keys(&[LOCK_KEYS[lock]], &[Op::Lock(0, LockOp::AssertHeld { fence }), change])
        }
        Call::Restock(change) => {
            let check = KeyOp::Assert(Assertion::IntBetween(0, i64::MAX));
            on_keys(&["stock"], &[Op::Key(0, KeyOp::Add(change)), Op::Key(0, check)])
        }
    }
}
