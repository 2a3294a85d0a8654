//! What pending changes add up to, as far as the space that they will take goes.

use super::cell::Entry;
use super::extent::{ExtentList, MAX_LIST_BYTES};
use super::span::Span;
use super::tree::SLOT_BYTES;
use crate::format::{Header, Root};

/// What changes to one tree add up to.
#[derive(Clone, Copy, Debug, Default)]
pub struct TreeDemand {
    pub changes: u64,
    pub puts: u64,
    pub cell_bytes: u64,
    /// What deletions would take in the backlog.
    pub deletion_bytes: u64,
    pub extent_pages: u64,
    pub largest_cell: u32,
    pub longest_key: u32,
}

impl TreeDemand {
    /// At least what settling all of a backlog asks of the data tree.
    pub fn of_backlog(backlog: &Root, page_capacity: u64) -> Self {
        Self {
            changes: backlog.keys(),
            puts: backlog.keys(),
            cell_bytes: backlog.leaves * page_capacity,
            largest_cell: backlog.largest_cell,
            longest_key: backlog.longest_key,
            ..Self::default()
        }
    }

    /// What the same changes ask of the backlog, apart from their extents.
    #[inline]
    pub fn deferred(self) -> Self {
        Self {
            puts: self.changes,
            cell_bytes: self.cell_bytes + self.deletion_bytes,
            extent_pages: 0,
            ..self
        }
    }

    #[inline]
    pub fn plus(self, other: &Self) -> Self {
        Self {
            changes: self.changes + other.changes,
            puts: self.puts + other.puts,
            cell_bytes: self.cell_bytes + other.cell_bytes,
            deletion_bytes: self.deletion_bytes + other.deletion_bytes,
            extent_pages: self.extent_pages + other.extent_pages,
            largest_cell: self.largest_cell.max(other.largest_cell),
            longest_key: self.longest_key.max(other.longest_key),
        }
    }

    fn minus(self, part: &Self) -> Self {
        Self {
            changes: self.changes.saturating_sub(part.changes),
            puts: self.puts.saturating_sub(part.puts),
            cell_bytes: self.cell_bytes.saturating_sub(part.cell_bytes),
            deletion_bytes: self.deletion_bytes.saturating_sub(part.deletion_bytes),
            extent_pages: self.extent_pages.saturating_sub(part.extent_pages),
            ..self
        }
    }
}

/// For the data tree, and for the metadata tree.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand(pub [TreeDemand; 2]);

impl Demand {
    #[inline]
    pub fn add_entry(&mut self, entry: &Entry<'_>, header: &Header) {
        let tree = &mut self.0[usize::from(Span::is_system(entry.key))];
        let mut size = entry.size();
        if entry.kind.is_deletion() {
            size -= entry.body.len();
            // A range has two edges.
            tree.changes += 2;
            tree.deletion_bytes += (size + SLOT_BYTES) as u64;
        } else {
            if entry.body.len() > header.inline_threshold {
                tree.extent_pages += ExtentList::most_pages(entry.body.len(), header.page_size);
                size = size - entry.body.len() + MAX_LIST_BYTES;
            }
            tree.changes += 1;
            tree.puts += 1;
            tree.cell_bytes += (size + SLOT_BYTES) as u64;
        }
        tree.largest_cell = tree.largest_cell.max(size as u32);
        tree.longest_key = tree.longest_key.max(entry.key.len() as u32);
    }

    #[inline]
    pub fn plus(self, other: &Self) -> Self {
        Self([0, 1].map(|tree| self.0[tree].plus(&other.0[tree])))
    }

    /// At least what remains without `part`.
    pub fn minus(self, part: &Self) -> Self {
        Self([0, 1].map(|tree| self.0[tree].minus(&part.0[tree])))
    }

    pub fn adds_data(&self) -> bool {
        self.0[0].puts > 0
    }
}
