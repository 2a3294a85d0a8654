//! Retry tokens. Each is a system key that is locked with its transaction and commits with it. It holds
//! the last sequence, a fingerprint of the transaction and its answer, until the retry window ends.

use smallvec::SmallVec;

use super::fingerprint::fingerprint;
use super::operations::Run;
use super::queue::Queue;
use crate::format::bytes::{Put, Reader as Bytes};
use crate::model::{Error, ErrorKind, Op, QueueOp, Reply, Request, Result, Token};
use crate::storage::{Entry, Kind, Lookup};

const PREFIX: &[u8] = b"\xFFtoken/";
/// The refusals that depend on the data, by their number in a record. 0 is a commit.
const REFUSALS: [ErrorKind; 5] = [
    ErrorKind::AssertFailed,
    ErrorKind::WrongType,
    ErrorKind::Overflow,
    ErrorKind::TooLarge,
    ErrorKind::LeaseLost,
];

pub struct Retry {
    pub key: SmallVec<[u8; 64]>,
    sequence: u64,
    fingerprint: u64,
    resent: bool,
    /// A failed assertion ends only a slice of a wait.
    waits_on: bool,
}

impl Retry {
    pub fn new(request: &Request<'_>, token: &Token<'_>) -> Self {
        let mut key = SmallVec::from_slice(PREFIX);
        key.push(token.scope.len() as u8);
        key.extend_from_slice(token.scope);
        key.extend_from_slice(token.bytes);
        Self {
            key,
            sequence: token.sequence,
            fingerprint: fingerprint(request, request.ops.iter().copied()),
            resent: token.resent,
            waits_on: request.wait.is_some_and(|wait| wait.more),
        }
    }

    /// Whether the transaction has been answered before, in which case the reply or the error is that answer.
    pub fn replay(&self, run: &mut Run<'_, '_, '_>, request: &Request<'_>) -> Result<bool> {
        let Lookup::Live(held) = run.reader.get(&self.key)? else { return Ok(false) };
        let value = run.reader.value(&held.entry(), false)?;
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
        for op in &request.ops {
            let (count, sum) = record.varint().zip(record.varint()).ok_or_else(malformed)?;
            run.reply.begin_result();
            run.reply.set_count(count);
            run.reply.set_sum(sum as i64);
            if let Op::Queue(range, QueueOp::Take { .. }) = *op {
                let mut queue = Queue::open(run, request.ranges[range].start)?;
                for _ in 0..record.varint().ok_or_else(malformed)? {
                    let (id, lease) = record.varint().zip(record.varint()).ok_or_else(malformed)?;
                    queue.show_again(id, lease)?;
                }
            }
        }
        (run.reply.revision, run.reply.replayed) = (held.as_stored().revision, true);
        Ok(true)
    }

    pub fn record_of_commit(&self, request: &Request<'_>, reply: &Reply) -> Vec<u8> {
        let mut record = self.record(0);
        for (index, op) in request.ops.iter().enumerate() {
            record.put_varint(reply.count(index));
            record.put_varint(reply.sum(index) as u64);
            if let Op::Queue(_, QueueOp::Take { .. }) = op {
                record.put_varint(reply.jobs(index).len() as u64);
                reply
                    .jobs(index)
                    .flat_map(|job| [job.id, job.lease])
                    .for_each(|number| record.put_varint(number));
            }
        }
        record
    }

    /// The refusal of a resend is remembered, or a copy that was delayed might still commit after it.
    pub fn record_of_refusal(&self, error: &Error) -> Option<Vec<u8>> {
        let is_final = self.resent && !(self.waits_on && error.kind() == ErrorKind::AssertFailed);
        let refusal = REFUSALS.iter().position(|&kind| kind == error.kind()).filter(|_| is_final)?;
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
