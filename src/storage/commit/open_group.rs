//! The commits that the next sync will make durable, and their place in the log.

use crate::model::Revision;
use crate::storage::log::pages_for;
use crate::storage::record::{Cell, ChangeList, Entry};
use crate::storage::writer::ClosedGroup;

pub struct OpenGroup {
    changes: ChangeList,
    transactions: u64,
    holds_buffered: bool,
    /// Where in the log it will be written.
    position: u64,
    last_revision: Revision,
    page_size: usize,
    /// What each group takes besides its changes and the usual framing.
    stamp_bytes: usize,
}

impl OpenGroup {
    pub fn new(position: u64, last_revision: Revision, page_size: usize, stamp_bytes: usize) -> Self {
        Self {
            changes: ChangeList::default(),
            transactions: 0,
            holds_buffered: false,
            position,
            last_revision,
            page_size,
            stamp_bytes,
        }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.changes.bytes().len()
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn last_revision(&self) -> Revision {
        self.last_revision
    }

    /// Where it would end with `more` bytes of changes.
    #[inline]
    pub fn end_with(&self, more: usize) -> u64 {
        self.position + pages_for(self.bytes() + more + self.stamp_bytes, self.page_size)
    }

    /// Adds one transaction. Returns its revision, and its cells.
    #[inline]
    pub fn push(&mut self, entries: &[Entry<'_>]) -> (Revision, impl Iterator<Item = Cell<'_>>) {
        let (start, revision) = (self.bytes(), Revision(self.last_revision.0 + 1));
        for entry in entries {
            self.changes.push(&Entry { revision, ..*entry });
        }
        (self.last_revision, self.transactions) = (revision, self.transactions + 1);
        (revision, self.changes.iter_from(start))
    }

    /// Notes a buffered commit. Returns whether it is the first.
    #[inline]
    pub fn note_buffered(&mut self) -> bool {
        !std::mem::replace(&mut self.holds_buffered, true)
    }

    /// Begins the next group, in the memory of `spare`.
    pub fn close(&mut self, spare: ChangeList) -> ClosedGroup {
        let next = Self {
            changes: spare,
            ..Self::new(self.end_with(0), self.last_revision, self.page_size, self.stamp_bytes)
        };
        let Self { changes, transactions, position, last_revision, .. } = std::mem::replace(self, next);
        ClosedGroup { changes, transactions, pages: self.position - position, revision: last_revision }
    }

    /// Goes on from a later place or revision: behind a group that is replayed, or after a jump in revisions.
    pub fn skip_to(&mut self, position: u64, revision: Revision) {
        (self.position, self.last_revision) = (self.position.max(position), self.last_revision.max(revision));
    }
}
