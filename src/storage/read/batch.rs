//! Many keys of the live data, read at one moment. It takes no lock on them, and overlaps their lookups.

use std::ops::Range;

use smallvec::SmallVec;

use super::Contents;
use crate::model::{RecordRef, Result, Revision};
use crate::storage::base::Base;
use crate::storage::pending::Found;
use crate::storage::record::{Cell, Entry};
use crate::storage::tree::Tree;
use crate::storage::writer::Ticket;

/// It ends early once this much has been copied from the pending changes, for which commits wait.
const MAX_PENDING_BYTES: usize = 64 << 10;
const TYPICAL_CELL_BYTES: usize = 192;

pub struct Batch<'a> {
    base: &'a Base,
    findings: SmallVec<[Finding; 4]>,
    cells: SmallVec<[u8; 256]>,
    floor: Revision,
    now_ms: u64,
    /// The last revision at that moment.
    pub as_of: Revision,
}

#[derive(Clone, Default)]
struct Finding {
    /// In `cells`. It is empty for a key that is deleted, and `None` for one that has not been found.
    cell: Option<Range<usize>>,
    /// Of a pending change, which may not be on disk yet.
    revision: Revision,
}

impl<'a> Batch<'a> {
    pub const MAX_KEYS: usize = 128;

    /// The keys must be valid ones of users.
    #[inline]
    pub fn read(base: &'a Base, contents: &Contents, keys: &[&[u8]]) -> Result<Self> {
        base.pager.device().check_readable()?;
        let (findings, cells) =
            (SmallVec::with_capacity(keys.len()), SmallVec::with_capacity(keys.len() * TYPICAL_CELL_BYTES));
        let stack = contents.stack();
        let (version, as_of) = (stack.version.clone(), stack.last_revision);
        let mut batch =
            Self { base, findings, cells, floor: version.superblock.revision_floor, now_ms: 0, as_of };
        for key in keys {
            let finding = match stack.get(key) {
                None => Finding::default(),
                Some(Found::Deleted(revision)) => Finding { cell: Some(0..0), revision },
                Some(Found::Record(cell))
                    if batch.cells.len() + cell.cell().bytes().len() > MAX_PENDING_BYTES =>
                {
                    break;
                }
                Some(Found::Record(cell)) => {
                    Finding { cell: Some(batch.keep(cell.cell())), revision: cell.cell().entry().revision }
                }
            };
            batch.findings.push(finding);
        }
        drop(stack);
        // Afterwards, so that no commit that it shows has seen a key expire which is live here.
        batch.now_ms = base.time.now_ms();
        let roots = [&version.superblock.backlog, &version.superblock.data];
        for root in roots.into_iter().filter(|root| root.top.is_some()) {
            let missing: SmallVec<[bool; 128]> = batch.findings.iter().map(|it| it.cell.is_none()).collect();
            let wanted =
                keys.iter().copied().enumerate().zip(missing).filter_map(|(key, is)| is.then_some(key));
            Tree { pager: &base.pager, root }.get_many(wanted, |index, cell| {
                batch.findings[index].cell =
                    Some(if cell.kind().is_deletion() { 0..0 } else { batch.keep(cell) });
            })?;
        }
        Ok(batch)
    }

    /// What the key at `index` holds, and the ticket for showing that. `None` if that takes a transaction: the value
    /// is large or damaged, or the key has expired, and a writer that saw it live may be about to give it more time.
    #[inline]
    pub fn get(&self, index: usize) -> Option<(Option<RecordRef<'_>>, Ticket)> {
        let Finding { cell, revision } = self.findings.get(index)?;
        let ticket =
            if planted!(UnsyncedReadAsDurable) { Ticket::default() } else { Ticket::of_revision(*revision) };
        let Some(cell) = cell.clone().filter(|cell| !cell.is_empty()) else { return Some((None, ticket)) };
        let entry = Cell::trusted(&self.cells[cell]).entry();
        if entry.kind.is_large() || entry.is_expired(self.now_ms) {
            return None;
        }
        let record = Entry { revision: entry.revision.max(self.floor), ..entry }.record(entry.body).ok()?;
        Some((Some(self.base.time.unix_record(record)), ticket))
    }

    #[inline]
    fn keep(&mut self, cell: Cell<'_>) -> Range<usize> {
        self.cells.extend_from_slice(cell.bytes());
        self.cells.len() - cell.bytes().len()..self.cells.len()
    }
}
