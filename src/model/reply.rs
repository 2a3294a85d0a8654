//! What a transaction returns. The records share two buffers, so that a reused reply allocates nothing.

use std::ops::Range;
use std::time::Duration;

use super::{JobCounts, JobRef, JobView, Record, RecordRef, Revision, ValueRef};

/// The results of a transaction, found by the index of their operation, from 0.
///
/// Asking for a result that the operation does not have gives `None`, 0 or nothing.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    pub(crate) revision: Revision,
    pub(crate) replayed: bool,
    /// It ran no sooner than this long after it was asked for.
    pub(crate) waited: Duration,
    outcomes: Vec<Outcome>,
    records: Vec<Stored>,
    /// These two are in the order of their operations, each with its index.
    jobs: Vec<(usize, JobRef<Place>)>,
    job_counts: Vec<(usize, JobCounts)>,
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
    /// A keys-only scan leaves the value out.
    record: Record<Option<Place>>,
}

#[derive(Clone, Debug)]
enum Place {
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

    /// The id of the job that an `enqueue` added.
    pub fn job_id(&self, op: usize) -> u64 {
        self.sum(op) as u64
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

    /// The jobs that were taken or listed.
    pub(crate) fn jobs(&self, op: usize) -> impl ExactSizeIterator<Item = JobView<'_>> {
        let before = |op| self.jobs.partition_point(|(index, _)| *index < op);
        self.jobs[before(op)..before(op + 1)].iter().map(|(_, job)| job.with_value(self.value_at(&job.value)))
    }

    pub(crate) fn job_counts(&self, op: usize) -> Option<JobCounts> {
        let found = self.job_counts.binary_search_by_key(&op, |(index, _)| *index).ok()?;
        Some(self.job_counts[found].1)
    }

    /// Whether each result is a record, or numbers, or nothing.
    #[cfg(any(feature = "client", feature = "server"))]
    pub(crate) fn is_plain(&self) -> bool {
        let is_plain = |outcome: &Outcome| match outcome.is_get {
            true => outcome.count == 0 && outcome.sum == 0,
            false => outcome.records.is_empty(),
        };
        self.jobs.is_empty()
            && self.job_counts.is_empty()
            && self.outcomes.iter().all(|outcome| !outcome.more && is_plain(outcome))
    }

    /// For a caller who does not know of the first operation, and has none that gives jobs.
    pub(crate) fn without_first(mut self) -> Self {
        self.outcomes.drain(..self.outcomes.len().min(1));
        self
    }

    /// The row at `index` of a reply to one scan.
    #[inline(always)]
    pub(crate) fn row_at(&self, index: usize) -> Option<Row<'_>> {
        self.records.get(index).map(|stored| self.row(stored))
    }

    #[inline(always)]
    fn row(&self, stored: &Stored) -> Row<'_> {
        let value = stored.record.value.as_ref().map(|place| self.value_at(place));
        Row { key: &self.text[stored.key.clone()], record: stored.record.with_value(value) }
    }

    #[inline(always)]
    fn value_at(&self, place: &Place) -> ValueRef<'_> {
        match place {
            Place::Bytes(span) => ValueRef::Bytes(&self.bytes[span.clone()]),
            Place::Text(span) => ValueRef::String(&self.text[span.clone()]),
            Place::Int(number) => ValueRef::Int(*number),
        }
    }
}

/// Building: `begin_result` for each operation, then whatever that operation yields.
impl Reply {
    /// At least what the protocol adds to a result or a record, so that `size` bounds the frame.
    pub(crate) const OVERHEAD: usize = 112;

    pub(crate) fn clear(&mut self) {
        self.revision = Revision::default();
        self.replayed = false;
        self.waited = Duration::ZERO;
        self.jobs.clear();
        self.job_counts.clear();
        self.outcomes.clear();
        self.records.clear();
        self.text.clear();
        self.bytes.clear();
    }

    pub(crate) fn size(&self) -> usize {
        let tables = 1 + self.outcomes.len() + self.records.len() + self.jobs.len() + self.job_counts.len();
        self.text.len() + self.bytes.len() + Self::OVERHEAD * tables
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
        let place = record.value.map(|value| self.push_value(value));
        self.records.push(Stored { key, record: record.with_value(place) });
        self.current().records.end += 1;
    }

    pub(crate) fn push_job(&mut self, job: JobView<'_>) {
        let place = self.push_value(job.value);
        self.jobs.push((self.outcomes.len() - 1, job.with_value(place)));
    }

    pub(crate) fn set_job_counts(&mut self, counts: JobCounts) {
        self.job_counts.push((self.outcomes.len() - 1, counts));
    }

    /// Gives the records that the transaction itself wrote their revision, once it has one.
    pub(crate) fn replace_revision(&mut self, provisional: Revision, actual: Revision) {
        for stored in self.records.iter_mut().filter(|stored| stored.record.revision == provisional) {
            stored.record.revision = actual;
        }
    }

    #[inline(always)]
    fn push_value(&mut self, value: ValueRef<'_>) -> Place {
        match value {
            ValueRef::Int(number) => Place::Int(number),
            ValueRef::String(text) => Place::Text(self.push_text(text)),
            ValueRef::Bytes(bytes) => {
                self.bytes.extend_from_slice(bytes);
                Place::Bytes(self.bytes.len() - bytes.len()..self.bytes.len())
            }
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
