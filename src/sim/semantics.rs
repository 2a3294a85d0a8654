//! What `wire.fbs` says that operations do, on a `BTreeMap`. It shares no code with the engine.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use xxhash_rust::xxh64::xxh64;

use crate::clock::ClockOffset;
use crate::model::{
    Assertion, Error, ErrorKind, Expiry, KeyOp, Op, RangeOp, RangeUse, Record, RecordRef, Reply, Request,
    Revision, ValueRef, ValueType,
};

pub type Key = &'static [u8];
pub type Stored = RecordRef<'static>;

/// Deleted and expired keys stay, since a reply that shows one as absent depends on them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Slot {
    pub record: Option<Stored>,
    pub written: Revision,
}

pub type Data = BTreeMap<Key, Slot>;

/// What a reply depends on, and so what must outlive a crash once it is given as durable.
#[derive(Clone, Copy, Debug, Default)]
pub struct Promise {
    pub revision: Revision,
    pub time_ms: u64,
}

/// The operation at fault, and why.
pub type Refusal = (usize, ErrorKind);

/// One transaction. It writes straight into `data`, and notes how to take that back.
pub struct Evaluation<'a> {
    pub data: &'a mut Data,
    pub now_ms: u64,
    /// The data's deadlines are on the store's clock, and those of requests and replies are not.
    clock_offset: ClockOffset,
    /// The revision that it gets if it commits.
    pub revision: Revision,
    pub undo: Vec<(Key, Slot)>,
    pub promise: Promise,
    /// At least the bytes that it reads and writes.
    pub weight: usize,
}

pub fn refusal(error: &Error) -> Refusal {
    (error.op().unwrap_or(usize::MAX), error.kind())
}

pub fn is_expired(record: &Stored, now_ms: u64) -> bool {
    record.expires_at_ms.is_some_and(|deadline| deadline <= now_ms)
}

fn as_shown(record: Stored, clock_offset: ClockOffset) -> Stored {
    Record { expires_at_ms: record.expires_at_ms.map(|it| clock_offset.to_unix(it)), ..record }
}

impl<'a> Evaluation<'a> {
    pub fn new(data: &'a mut Data, now_ms: u64, clock_offset: ClockOffset, revision: Revision) -> Self {
        Self {
            data,
            now_ms,
            clock_offset,
            revision,
            undo: Vec::new(),
            promise: Promise::default(),
            weight: 0,
        }
    }

    /// Runs the operations, and holds each result against the engine's `answer`, if that was a reply.
    pub fn run(
        &mut self,
        request: &Request<'static>,
        answer: Result<&Reply, Refusal>,
    ) -> Result<(), Refusal> {
        for (index, op) in request.ops.iter().enumerate() {
            let reply = answer.ok();
            let refused_here = answer.is_err_and(|(op, _)| op == index);
            let results = match *op {
                Op::Key(key, op) => self.on_key(request.keys[key].key, op, index, reply, refused_here),
                Op::Range(range, op) => self.on_range(request.ranges[range], op, index, reply),
                Op::Lock(..) | Op::Queue(..) => unreachable!("these have a model of their own"),
            };
            let results = results.map_err(|kind| (index, kind))?;
            if let Some(reply) = reply {
                assert_eq!((reply.count(index), reply.sum(index)), results, "count and sum of op {index}");
            }
        }
        Ok(())
    }

    /// Returns the count and the sum.
    fn on_key(
        &mut self,
        key: Key,
        op: KeyOp<ValueRef<'static>>,
        index: usize,
        reply: Option<&Reply>,
        refused_here: bool,
    ) -> Result<(u64, i64), ErrorKind> {
        let is_blind = matches!(op, KeyOp::Set { expiry, .. } if expiry != Expiry::Keep);
        let slot = self.data.get(key).copied().unwrap_or_default();
        let old = if is_blind { None } else { self.observe(slot) };
        self.weight += weight(key, old);
        let after = |ttl_ms| self.now_ms.checked_add(ttl_ms).ok_or(ErrorKind::Overflow);
        let zero = Record { value: ValueRef::Int(0), revision: self.revision, expires_at_ms: None, flags: 0 };
        let (new, results) = match (op, old) {
            (KeyOp::Get, _) => {
                let shown = old.map(|it| as_shown(it, self.clock_offset));
                reply.inspect(|reply| assert_eq!(reply.record(index), shown, "the record of op {index}"));
                return Ok((0, 0));
            }
            // A tombstone is certain only for a delete in this transaction.
            (KeyOp::Assert(Assertion::Type(ValueType::Tombstone)), None) => {
                let certain = slot.written == self.revision && slot.record.is_none();
                return if certain || !refused_here { Ok((0, 0)) } else { Err(ErrorKind::AssertFailed) };
            }
            (KeyOp::Assert(assertion), _) => {
                return self.holds(assertion, old).then_some((0, 0)).ok_or(ErrorKind::AssertFailed);
            }
            (KeyOp::Del | KeyOp::Expire(_), None) => return Ok((0, 0)),
            (KeyOp::Del, Some(_)) => (None, (1, 0)),
            (KeyOp::Expire(0), Some(old)) => (Some(Record { expires_at_ms: None, ..old }), (1, 0)),
            (KeyOp::Expire(ttl), Some(old)) => {
                (Some(Record { expires_at_ms: Some(after(ttl)?), ..old }), (1, 0))
            }
            (KeyOp::Add(delta), _) => {
                let old = old.unwrap_or(zero);
                let number = old.value.as_int().ok_or(ErrorKind::WrongType)?;
                let sum = number.checked_add(delta).ok_or(ErrorKind::Overflow)?;
                (Some(old.with_value(ValueRef::Int(sum))), (0, sum))
            }
            (KeyOp::Set { value, expiry, flags }, _) => {
                let expires_at_ms = match expiry {
                    Expiry::Never => None,
                    Expiry::Keep => old.and_then(|old| old.expires_at_ms),
                    Expiry::AfterMs(ttl) => Some(after(ttl)?),
                    Expiry::AtUnixMs(deadline) => Some(self.clock_offset.to_store(deadline)),
                };
                (Some(Record { value, expires_at_ms, flags, ..zero }), (0, 0))
            }
        };
        self.write(key, new);
        Ok(results)
    }

    fn holds(&self, assertion: Assertion, record: Option<Stored>) -> bool {
        let Some(record) = record else {
            use Assertion::{NotExists, Type};
            return matches!(
                assertion,
                NotExists | Type(ValueType::Missing) | Assertion::Revision(Revision(0))
            );
        };
        match (assertion, record.value) {
            (Assertion::Exists, _)
            | (Assertion::Type(ValueType::Bytes), ValueRef::Bytes(_))
            | (Assertion::Type(ValueType::String), ValueRef::String(_))
            | (Assertion::Type(ValueType::Int), ValueRef::Int(_)) => true,
            (Assertion::IntBetween(least, most), ValueRef::Int(number)) => least <= number && number <= most,
            (Assertion::BytesHash(hash), ValueRef::Bytes(bytes)) => xxh64(bytes, 0) == hash,
            (Assertion::StringHash(hash), ValueRef::String(text)) => xxh64(text.as_bytes(), 0) == hash,
            (Assertion::Revision(revision), _) => revision == record.revision && revision != self.revision,
            _ => false,
        }
    }

    fn on_range(
        &mut self,
        range: RangeUse<'static>,
        op: RangeOp,
        index: usize,
        reply: Option<&Reply>,
    ) -> Result<(u64, i64), ErrorKind> {
        let mut slots = slots_in(self.data, range);
        if matches!(op, RangeOp::Scan { reverse: true, .. }) {
            slots.reverse();
        }
        let (now_ms, own) = (self.now_ms, self.revision);
        let live =
            |(key, slot): &(Key, Slot)| Some((*key, slot.record.filter(|it| !is_expired(it, now_ms))?));
        let mut records = slots.iter().filter_map(live);
        let (mut count, mut shown) = (0, slots.len());
        match (op, reply) {
            (RangeOp::Scan { .. }, None) => {
                self.weight += records.map(|(key, record)| weight(key, Some(record))).sum::<usize>();
                shown = 0;
            }
            (RangeOp::Scan { limit, keys_only, .. }, Some(reply)) => {
                for row in reply.rows(index) {
                    let expected = records.next().map(|(key, it)| (key, as_shown(it, self.clock_offset)));
                    let expected =
                        expected.map(|(key, it)| (key, it.with_value((!keys_only).then_some(it.value))));
                    assert_eq!(Some((row.key.as_bytes(), row.record)), expected, "a row of op {index}");
                }
                let (rows, next) = (reply.rows(index).len(), records.next());
                assert_eq!(reply.more(index), next.is_some(), "whether op {index} has more: {next:?}");
                assert!(
                    (limit == 0 || rows <= limit as usize) && (rows > 0 || next.is_none()),
                    "{rows} rows"
                );
                shown = slots.iter().position(|(key, _)| Some(*key) == next.map(|it| it.0)).unwrap_or(shown);
            }
            (RangeOp::Assert { count, revision }, _) => {
                let is_old =
                    |(_, record): (Key, Stored)| record.revision <= revision && record.revision != own;
                if records.clone().count() as u64 != count || !records.all(is_old) {
                    return Err(ErrorKind::AssertFailed);
                }
            }
            (RangeOp::Del, _) => {
                self.weight += range.start.len() + range.end.len() + 2 * Reply::OVERHEAD;
                for (key, _) in records {
                    self.write(key, None);
                    count += 1;
                }
            }
        }
        for (_, slot) in &slots[..shown] {
            self.observe(*slot);
        }
        Ok((count, 0))
    }

    /// The record, if it is live.
    fn observe(&mut self, slot: Slot) -> Option<Stored> {
        let expired = slot.record.filter(|record| is_expired(record, self.now_ms));
        if slot.written != self.revision {
            self.promise.revision = self.promise.revision.max(slot.written);
            self.promise.time_ms =
                self.promise.time_ms.max(expired.and_then(|it| it.expires_at_ms).unwrap_or(0));
        }
        slot.record.filter(|_| expired.is_none())
    }

    fn write(&mut self, key: Key, record: Option<Stored>) {
        let record = record.map(|record| Record { revision: self.revision, ..record });
        self.weight += record.map_or(0, |record| record.value.len());
        let old = self.data.insert(key, Slot { record, written: self.revision }).unwrap_or_default();
        if old.written != self.revision {
            self.undo.push((key, old));
        }
    }
}

pub fn slots_in(data: &Data, range: RangeUse<'static>) -> Vec<(Key, Slot)> {
    let end = if range.end.is_empty() { Unbounded } else { Excluded(range.end.max(range.start)) };
    data.range::<Key, _>((Included(range.start), end)).map(|(key, slot)| (*key, *slot)).collect()
}

fn weight(key: Key, record: Option<Stored>) -> usize {
    key.len() + record.map_or(0, |record| record.value.len()) + 2 * Reply::OVERHEAD
}
