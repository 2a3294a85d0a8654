//! Retry tokens. Each is a system key that is locked with its transaction and commits with it. It holds
//! the last sequence, a fingerprint of the transaction and its answer, until the retry window ends.

use smallvec::SmallVec;
use xxhash_rust::xxh64::Xxh64;

use crate::format::bytes::{Put, Reader as Bytes};
use crate::model::{
    Assertion, Error, ErrorKind, Expiry, KeyOp, Op, RangeOp, Reply, Request, Result, Token, ValueRef,
};
use crate::storage::{Entry, Kind, Lookup, Reader};

const PREFIX: &[u8] = b"\xFFtoken/";
/// The refusals that depend on the data, by their number in a record. 0 is a commit.
const REFUSALS: [ErrorKind; 4] =
    [ErrorKind::AssertFailed, ErrorKind::WrongType, ErrorKind::Overflow, ErrorKind::TooLarge];

pub struct Retry {
    pub key: SmallVec<[u8; 64]>,
    sequence: u64,
    fingerprint: u64,
    resent: bool,
}

impl Retry {
    pub fn new(request: &Request<'_>, token: &Token<'_>) -> Self {
        let mut key = SmallVec::from_slice(PREFIX);
        key.push(token.scope.len() as u8);
        key.extend_from_slice(token.scope);
        key.extend_from_slice(token.bytes);
        Self { key, sequence: token.sequence, fingerprint: fingerprint(request), resent: token.resent }
    }

    /// Whether the transaction has been answered before, in which case `reply` or the error is that answer.
    pub fn replay(&self, reader: &mut Reader<'_>, ops: usize, reply: &mut Reply) -> Result<bool> {
        let Lookup::Live(held) = reader.get(&self.key)? else { return Ok(false) };
        let value = reader.value(&held.entry(), false)?;
        let malformed = || Error::corrupt("a retry token's record is malformed");
        let mut record = Bytes(&value);
        let (sequence, fingerprint) = record.varint().zip(record.u64()).ok_or_else(malformed)?;
        if self.sequence > sequence {
            return Ok(false);
        }
        if self.sequence < sequence {
            return Err(Error::bad_request(format!(
                "the retry token has moved on from sequence {} to {sequence}",
                self.sequence
            )));
        }
        if self.fingerprint != fingerprint {
            return Err(Error::bad_request(format!(
                "the retry token was used at sequence {sequence} for another transaction"
            )));
        }
        if let Some(refusal) = record.u8().ok_or_else(malformed)?.checked_sub(1) {
            let (kind, op) = REFUSALS.get(usize::from(refusal)).zip(record.varint()).ok_or_else(malformed)?;
            return Err(Error::new(*kind, String::from_utf8_lossy(record.0)).at_op(op as usize));
        }
        for _ in 0..ops {
            let (count, sum) = record.varint().zip(record.varint()).ok_or_else(malformed)?;
            reply.begin_result();
            reply.set_count(count);
            reply.set_sum(sum as i64);
        }
        (reply.revision, reply.replayed) = (held.as_stored().revision, true);
        Ok(true)
    }

    pub fn record_of_commit(&self, reply: &Reply) -> Vec<u8> {
        let mut record = self.record(0);
        for op in 0..reply.len() {
            record.put_varint(reply.count(op));
            record.put_varint(reply.sum(op) as u64);
        }
        record
    }

    /// The refusal of a resend is remembered, or a copy that was delayed might still commit after it.
    pub fn record_of_refusal(&self, error: &Error) -> Option<Vec<u8>> {
        let refusal = REFUSALS.iter().position(|&kind| kind == error.kind()).filter(|_| self.resent)?;
        let mut record = self.record(refusal as u8 + 1);
        record.put_varint(error.op()? as u64);
        record.extend_from_slice(error.message().as_bytes());
        Some(record)
    }

    pub fn entry<'e>(&'e self, record: &'e [u8], deadline: u64) -> Entry<'e> {
        Entry { deadline, ..Entry::new(&self.key, Kind::Bytes, record) }
    }

    fn record(&self, outcome: u8) -> Vec<u8> {
        let mut record = Vec::with_capacity(32);
        record.put_varint(self.sequence);
        record.put_u64(self.fingerprint);
        record.push(outcome);
        record
    }
}

/// A hash of the operations and what they name. It is stored, so it must not change between releases.
fn fingerprint(request: &Request<'_>) -> u64 {
    let mut hash = Xxh64::new(0);
    for op in &request.ops {
        let (target, (numbers, value)) = match *op {
            Op::Key(key, op) => ([request.keys[key].key, &[]], describe_key_op(op)),
            Op::Range(range, op) => {
                ([request.ranges[range].start, request.ranges[range].end], (describe_range_op(op), &[][..]))
            }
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
            let tag = if value.as_str().is_some() { 1 } else { 2 + u64::from(value.as_int().is_some()) };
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
