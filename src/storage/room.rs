//! The reckoning that lets a commit be accepted only if its checkpoint is sure to fit.
//!
//! A checkpoint works in steps, and each reuses the pages that the one before replaced. So what must be
//! set aside is a fixed reserve to work in, and a bound on how much the trees can grow. Only while
//! snapshots or readers keep replaced pages alive do those count too. While there is a backlog, the room
//! for settling all of it is always kept, so a store that fills up can do without it.
//!
//! Commits are reckoned to be packed into the data tree, which takes the least space. A checkpoint that has
//! room to spare sets more aside instead, and writes less.

use std::sync::Arc;

use super::demand::{Demand, TreeDemand};
use super::page::HEADER_BYTES;
use super::tree::{PACKED_RUN_LEAVES, SLOT_BYTES};
use super::version::{Version, free_pages};
use crate::format::{Generation, Reference, RegionKind, Root};

/// What a step of a checkpoint may write however short space is. The reserve covers it.
pub const MIN_STEP_PAGES: u64 = 12;

/// What a checkpoint works in, given the height of the tree and the bitmap's pages that must go in data.
pub fn reserve_pages(level: u8, spilled_bitmap: u64) -> u64 {
    2 * (32 + 6 * u64::from(level) + spilled_bitmap)
}

/// The space that commits can count on.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// Pages of the data and reserved regions, and of the metadata region, that nothing holds.
    free: u64,
    metadata_free: u64,
    /// What a checkpoint works in. Half of it is enough, so changes to expiry may use the other half.
    pub reserve: u64,
    /// The newest generation that a snapshot or a long reader holds.
    pub pinned: Option<Generation>,
    /// A snapshot or a long reader is about to hold the tree that is now being made.
    pub pinning: bool,
    /// The data tree's leaves are not to be packed.
    pub is_loose: bool,
    /// Long readers, when it was measured.
    pub readers: usize,
    /// Rises whenever it is measured anew.
    pub edition: u64,
    trees: [Root; 2],
    backlog: Option<Backlog>,
    page_capacity: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Backlog {
    root: Root,
    /// What its changes will ask of the data tree.
    owed: TreeDemand,
}

impl Room {
    pub fn measure(version: &Version, long_readers: &[Arc<Version>]) -> Self {
        let superblock = &version.superblock;
        let mut earlier =
            long_readers.iter().filter(|held| held.generation() != version.generation()).peekable();
        let free = match earlier.peek() {
            None => version.free_pages,
            Some(_) => {
                let mut taken = version.bitmap.used.clone();
                earlier.for_each(|held| taken.insert_all(&held.bitmap.used));
                free_pages(superblock, &taken)
            }
        };
        let free = |kind: RegionKind| free[kind as usize];
        let snapshots = version.snapshots.iter().map(|(_, record)| record.generation);
        let spilled_bitmap = version.bitmap.most_pages().saturating_sub(free(RegionKind::Bitmap));
        let page_capacity = (superblock.header.page_size - HEADER_BYTES) as u64;
        let root = superblock.backlog;
        Self {
            free: free(RegionKind::Data) + free(RegionKind::Reserved),
            metadata_free: free(RegionKind::Metadata),
            reserve: reserve_pages(superblock.data.level.max(root.level), spilled_bitmap),
            pinned: snapshots.chain(long_readers.iter().map(|held| held.generation())).max(),
            pinning: false,
            is_loose: false,
            readers: long_readers.len(),
            edition: 0,
            trees: [superblock.data, superblock.metadata],
            backlog: root.top.map(|_| Backlog { root, owed: TreeDemand::of_backlog(&root, page_capacity) }),
            page_capacity,
        }
    }

    /// Free pages beyond the reserve.
    #[inline]
    pub fn spare(&self) -> u64 {
        self.free.saturating_sub(if planted!(ReserveGivenAway) { 0 } else { self.reserve })
    }

    /// Free pages beyond the half of the reserve that is never given away.
    pub fn spare_at_a_pinch(&self) -> u64 {
        self.free.saturating_sub(self.reserve / 2)
    }

    /// What of `pages` the metadata region cannot take.
    #[inline]
    pub fn spilled(&self, metadata_pages: u64) -> u64 {
        metadata_pages.saturating_sub(self.metadata_free)
    }

    /// Whether changes now go by way of the backlog.
    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some()
    }

    /// The most pages of data that merging `demand` and settling all can take, and of that, the most for
    /// metadata.
    #[inline]
    pub fn need(&self, demand: &Demand) -> (u64, u64) {
        let [data, metadata] = &demand.0;
        let growth = |root, demand: &_, packs| self.growth(root, demand, packs).iter().sum::<u64>();
        let for_data = match &self.backlog {
            None => growth(&self.trees[0], data, self.packs()),
            Some(backlog) => {
                // Settling replaces pages of the backlog that no change falls in.
                let replaced = if self.is_pinned() { backlog.root.leaves + backlog.root.branches } else { 0 };
                growth(&backlog.root, &data.deferred(), false)
                    + growth(&self.trees[0], &backlog.owed.plus(data), self.packs())
                    + replaced
            }
        };
        let spilled = self.spilled(growth(&self.trees[1], metadata, false));
        (for_data + spilled, spilled)
    }

    /// A step of a checkpoint ends only between leaves. This is what it writes if all of `demand` falls in one.
    pub fn overshoot(&self, demand: &Demand) -> u64 {
        let in_one_leaf = |tree: &TreeDemand| {
            let cells = if self.has_backlog() { tree.deferred() } else { *tree };
            4 * cells.cell_bytes / self.page_capacity + tree.extent_pages
        };
        self.need(demand).0.min(demand.0.iter().map(in_one_leaf).sum())
    }

    /// Sets aside what `demand` can take if it goes straight to the trees.
    pub fn promise(&mut self, demand: &Demand) {
        self.trees[0] = self.set_aside(self.trees[0], &demand.0[0], self.packs());
        self.promise_metadata(&demand.0[1]);
    }

    /// Sets aside what `demand` can take if users' keys go to the backlog.
    pub fn promise_backlog(&mut self, demand: &Demand) {
        let (Backlog { root, owed }, data) = (self.backlog.unwrap_or_default(), demand.0[0]);
        let deferred = TreeDemand { extent_pages: data.extent_pages, ..data.deferred() };
        let root = self.set_aside(root, &deferred, false);
        self.backlog = Some(Backlog { root, owed: owed.plus(&TreeDemand { extent_pages: 0, ..data }) });
        self.promise_metadata(&demand.0[1]);
    }

    /// Sets aside what settling all of the backlog can take. Commits are still reckoned to go through it,
    /// as they will if a crash comes first.
    pub fn promise_settling(&mut self) {
        let Backlog { root, owed } = self.backlog.unwrap_or_default();
        self.trees[0] = self.set_aside(self.trees[0], &owed, self.packs());
        self.backlog = Some(Backlog { root, owed: TreeDemand::default() });
    }

    /// Sets aside what a step of settling can take, which writes at most `pages`.
    pub fn promise_step(&mut self, pages: u64, is_loose: bool) {
        let pages = pages.min(Self { is_loose, ..*self }.need(&Demand::default()).0);
        self.free = self.free.saturating_sub(pages);
        self.trees[0].leaves += pages;
    }

    fn promise_metadata(&mut self, demand: &TreeDemand) {
        let (pages, free) = (self.growth(&self.trees[1], demand, false).iter().sum(), self.free);
        self.trees[1] = self.set_aside(self.trees[1], demand, false);
        self.free = free.saturating_sub(self.spilled(pages));
        self.metadata_free = self.metadata_free.saturating_sub(pages);
    }

    /// Takes what a tree can gain off the free pages, and returns the most that the tree can become.
    fn set_aside(&mut self, root: Root, demand: &TreeDemand, packs: bool) -> Root {
        let [leaves, branches, other] = self.growth(&root, demand, packs);
        self.free = self.free.saturating_sub(leaves + branches + other);
        Root {
            leaves: root.leaves + leaves,
            branches: root.branches + branches,
            level: root.level + u8::from(branches > 0),
            largest_cell: root.largest_cell.max(demand.largest_cell),
            longest_key: root.longest_key.max(demand.longest_key),
            ..root
        }
    }

    #[inline]
    pub fn is_pinned(&self) -> bool {
        self.pinned.is_some() || self.pinning
    }

    /// Packing rewrites unchanged leaves, which frees nothing if they are pinned.
    #[inline]
    pub fn packs(&self) -> bool {
        !self.is_loose && !self.is_pinned()
    }

    /// Whether `demand` would take at most half of the spare pages, even if it were not packed.
    pub fn is_ample_for(&self, demand: &Demand) -> bool {
        self.loose_need(demand) <= self.spare() / 2
    }

    pub fn gains_by_packing(&self, demand: &Demand) -> bool {
        self.need(demand).0 < self.loose_need(demand)
    }

    fn loose_need(&self, demand: &Demand) -> u64 {
        Self { is_loose: true, ..*self }.need(demand).0
    }

    /// Whether `second` is sure to fit if `first` has a checkpoint of its own.
    pub fn fits_in_turn(mut self, first: &Demand, second: &Demand) -> bool {
        match self.has_backlog() {
            true => self.promise_backlog(first),
            false => self.promise(first),
        }
        self.need(second).0 <= self.spare()
    }

    /// Bounds on the pages gained by leaves, by branches, and otherwise.
    #[inline]
    fn growth(&self, root: &Root, demand: &TreeDemand, packs: bool) -> [u64; 3] {
        let levels = u64::from(root.level);
        // A change replaces its page, and perhaps a neighbour, at every level.
        let replaced = if self.is_pinned() {
            root.leaves.min(2 * demand.changes) + root.branches.min(2 * demand.changes * levels)
        } else {
            0
        };
        if demand.puts == 0 {
            return [0, 0, replaced];
        }
        // One put splits a leaf in three at worst, or in two if it fits beside the smaller part.
        let is_small = u64::from(demand.largest_cell) + SLOT_BYTES as u64 <= self.page_capacity / 2;
        let splits = if is_small { demand.puts } else { 2 * demand.puts };
        // With many, count bytes instead: a page is closed only when the next cell does not fit, and two
        // in a row hold more than one could.
        let cell = u64::from(root.largest_cell.max(demand.largest_cell)) + SLOT_BYTES as u64;
        let filled = self.page_capacity.saturating_sub(cell).max(self.page_capacity / 2);
        let repacked = (root.leaves * self.page_capacity + demand.cell_bytes) / filled;
        // Each run of changed leaves ends in a part-filled page, and runs have an unchanged leaf between them.
        let mut runs = root.leaves.div_ceil(2);
        if packs {
            // Settling also ends a run with each batch, which has three pages of changes or more.
            runs =
                runs.min(root.leaves / PACKED_RUN_LEAVES + demand.cell_bytes / (3 * self.page_capacity) + 1);
        }
        let leaves = splits.min(repacked - root.leaves + runs + 2);

        let child =
            u64::from(root.longest_key.max(demand.longest_key)) + (2 + Reference::BYTES + SLOT_BYTES) as u64;
        let fanout = (self.page_capacity / child).max(3);
        let branches =
            (2 * leaves * (levels + 1)).min(root.branches * 3 / 2 + 2 * leaves / (fanout - 1) + levels + 2);
        [leaves, branches, demand.extent_pages + replaced]
    }
}
