//! What pending changes add up to, as far as the space that they will take goes.

use crate::format::{Header, Root};
use crate::storage::pages::SLOT_BYTES;
use crate::storage::read::SpillSize;
use crate::storage::record::{Entry, MAX_LIST_BYTES, Span, most_extent_pages};

/// What changes to one tree add up to.
#[derive(Clone, Copy, Debug, Default)]
pub struct TreeFootprint {
    pub changes: u64,
    pub puts: u64,
    pub cell_bytes: u64,
    /// What deletions would take in the backlog.
    pub deletion_bytes: u64,
    pub extent_pages: u64,
    /// Of the puts. A deletion adds no cell to the data tree, so it must not raise the bound on those beside it.
    pub largest_cell: u32,
    pub longest_key: u32,
    pub longest_deleted_key: u32,
}

impl TreeFootprint {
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
            largest_cell: self.largest_cell.max(self.longest_deleted_key + Entry::MAX_OVERHEAD as u32),
            longest_key: self.longest_key.max(self.longest_deleted_key),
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
            longest_deleted_key: self.longest_deleted_key.max(other.longest_deleted_key),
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

#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
    pub(super) data: TreeFootprint,
    pub(super) metadata: TreeFootprint,
}

impl Footprint {
    #[inline]
    pub fn add_entry(&mut self, entry: &Entry<'_>, header: &Header) {
        let tree = if Span::is_system(entry.key) { &mut self.metadata } else { &mut self.data };
        let mut size = entry.size();
        if entry.kind.is_deletion() {
            size -= entry.body.len();
            // A range has two edges.
            tree.changes += 2;
            tree.deletion_bytes += (size + SLOT_BYTES) as u64;
            tree.longest_deleted_key = tree.longest_deleted_key.max(entry.key.len() as u32);
        } else {
            if entry.body.len() > header.inline_threshold {
                tree.extent_pages += most_extent_pages(entry.body.len(), header.page_size);
                size = size - entry.body.len() + MAX_LIST_BYTES;
            }
            tree.changes += 1;
            tree.puts += 1;
            tree.cell_bytes += (size + SLOT_BYTES) as u64;
            tree.largest_cell = tree.largest_cell.max(size as u32);
            tree.longest_key = tree.longest_key.max(entry.key.len() as u32);
        }
    }

    #[inline]
    pub fn plus(self, other: &Self) -> Self {
        Self { data: self.data.plus(&other.data), metadata: self.metadata.plus(&other.metadata) }
    }

    /// At least what remains without `part`.
    pub fn minus(self, part: &Self) -> Self {
        Self { data: self.data.minus(&part.data), metadata: self.metadata.minus(&part.metadata) }
    }

    /// The most that it takes to spill these changes for a view.
    pub fn spill_size(&self, page_size: usize) -> SpillSize {
        let TreeFootprint { cell_bytes, longest_key, .. } = self.data.deferred();
        SpillSize::of(cell_bytes, self.data.extent_pages, longest_key as usize, page_size)
    }

    /// Whether the data tree is likely to shrink.
    pub fn mostly_deletes(&self) -> bool {
        self.data.changes > 2 * self.data.puts
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.data.changes + self.metadata.changes == 0
    }

    pub fn has_deletes(&self) -> bool {
        self.data.changes > self.data.puts
    }

    pub fn adds_data(&self) -> bool {
        self.data.puts > 0
    }
}
