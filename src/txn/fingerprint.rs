//! A hash of operations and what they name. Retry tokens store it, so it must not change between releases.

use xxhash_rust::xxh64::Xxh64;

use crate::model::{Assertion, Expiry, KeyOp, LockOp, Op, QueueOp, RangeOp, Request, Settlement, ValueRef};

pub fn fingerprint<'a>(request: &Request<'a>, ops: impl IntoIterator<Item = Op<ValueRef<'a>>>) -> u64 {
    let mut hash = Xxh64::new(0);
    let bounds = |range: usize| [request.ranges[range].start, request.ranges[range].end];
    for op in ops {
        let (target, (numbers, value)) = match op {
            Op::Key(key, op) => ([request.keys[key].key, &[]], describe_key_op(op)),
            Op::Range(range, op) => (bounds(range), (describe_range_op(op), &[][..])),
            Op::Lock(key, LockOp::Acquire { counter, ttl_ms }) => {
                ([request.keys[key].key, request.keys[counter].key], ([18, ttl_ms, 0, 0, 0], &[][..]))
            }
            Op::Lock(key, LockOp::AssertHeld { fence }) => {
                ([request.keys[key].key, &[]], ([19, fence, 0, 0, 0], &[][..]))
            }
            Op::Queue(range, op) => (bounds(range), describe_queue_op(op)),
        };
        let strings = [target[0], target[1], value];
        let mut words = [[0; 8]; 8];
        let all = numbers.into_iter().chain(strings.map(|bytes| bytes.len() as u64));
        words.iter_mut().zip(all).for_each(|(word, number)| *word = number.to_le_bytes());
        hash.update(words.as_flattened());
        strings.iter().for_each(|bytes| hash.update(bytes));
    }
    hash.digest()
}

fn describe_key_op(op: KeyOp<ValueRef<'_>>) -> ([u64; 5], &[u8]) {
    let [tag, first, second] = match op {
        KeyOp::Set { value, expiry, flags } => {
            let tag = type_tag(value);
            let [how, when] = match expiry {
                Expiry::Never => [0, 0],
                Expiry::Keep => [1, 0],
                Expiry::AfterMs(ttl) => [2, ttl],
                Expiry::AtUnixMs(deadline) => [3, deadline],
            };
            return (
                [tag, how, when, flags.into(), value.as_int().unwrap_or(0) as u64],
                value.as_bytes().unwrap_or_default(),
            );
        }
        KeyOp::Get => [4, 0, 0],
        KeyOp::Del => [5, 0, 0],
        KeyOp::Add(delta) => [6, delta as u64, 0],
        KeyOp::Expire(ttl) => [7, ttl, 0],
        KeyOp::Assert(Assertion::Exists) => [8, 0, 0],
        KeyOp::Assert(Assertion::NotExists) => [9, 0, 0],
        KeyOp::Assert(Assertion::Type(expected)) => [10, expected as u64, 0],
        KeyOp::Assert(Assertion::IntBetween(least, most)) => [11, least as u64, most as u64],
        KeyOp::Assert(Assertion::BytesHash(hash)) => [12, hash, 0],
        KeyOp::Assert(Assertion::StringHash(hash)) => [13, hash, 0],
        KeyOp::Assert(Assertion::Revision(revision)) => [14, revision.0, 0],
    };
    ([tag, first, second, 0, 0], &[])
}

fn describe_range_op(op: RangeOp) -> [u64; 5] {
    match op {
        RangeOp::Scan { limit, reverse, keys_only } => {
            [15, limit.into(), reverse.into(), keys_only.into(), 0]
        }
        RangeOp::Del => [16, 0, 0, 0, 0],
        RangeOp::Assert { count, revision } => [17, count, revision.0, 0, 0],
    }
}

fn describe_queue_op(op: QueueOp<ValueRef<'_>>) -> ([u64; 5], &[u8]) {
    let numbers = match op {
        QueueOp::Enqueue { value, delay_ms, max_attempts } => {
            return (
                [20, type_tag(value), delay_ms, max_attempts.into(), value.as_int().unwrap_or(0) as u64],
                value.as_bytes().unwrap_or_default(),
            );
        }
        QueueOp::Take { limit, lease_ms, max_attempts } => {
            [21, limit.into(), lease_ms, max_attempts.into(), 0]
        }
        QueueOp::Settle { job, lease, action } => match action {
            Settlement::Check => [22, job, lease, 0, 0],
            Settlement::Extend { lease_ms } => [23, job, lease, lease_ms, 0],
            Settlement::Release { delay_ms } => [24, job, lease, delay_ms, 0],
            Settlement::Done => [25, job, lease, 0, 0],
        },
        QueueOp::Retry { job } => [26, job, 0, 0, 0],
        QueueOp::Discard { job } => [27, job, 0, 0, 0],
        QueueOp::List { after, state } => [28, after, state.map_or(0, |state| state as u64 + 1), 0, 0],
    };
    (numbers, &[])
}

fn type_tag(value: ValueRef<'_>) -> u64 {
    match value {
        ValueRef::String(_) => 1,
        ValueRef::Bytes(_) => 2,
        ValueRef::Int(_) => 3,
    }
}
