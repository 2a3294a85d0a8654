//! What a transaction has read and written so far.
//!
//! No key is asked of the store twice, so repeated reads agree. Whatever was shown to the caller
//! from the store is covered by [`Workspace::assertions`]; rows fetched ahead and never shown are not.

use std::collections::BTreeMap;

use super::backend::Source;
use super::ranges::{before, beyond, bounds, hull, through};
use super::{ScanOptions, Txn};
use crate::model::{Durability, KeyRange, Record, Reply, Result, Revision};

#[derive(Default)]
pub struct Workspace {
    keys: BTreeMap<Vec<u8>, Entry>,
    /// Ranges in which `keys` has every key there is. A later one hides an earlier one.
    areas: Vec<Area>,
    /// An assertion for each key that was read by name.
    key_checks: Txn,
    /// The store failed to answer a read.
    pub interrupted: bool,
}

#[derive(Default)]
struct Entry {
    /// The key as the transaction sees it.
    record: Option<Record>,
    /// Its revision in the store, if it was found there.
    stored: Option<Revision>,
    /// Reading it by name needs no further assertion: it has one, or the transaction wrote it.
    settled: bool,
}

struct Area {
    range: KeyRange,
    /// Deleted by the transaction, so that nothing in it depends on the store; else fetched.
    deleted: bool,
    /// The part that scans have passed over.
    seen: Option<KeyRange>,
}

impl Workspace {
    pub fn read(&mut self, source: &Source, key: &str) -> Result<Option<&Record>> {
        let bytes = key.as_bytes();
        if !self.keys.contains_key(bytes) {
            let entry = match self.areas.iter().rfind(|area| area.range.contains(key)) {
                Some(area) => Entry { settled: area.deleted, ..Entry::default() },
                // No need to wait for the disk: the commit does, and asserts this very revision.
                None => {
                    let record = source.record(key, Durability::Buffered);
                    Entry::fetched(record.inspect_err(|_| self.interrupted = true)?)
                }
            };
            self.keys.insert(bytes.to_vec(), entry);
        }
        let entry = self.keys.get_mut(bytes).expect("the key was entered");
        if !entry.settled {
            self.key_checks.assert_revision(key, entry.stored.unwrap_or(Revision::ABSENT));
            entry.settled = true;
        }
        Ok(entry.record.as_ref())
    }

    pub fn write(&mut self, key: &str, record: Option<Record>) {
        self.keys.entry(key.into()).or_default().overwrite(record);
    }

    pub fn delete_range(&mut self, range: KeyRange) {
        if !range.is_empty() {
            self.keys.range_mut::<[u8], _>(bounds(&range)).for_each(|(_, entry)| entry.overwrite(None));
            self.areas.push(Area { range, deleted: true, seen: None });
        }
    }

    /// The next row of a scan that has `rest` to go, which is moved past it. `page` is asked how to
    /// fetch whenever the store has to be.
    pub fn next_row(
        &mut self,
        source: &Source,
        rest: &mut Option<KeyRange>,
        reverse: bool,
        mut page: impl FnMut() -> ScanOptions,
    ) -> Result<Option<(String, Record)>> {
        while let Some(range) = rest {
            let (area, stretch) = match self.first_stretch(range, reverse) {
                (Some(area), stretch) => (area, stretch),
                (None, unknown) => {
                    self.fetch(source, unknown, page()).inspect_err(|_| self.interrupted = true)?;
                    continue;
                }
            };
            let entries = self.keys.range::<[u8], _>(bounds(&stretch));
            let mut rows = entries.filter_map(|(key, entry)| Some((key, entry.record.as_ref()?)));
            let row = if reverse { rows.next_back() } else { rows.next() };
            let passed = row.map_or_else(|| stretch.clone(), |(key, _)| through(&stretch, key, reverse));
            *rest = beyond(range, &passed, reverse);
            self.areas[area].see(passed);
            if let Some((key, record)) = row {
                return Ok(Some((String::from_utf8_lossy(key).into_owned(), record.clone())));
            }
        }
        Ok(None)
    }

    /// Assertions that hold just if all that was read is still so.
    pub fn assertions(&self) -> Txn {
        let mut assertions = self.key_checks.clone();
        for seen in self.areas.iter().filter_map(|area| area.seen.as_ref()) {
            let revisions = self.keys.range::<[u8], _>(bounds(seen)).filter_map(|(_, entry)| entry.stored);
            let newest = revisions.clone().max().unwrap_or(Revision::ABSENT);
            assertions.assert_range(seen, revisions.count() as u64, newest);
        }
        assertions
    }

    /// The leading part of `range` that lies in one area, with that area's index, or in none.
    fn first_stretch(&self, range: &KeyRange, reverse: bool) -> (Option<usize>, KeyRange) {
        let mut stretch = range.clone();
        for (index, area) in self.areas.iter().enumerate().rev() {
            let shared = stretch.intersection(&area.range);
            if !shared.is_empty() {
                match before(&stretch, &shared, reverse) {
                    Some(gap) => stretch = gap,
                    None => return (Some(index), shared),
                }
            }
        }
        (None, stretch)
    }

    /// Fetches one page. It is a durable read: a range assertion would not notice that a crash had
    /// taken a key back to an older revision.
    fn fetch(&mut self, source: &Source, range: KeyRange, page: ScanOptions) -> Result<()> {
        let mut reply = Reply::default();
        source.on_range(&range, page.op(), &mut reply)?;
        for row in reply.rows(0) {
            let record = row.record.value.map(|value| row.record.with_value(value.into()));
            let entry = self.keys.entry(row.key.into()).or_insert_with(|| Entry::fetched(record));
            // A key that was written unread counts in the range's assertion all the same.
            entry.stored.get_or_insert(row.record.revision);
        }
        let range = match reply.rows(0).next_back() {
            Some(last) if reply.more(0) => through(&range, last.key.as_bytes(), page.reverse),
            _ => range,
        };
        self.areas.push(Area { range, deleted: false, seen: None });
        Ok(())
    }
}

impl Entry {
    fn fetched(record: Option<Record>) -> Self {
        Self { stored: record.as_ref().map(|record| record.revision), record, settled: false }
    }

    fn overwrite(&mut self, record: Option<Record>) {
        self.record = record;
        self.settled = true;
    }
}

impl Area {
    fn see(&mut self, part: KeyRange) {
        if !self.deleted {
            self.seen = Some(self.seen.as_ref().map(|seen| hull(seen, &part)).unwrap_or(part));
        }
    }
}
