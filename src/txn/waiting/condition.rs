//! What a failed assertion waits for. No operation passes data from one key to another, so only a change
//! to the assertion's own keys, or their expiry, can make it hold.

use crate::model::{
    Assertion, KeyOp, KeyRange, LockOp, Op, QueueOp, RangeOp, Request, Result, ValueRef, successor,
};
use crate::storage::{Lookup, Span};
use crate::txn::fingerprint::fingerprint;
use crate::txn::operations::Run;
use crate::txn::queue::{Queue, offers_of};

#[derive(Clone, PartialEq)]
pub struct Condition {
    pub keys: KeyRange,
    /// The same for two waiters on the same keys if they fail alike.
    pub class: u64,
}

impl Condition {
    /// That of the operation at `index`, which must be one that asserts.
    pub fn of(request: &Request<'_>, index: usize) -> Self {
        let keys = keys_of(request, &request.ops[index]);
        let bears_on_it = |op: &Op<_>| op.writes() && writes_within(request, op, &keys);
        // How long a lease is asked for has no bearing on whether it can be had.
        let asserted = match request.ops[index] {
            Op::Lock(key, _) => Op::Key(key, KeyOp::Assert(Assertion::NotExists)),
            Op::Queue(range, _) => Op::Queue(range, QueueOp::Take { limit: 1, lease_ms: 1, max_attempts: 0 }),
            other => other,
        };
        let earlier = request.ops[..index].iter().copied().filter(bears_on_it);
        Self { class: fingerprint(request, earlier.chain([asserted])), keys }
    }
}

pub fn asserts<V>(op: &Op<V>) -> bool {
    matches!(
        op,
        Op::Key(_, KeyOp::Assert(_))
            | Op::Range(_, RangeOp::Assert { .. })
            | Op::Lock(_, LockOp::Acquire { .. })
            | Op::Queue(_, QueueOp::Take { .. })
    )
}

pub fn keys_of<V>(request: &Request<'_>, op: &Op<V>) -> KeyRange {
    match *op {
        Op::Key(key, _) | Op::Lock(key, _) => {
            KeyRange::new(request.keys[key].key, successor(request.keys[key].key))
        }
        Op::Range(range, _) => {
            let span = Span::of_user(request.ranges[range].start, request.ranges[range].end);
            KeyRange::new(span.start, span.end)
        }
        Op::Queue(range, _) => offers_of(request.ranges[range].start),
    }
}

fn writes_within(request: &Request<'_>, op: &Op<ValueRef<'_>>, keys: &KeyRange) -> bool {
    match *op {
        Op::Lock(key, LockOp::Acquire { counter, .. }) => {
            keys.contains(request.keys[key].key) || keys.contains(request.keys[counter].key)
        }
        Op::Key(key, _) | Op::Lock(key, _) => keys.contains(request.keys[key].key),
        Op::Range(range, _) | Op::Queue(range, _) => {
            let range = KeyRange::new(request.ranges[range].start, request.ranges[range].end);
            !range.intersection(keys).is_empty()
        }
    }
}

/// The store's time at which the operation at `index`, which has just failed, may hold with no change.
pub fn next_deadline(run: &mut Run<'_, '_, '_>, request: &Request<'_>, index: usize) -> Result<Option<u64>> {
    match request.ops[index] {
        Op::Key(key, _) | Op::Lock(key, _) => Ok(match run.reader.get(request.keys[key].key)? {
            Lookup::Live(held) => Some(held.entry().deadline).filter(|&deadline| deadline != 0),
            _ => None,
        }),
        Op::Range(range, op) => {
            // One of the keys that the assertion looked at has to go.
            let expected = if let RangeOp::Assert { count, .. } = op { count } else { 0 };
            let (mut left, mut earliest) = (expected.saturating_add(index as u64 + 1), u64::MAX);
            let span = Span::of_user(request.ranges[range].start, request.ranges[range].end);
            run.reader.scan(span, false, |_, entry| {
                earliest = if entry.deadline == 0 { earliest } else { earliest.min(entry.deadline) };
                left -= 1;
                Ok(left > 0)
            })?;
            Ok(Some(earliest).filter(|&deadline| deadline != u64::MAX))
        }
        Op::Queue(range, _) => Queue::open(run, request.ranges[range].start)?.next_offer(),
    }
}
