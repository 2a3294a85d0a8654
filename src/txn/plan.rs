//! Checks a request against the limits and its own key table, and puts its keys in order.

use std::ops::Range;

use smallvec::SmallVec;

use super::locks::Claim;
use super::queue;
use crate::model::limits::{MAX_KEYS, MAX_OPS, MAX_RANGES, MAX_TOKEN_BYTES};
use crate::model::{
    Error, ErrorKind, Expiry, KeyOp, KeyUse, LockOp, Mode, Op, Quoted, Request, Result, check_key,
};
use crate::storage::Span;

/// As milliseconds these times lie between 1970 and 1973, and as seconds between 2001 and 5138.
const TIMES_IN_SECONDS: Range<u64> = 1_000_000_000..100_000_000_000;

/// A request that makes sense.
pub struct Plan<'a> {
    /// Its distinct keys in key order, each with the strongest of its modes.
    pub keys: SmallVec<[KeyUse<'a>; 2]>,
    /// For each entry of its key table, the index in `keys`.
    pub slots: SmallVec<[u32; 4]>,
    pub writes: bool,
}

impl<'a> Plan<'a> {
    #[inline]
    pub fn new(request: &Request<'a>, is_snapshot: bool) -> Result<Self> {
        check_limits(request)?;
        if is_snapshot && request.wait.is_some() {
            return Err(Error::bad_request("a snapshot never changes, so a transaction on it cannot wait"));
        }
        for (index, entry) in request.keys.iter().enumerate() {
            check_key(entry.key).map_err(|error| {
                match request
                    .ops
                    .iter()
                    .position(|op| matches!(op, Op::Key(used, _) | Op::Lock(used, _) if *used == index))
                {
                    Some(op) => error.at_op(op),
                    None => error,
                }
            })?;
        }
        for (index, op) in request.ops.iter().enumerate() {
            check_op(request, op, is_snapshot).map_err(|error| error.at_op(index))?;
        }

        let mut plan = Self { keys: SmallVec::new(), slots: SmallVec::new(), writes: request.writes() };
        if let [only] = request.keys[..] {
            plan.keys.push(only);
            plan.slots.push(0);
            return Ok(plan);
        }
        let mut sorted: SmallVec<[(KeyUse<'a>, usize); 4]> = request.keys.iter().copied().zip(0..).collect();
        sorted.sort_unstable_by_key(|(entry, _)| entry.key);
        plan.slots.resize(sorted.len(), 0);
        for (entry, index) in sorted {
            match plan.keys.last_mut() {
                Some(last) if last.key == entry.key => last.mode = last.mode.max(entry.mode),
                _ => plan.keys.push(entry),
            }
            plan.slots[index] = plan.keys.len() as u32 - 1;
        }
        Ok(plan)
    }

    /// `token` is a system key, so it sorts after all the others.
    #[inline]
    pub fn claim(&self, request: &Request<'_>, token: Option<&[u8]>) -> Claim {
        let mut claim = Claim::default();
        self.keys.iter().for_each(|entry| claim.add_key(entry.key, entry.mode));
        token.into_iter().for_each(|key| claim.add_key(key, Mode::Write));
        request
            .ranges
            .iter()
            .for_each(|range| claim.add_range(Span::of_user(range.start, range.end), range.mode));
        claim
    }
}

#[inline]
fn check_limits(request: &Request<'_>) -> Result<()> {
    let token = request.token.map_or(0, |token| token.bytes.len().max(token.scope.len()));
    let counts = [
        (request.keys.len(), MAX_KEYS, "keys"),
        (request.ranges.len(), MAX_RANGES, "ranges"),
        (request.ops.len(), MAX_OPS, "operations"),
        (token, MAX_TOKEN_BYTES, "bytes in its retry token"),
    ];
    match counts.into_iter().find(|(count, limit, _)| count > limit) {
        Some((count, limit, what)) => {
            Err(Error::too_large(format!("the transaction has {count} {what}; the limit is {limit}")))
        }
        None => Ok(()),
    }
}

#[inline]
fn check_op<V>(request: &Request<'_>, op: &Op<V>, is_snapshot: bool) -> Result<()> {
    let check = |what, entry| check_access(what, entry, op.writes(), is_snapshot);
    let on_key = |index: usize| check("key", request.keys.get(index).map(|entry| (entry.key, entry.mode)));
    let on_range =
        |index: usize| check("range from", request.ranges.get(index).map(|entry| (entry.start, entry.mode)));
    match *op {
        Op::Key(key, KeyOp::Set { expiry: Expiry::AtUnixMs(time), .. })
            if TIMES_IN_SECONDS.contains(&time) =>
        {
            on_key(key)?;
            Err(Error::bad_request(format!(
                "expires_at_ms is {time}, which looks like Unix time in seconds and would delete {} at once; \
                 give it in milliseconds",
                Quoted(request.keys[key].key)
            )))
        }
        Op::Key(key, _) | Op::Lock(key, LockOp::AssertHeld { .. }) => on_key(key),
        Op::Range(range, _) => on_range(range),
        Op::Lock(key, LockOp::Acquire { counter, ttl_ms }) => {
            on_key(key).and(on_key(counter))?;
            if request.keys[key].key == request.keys[counter].key {
                return Err(Error::bad_request("a lock needs a name, and a key other than its counter's"));
            }
            (ttl_ms > 0).then_some(()).ok_or_else(|| Error::bad_request("a lock needs a time to live"))
        }
        Op::Queue(range, ref op) => on_range(range).and_then(|()| queue::check(&request.ranges[range], op)),
    }
}

#[inline]
fn check_access(what: &str, entry: Option<(&[u8], Mode)>, writes: bool, is_snapshot: bool) -> Result<()> {
    match entry {
        None => {
            Err(Error::new(ErrorKind::UnknownId, "the operation names a key or range that is not declared"))
        }
        Some(_) if writes && is_snapshot => {
            Err(Error::new(ErrorKind::NotWritable, "a snapshot cannot be written to"))
        }
        Some((name, Mode::Read)) if writes => Err(Error::new(
            ErrorKind::NotWritable,
            format!("the {what} {} is declared R, and writing needs RW", Quoted(name)),
        )),
        Some(_) => Ok(()),
    }
}
