//! What a transaction returns. The records share two buffers, so that a reused reply allocates nothing.

use std::ops::Range;

use super::{Record, RecordRef, Revision, ValueRef};

/// The results of a transaction, found by the index of their operation, from 0.
///
/// Asking for a result that the operation does not have gives `None`, 0 or nothing.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    pub(crate) revision: Revision,
    pub(crate) replayed: bool,
    outcomes: Vec<Outcome>,
    records: Vec<Stored>,
    text: String,
    bytes: Vec<u8>,
}

/// One record of a scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Row<'a> {
    /// The key.
    pub key: &'a str,
    /// Its record, which has no value in a keys-only scan.
    pub record: Record<Option<ValueRef<'a>>>,
}

#[derive(Clone, Debug, Default)]
struct Outcome {
    count: u64,
    sum: i64,
    more: bool,
    is_get: bool,
    records: Range<usize>,
}

#[derive(Clone, Debug)]
struct Stored {
    key: Range<usize>,
    record: Record<Place>,
}

#[derive(Clone, Debug)]
enum Place {
    LeftOut,
    Bytes(Range<usize>),
    Text(Range<usize>),
    Int(i64),
}

impl Reply {
    /// The commit's revision or, if nothing changed, the revision read at.
    pub fn revision(&self) -> Revision {
        self.revision
    }

    /// Whether this answers a resend of a transaction that had already committed. Its revision,
    /// counts and sums are then the original's, and it has no records.
    pub fn replayed(&self) -> bool {
        self.replayed
    }

    /// The number of results, which is the number of operations.
    pub fn len(&self) -> usize {
        self.outcomes.len()
    }

    /// Whether the transaction had no operations.
    pub fn is_empty(&self) -> bool {
        self.outcomes.is_empty()
    }

    /// The record that a `get` found.
    pub fn record(&self, op: usize) -> Option<RecordRef<'_>> {
        let outcome = self.outcomes.get(op).filter(|outcome| outcome.is_get)?;
        let record = self.row(&self.records[outcome.records.start]).record;
        Some(record.with_value(record.value?))
    }

    /// The value that a `get` found.
    pub fn value(&self, op: usize) -> Option<ValueRef<'_>> {
        Some(self.record(op)?.value)
    }

    /// How many live keys a delete or an expiry applied to.
    pub fn count(&self, op: usize) -> u64 {
        self.outcomes.get(op).map_or(0, |outcome| outcome.count)
    }

    /// The new value after an `add`.
    pub fn sum(&self, op: usize) -> i64 {
        self.outcomes.get(op).map_or(0, |outcome| outcome.sum)
    }

    /// The records of a scan, in the order scanned.
    pub fn rows(&self, op: usize) -> impl DoubleEndedIterator<Item = Row<'_>> + ExactSizeIterator {
        let scan = self.outcomes.get(op).filter(|outcome| !outcome.is_get);
        self.records[scan.map_or(0..0, |scan| scan.records.clone())].iter().map(|stored| self.row(stored))
    }

    /// Whether a scan's range holds records beyond those returned.
    pub fn more(&self, op: usize) -> bool {
        self.outcomes.get(op).is_some_and(|outcome| outcome.more)
    }

    /// The row at `index` of a reply to one scan.
    #[inline(always)]
    pub(crate) fn row_at(&self, index: usize) -> Option<Row<'_>> {
        self.records.get(index).map(|stored| self.row(stored))
    }

    #[inline(always)]
    fn row(&self, stored: &Stored) -> Row<'_> {
        let value = match &stored.record.value {
            Place::LeftOut => None,
            Place::Bytes(span) => Some(ValueRef::Bytes(&self.bytes[span.clone()])),
            Place::Text(span) => Some(ValueRef::String(&self.text[span.clone()])),
            Place::Int(number) => Some(ValueRef::Int(*number)),
        };
        Row { key: &self.text[stored.key.clone()], record: stored.record.with_value(value) }
    }
}

/// Building: `begin_result` for each operation, then whatever that operation yields.
impl Reply {
    /// At least what the protocol adds to a result or a record, so that `size` bounds the frame.
    pub(crate) const OVERHEAD: usize = 112;

    pub(crate) fn clear(&mut self) {
        self.revision = Revision::default();
        self.replayed = false;
        self.outcomes.clear();
        self.records.clear();
        self.text.clear();
        self.bytes.clear();
    }

    pub(crate) fn size(&self) -> usize {
        self.text.len() + self.bytes.len() + Self::OVERHEAD * (1 + self.outcomes.len() + self.records.len())
    }

    pub(crate) fn begin_result(&mut self) {
        let next = self.records.len();
        self.outcomes.push(Outcome { records: next..next, ..Outcome::default() });
    }

    pub(crate) fn set_count(&mut self, count: u64) {
        self.current().count = count;
    }

    pub(crate) fn set_sum(&mut self, sum: i64) {
        self.current().sum = sum;
    }

    pub(crate) fn set_more(&mut self, more: bool) {
        self.current().more = more;
    }

    pub(crate) fn set_record(&mut self, record: RecordRef<'_>) {
        self.push_row("", record.with_value(Some(record.value)));
        self.current().is_get = true;
    }

    #[inline(always)]
    pub(crate) fn push_row(&mut self, key: &str, record: Record<Option<ValueRef<'_>>>) {
        let key = self.push_text(key);
        let place = match record.value {
            None => Place::LeftOut,
            Some(ValueRef::Int(number)) => Place::Int(number),
            Some(ValueRef::String(text)) => Place::Text(self.push_text(text)),
            Some(ValueRef::Bytes(bytes)) => {
                self.bytes.extend_from_slice(bytes);
                Place::Bytes(self.bytes.len() - bytes.len()..self.bytes.len())
            }
        };
        self.records.push(Stored { key, record: record.with_value(place) });
        self.current().records.end += 1;
    }

    /// Gives the records that the transaction itself wrote their revision, once it has one.
    pub(crate) fn replace_revision(&mut self, provisional: Revision, actual: Revision) {
        for stored in self.records.iter_mut().filter(|stored| stored.record.revision == provisional) {
            stored.record.revision = actual;
        }
    }

    fn push_text(&mut self, text: &str) -> Range<usize> {
        self.text.push_str(text);
        self.text.len() - text.len()..self.text.len()
    }

    fn current(&mut self) -> &mut Outcome {
        self.outcomes.last_mut().expect("a result was begun")
    }
}
