//! Reads that need no locks, plan or overlay. Each declines whatever is out of the ordinary, errors included, and
//! leaves that to a transaction.

use smallvec::SmallVec;

use super::engine::{Attempt, Engine, StopOnPanic};
use super::execution::Step;
use crate::model::limits::MAX_KEY_BYTES;
use crate::model::{KeyOp, Op, Record, Reply, Request, Value, ValueRef, check_key};
use crate::storage::{Batch, Haste, Kind, Loan, Lookup, Ticket, View};

/// A value that a read has found.
pub enum Fetched {
    Owned(Value),
    Bytes(Loan),
    /// It has yet to be checked.
    Text(Loan),
}

impl Fetched {
    /// `None` if it is not of its type.
    #[inline]
    pub fn value(&self) -> Option<ValueRef<'_>> {
        match self {
            Self::Owned(value) => Some(value.as_ref()),
            Self::Bytes(bytes) => Some(ValueRef::Bytes(bytes)),
            Self::Text(bytes) => str::from_utf8(bytes).ok().map(ValueRef::String),
        }
    }

    #[inline]
    pub fn into_value(self) -> Option<Value> {
        match self {
            Self::Owned(value) => Some(value),
            lent => lent.value().map(Value::from),
        }
    }
}

pub enum Declined {
    /// It is hurried, and would wait for the disk.
    Slow,
    Unusual,
}

impl Engine {
    /// A durable read of one key.
    #[inline]
    pub fn try_get(&self, key: &str, view: Option<&View>) -> Option<Option<Record<Fetched>>> {
        self.storage.check_open().ok().filter(|()| (1..=MAX_KEY_BYTES).contains(&key.len()))?;
        let _guard = StopOnPanic(&self.storage);
        let mut reader = self.storage.reader(view);
        let record = match &reader.get(key.as_bytes()).ok()? {
            Lookup::Live(held) => {
                let (entry, most) = (held.entry(), self.options().frame_limit() / 2);
                let value = match reader.lend(&entry).filter(|loan| loan.len() <= most) {
                    Some(loan) if entry.kind.inline() == Kind::String => Fetched::Text(loan),
                    Some(loan) => Fetched::Bytes(loan),
                    None => {
                        reader.value_len(&entry).ok().filter(|&len| len <= most)?;
                        Fetched::Owned(entry.owned_value(reader.value(&entry, false).ok()?.into_owned())?)
                    }
                };
                Some(reader.unix_record(entry.describe(value)))
            }
            Lookup::Tombstone | Lookup::Absent => None,
            Lookup::Expired => return None,
        };
        (!reader.is_outdated() && self.wait(reader.ticket).is_ok()).then_some(record)
    }

    /// Reads up to `Batch::MAX_KEYS` keys of the live data at one moment.
    #[inline]
    pub fn read_batch(&self, keys: &[&[u8]], haste: Haste) -> Result<Batch<'_>, Declined> {
        if self.storage.check_open().is_err() || keys.iter().any(|key| check_key(key).is_err()) {
            return Err(Declined::Unusual);
        }
        let _guard = StopOnPanic(&self.storage);
        haste.run(|| self.storage.read_batch(keys)).ok_or(Declined::Slow)?.map_err(|_| Declined::Unusual)
    }

    /// Runs a transaction that only gets keys.
    pub(super) fn try_gets(
        &self,
        request: &Request<'_>,
        attempt: &Attempt,
        reply: &mut Reply,
    ) -> Option<Step> {
        let is_live = attempt.view.is_none() && request.snapshot.is_none();
        let is_bare = request.ranges.is_empty() && request.wait.is_none() && request.token.is_none();
        if !is_live
            || !is_bare
            || request.ops.len() != request.keys.len()
            || request.keys.len() > Batch::MAX_KEYS
        {
            return None;
        }
        request.ops.iter().zip(0..).all(|(op, key)| *op == Op::Key(key, KeyOp::Get)).then_some(())?;
        let keys: SmallVec<[_; 8]> = request.keys.iter().map(|entry| entry.key).collect();
        let batch = match self.read_batch(&keys, attempt.haste) {
            Ok(batch) => batch,
            Err(Declined::Slow) => return Some(Step::Slow),
            Err(Declined::Unusual) => return None,
        };
        reply.clear();
        reply.revision = batch.as_of;
        let (limit, mut seen) = (attempt.reply_limit.min(self.options().frame_limit()), Ticket::default());
        for index in 0..keys.len() {
            let (record, ticket) = batch.get(index)?;
            reply.begin_result();
            record.into_iter().for_each(|record| reply.set_record(record));
            seen = seen.max(ticket);
        }
        (reply.size() <= limit).then_some(Step::Done(Ok(()), seen))
    }
}
