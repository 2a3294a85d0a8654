//! A copy of the changes that lie above the tree in the next stretch of a scan, so that no lock is held
//! while the tree is read.

use super::spill::Spill;
use crate::model::{Result, Revision, successor};
use crate::storage::pages::{Haste, Pager};
use crate::storage::pending::{Deleted, Layer};
use crate::storage::record::{Cell, ChangeList, Entry, Span, SpanMap};
use crate::storage::tree::Tree;
use crate::storage::version::Version;

const MAX_BYTES_PER_LAYER: usize = 256 << 10;
const LEAVES_LIKE_A_ROUND_OF_SORTING: usize = 100;

pub struct Window {
    start: Vec<u8>,
    end: Vec<u8>,
    reverse: bool,
    /// The most keys, and the most ranges, to take from one layer.
    most: usize,
    /// Later changes are passed over.
    pub as_of: Revision,
    passed_over: usize,
    cells: ChangeList,
    deleted: Vec<(Vec<u8>, Vec<u8>, Revision)>,
}

impl Window {
    pub fn new(span: Span<'_>, reverse: bool, most: usize) -> Self {
        let (start, end) = (span.start.to_vec(), span.end.to_vec());
        Self {
            start,
            end,
            reverse,
            most,
            as_of: Revision(u64::MAX),
            passed_over: 0,
            cells: ChangeList::default(),
            deleted: Vec::new(),
        }
    }

    /// The stretch of which it holds every change. Adding a layer can shorten it, but not to nothing.
    pub fn span(&self) -> Span<'_> {
        Span { start: &self.start, end: &self.end }
    }

    /// The changes that it has looked at, whether or not they stand.
    pub fn len(&self) -> usize {
        self.cells.iter().count() + self.deleted.len() + self.passed_over
    }

    /// Adds a layer, unless its order still has to catch up: then this must be called again.
    pub fn add(&mut self, layer: &Layer) -> bool {
        let (start, end) = (self.start.clone(), self.end.clone());
        let span = Span { start: &start, end: &end };
        layer.is_empty() || layer.with_runs(span, self.reverse, |runs| self.add_sorted(layer, runs)).is_some()
    }

    /// Adds a layer that needs no lock, however many rounds of sorting that takes.
    pub fn add_whole(&mut self, layer: &Layer) -> Result<()> {
        while !self.add(layer) {
            Self::spend_round()?;
        }
        Ok(())
    }

    /// Counts the work of an `add` that did not succeed.
    pub fn spend_round() -> Result<()> {
        Haste::spend(LEAVES_LIKE_A_ROUND_OF_SORTING)
    }

    fn add_sorted(&mut self, layer: &Layer, mut runs: Vec<&[u32]>) {
        let reverse = self.reverse;
        let byte_limit = self.cells.bytes().len() + MAX_BYTES_PER_LAYER;
        for taken in 0.. {
            let fronts = runs.iter().enumerate().filter_map(|(run, slots)| {
                let slot = *if reverse { slots.last() } else { slots.first() }?;
                Some(((run, slot), layer.cell(slot)))
            });
            let next = if reverse {
                fronts.max_by_key(|(_, cell)| cell.key())
            } else {
                fronts.min_by_key(|(_, cell)| cell.key())
            };
            let Some(((run, slot), cell)) = next.filter(|(_, cell)| self.span().contains(cell.key())) else {
                break;
            };
            if taken == self.most || self.cells.bytes().len() > byte_limit {
                self.stop_before(Span { start: cell.key(), end: &successor(cell.key()) });
                break;
            }
            match layer.cell_as_of(slot, self.as_of) {
                Some(cell) => _ = self.cells.push(&cell.entry()),
                None => self.passed_over += 1,
            }
            let _ = if reverse { runs[run].split_off_last() } else { runs[run].split_off_first() };
        }
        self.add_ranges(layer.deleted());
    }

    pub fn add_spill(&mut self, pager: &Pager, spill: &Spill) -> Result<()> {
        let (start, end, mut left) = (self.start.clone(), self.end.clone(), self.most);
        let (reverse, mut last) = (self.reverse, Vec::new());
        spill.scan(pager, Span { start: &start, end: &end }, reverse, |cell| {
            if *last != *cell.key() {
                let Some(fewer) = left.checked_sub(1) else {
                    self.stop_before(Span { start: cell.key(), end: &successor(cell.key()) });
                    return false;
                };
                cell.key().clone_into(&mut last);
                left = fewer;
            }
            if cell.entry().revision <= self.as_of {
                self.cells.push(&cell.entry());
            } else {
                self.passed_over += 1;
            }
            true
        })?;
        self.add_ranges(&spill.deleted);
        Ok(())
    }

    fn add_ranges(&mut self, deleted: &Deleted) {
        let (span, reverse) = (Span { start: &self.start, end: &self.end }, self.reverse);
        let mut ranges = deleted.latest().overlapping(span);
        let mut ranges = std::iter::from_fn(|| if reverse { ranges.next_back() } else { ranges.next() });
        let owned = |(range, revision): (Span<'_>, _)| (range.start.to_vec(), range.end.to_vec(), revision);
        for (range, revision) in ranges.by_ref().take(self.most) {
            if revision <= self.as_of {
                self.deleted.push(owned((range, revision)));
            } else {
                self.passed_over += 1;
                self.deleted.extend(deleted.beneath(range.within(span), self.as_of).map(owned));
            }
        }
        if let Some((range, _)) = ranges.next() {
            self.stop_before(range);
        }
    }

    pub fn add_backlog(&mut self, pager: &Pager, version: &Version) -> Result<()> {
        if !version.has_backlog() {
            return Ok(());
        }
        let backlog = Tree { pager, root: &version.superblock.backlog };
        let (start, end, mut left) = (self.start.clone(), self.end.clone(), self.most);
        let reverse = self.reverse;
        let mut take = |cell: Cell<'_>| {
            let Some(fewer) = left.checked_sub(1) else {
                self.stop_before(Span { start: cell.key(), end: &successor(cell.key()) });
                return Ok(false);
            };
            self.cells.push(&cell.entry());
            left = fewer;
            Ok(true)
        };
        backlog.scan(Span { start: &start, end: &end }, reverse, &mut take).map(drop)
    }

    /// Its span, the deleted ranges, and the latest change of each key that is not in a later one of them, in the
    /// order of the scan.
    pub fn resolve(&mut self) -> (Span<'_>, SpanMap<Revision>, Vec<Entry<'_>>) {
        let mut deleted = SpanMap::default();
        self.deleted.sort_by_key(|(_, _, revision)| *revision);
        for (start, end, revision) in &self.deleted {
            deleted.insert(Span { start, end }.within(self.span()), *revision);
        }
        let stands = |entry: &Entry<'_>| {
            self.span().contains(entry.key)
                && deleted.at(entry.key).is_none_or(|(_, revision)| revision <= entry.revision)
        };
        let mut entries: Vec<_> = self.cells.iter().map(|cell| cell.entry()).filter(stands).collect();
        entries.sort_by(|left, right| left.key.cmp(right.key).then(right.revision.cmp(&left.revision)));
        entries.dedup_by_key(|entry| entry.key);
        if self.reverse {
            entries.reverse();
        }
        (self.span(), deleted, entries)
    }

    fn stop_before(&mut self, left_out: Span<'_>) {
        if self.reverse {
            left_out.end.clone_into(&mut self.start);
        } else {
            left_out.start.clone_into(&mut self.end);
        }
    }
}
