//! How many pages a merge can add to a tree, whatever its keys look like.
//!
//! No bound takes credit for what a merge frees. So each holds after every step, in whatever order the changes
//! come, and not only at the end.
//!
//! **Leaves.** A put splits a leaf in three at worst, or in two if it is at most half a page. Refilling
//! neighbours together never takes more pages than they took apart. With many puts, count bytes instead: a page is
//! closed only when the next cell does not fit, and each run of rewritten leaves ends in one part-filled page.
//!
//! **Branches.** In any style, the pages that a split makes have `least_children` each, apart from the last of
//! a level. Every node is a child once, which bounds all the splits there can be. In the local style a branch
//! gains a cell only when a child splits, and no cell grows. A cell is under half a page, so each new leaf
//! adds one page a level at most. Deletes split no leaf, so in that style they add nothing at all.
//!
//! **Pinned pages** are not freed when they are replaced. A change replaces its leaf and perhaps the next, and
//! the branches above them.

use super::footprint::TreeFootprint;
use crate::format::{Reference, Root};
use crate::storage::pages::SLOT_BYTES;
use crate::storage::tree::{PACKED_RUN_LEAVES, Style};

/// The most pages that a tree gains.
#[derive(Clone, Copy, Debug, Default)]
pub struct Growth {
    pub leaves: u64,
    pub branches: u64,
    /// Extents, and copies of pinned pages.
    pub other: u64,
}

impl Growth {
    #[inline]
    pub fn pages(self) -> u64 {
        self.leaves + self.branches + self.other
    }
}

/// A tree that changes are to be merged into.
#[derive(Clone, Copy)]
pub struct Bound<'a> {
    pub root: &'a Root,
    pub style: Style,
    pub is_pinned: bool,
    pub page_capacity: u64,
}

impl Bound<'_> {
    #[inline]
    pub fn growth(self, footprint: &TreeFootprint) -> Growth {
        if footprint.changes == 0 {
            return Growth::default();
        }
        let Root { level, leaves, branches, .. } = *self.root;
        let replaced = match self.is_pinned {
            true => {
                leaves.min(2 * footprint.changes) + branches.min(2 * footprint.changes * u64::from(level))
            }
            false => 0,
        };
        let leaves = self.leaves(footprint);
        Growth {
            leaves,
            branches: self.branches(leaves, footprint),
            other: footprint.extent_pages + replaced,
        }
    }

    #[inline]
    fn leaves(self, footprint: &TreeFootprint) -> u64 {
        let (old, capacity) = (self.root.leaves, self.page_capacity);
        let is_small = u64::from(footprint.largest_cell) + SLOT_BYTES as u64 <= capacity / 2;
        let splits = if is_small { footprint.puts } else { 2 * footprint.puts };
        // Two pages in a row hold more than one could, however large the cells.
        let cell = u64::from(self.root.largest_cell.max(footprint.largest_cell)) + SLOT_BYTES as u64;
        let filled = capacity.saturating_sub(cell).max(capacity / 2);
        let leaves_per_run = match self.style {
            Style::Local => 1,
            Style::Packed if !self.is_pinned => PACKED_RUN_LEAVES,
            // A run of one leaf is followed by a leaf that stays.
            Style::Packed | Style::Loose => 2,
        };
        // Settling the backlog also ends a run with each batch, which has three pages of changes or more.
        let runs = old / leaves_per_run + footprint.cell_bytes / (3 * capacity) + 1;
        splits.min((old * capacity + footprint.cell_bytes) / filled - old + runs + 2)
    }

    /// The most branches that come with `new_leaves`.
    #[inline]
    pub fn branches(self, new_leaves: u64, footprint: &TreeFootprint) -> u64 {
        let Root { level, leaves, branches, longest_key, .. } = *self.root;
        let child =
            u64::from(longest_key.max(footprint.longest_key)) + (2 + Reference::BYTES + SLOT_BYTES) as u64;
        let least_children = self.page_capacity.saturating_sub(child).div_ceil(2 * child).max(2);
        let levels = u64::from(level) + 1;
        let all_splits = (leaves + branches + new_leaves) / (least_children - 1) + levels + 1;
        if self.style == Style::Local { all_splits.min(new_leaves * levels) } else { all_splits }
    }
}
