//! Checks a request against the limits and its own key table, and puts its keys in order.

use smallvec::SmallVec;

use super::locks::Claim;
use crate::model::limits::{MAX_KEYS, MAX_OPS, MAX_RANGES, MAX_TOKEN_BYTES};
use crate::model::{Error, ErrorKind, KeyUse, Mode, Op, Quoted, Request, Result, check_key};
use crate::storage::Span;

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
        for (index, entry) in request.keys.iter().enumerate() {
            check_key(entry.key).map_err(|error| {
                match request.ops.iter().position(|op| matches!(op, Op::Key(used, _) if *used == index)) {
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
    let (what, entry) = match op {
        Op::Key(index, _) => ("key", request.keys.get(*index).map(|entry| (entry.key, entry.mode))),
        Op::Range(index, _) => {
            ("range from", request.ranges.get(*index).map(|entry| (entry.start, entry.mode)))
        }
    };
    match entry {
        None => {
            Err(Error::new(ErrorKind::UnknownId, "the operation names a key or range that is not declared"))
        }
        Some(_) if op.writes() && is_snapshot => {
            Err(Error::new(ErrorKind::NotWritable, "a snapshot cannot be written to"))
        }
        Some((name, Mode::Read)) if op.writes() => Err(Error::new(
            ErrorKind::NotWritable,
            format!("the {what} {} is declared R, and writing needs RW", Quoted(name)),
        )),
        Some(_) => Ok(()),
    }
}
