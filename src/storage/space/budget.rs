//! The free pages, held against what changes may need.
//!
//! A checkpoint works in steps, and each reuses the pages that the one before replaced. So what must be
//! set aside is a fixed reserve to work in, and a bound on how much the trees can grow. While there is a backlog,
//! the room for settling all of it is always kept, so a store that fills up can do without it.
//!
//! Commits are reckoned in the style that takes the least space. A checkpoint that has room to spare sets more
//! aside instead, and writes less.
//!
//! Opening a view changes nothing here, since a checkpoint that merges nothing later than the view pins nothing for it.
//! The first commit after it does, so from then on all the pending changes are reckoned as if every page were pinned,
//! and the view's spill is added. If that does not fit, the commit waits for a checkpoint.
//!
//! A crash must not change the reckoning. Once a checkpoint has taken a step, the superblock says where it cut the
//! log and in what style it merges, and the replay keeps to both. Until then a replay would merge the frozen changes
//! and the later ones as one, so commits are accepted only if that fits too.

use std::sync::Arc;

use super::bound::{Bound, Growth};
use super::footprint::{Footprint, TreeFootprint};
use crate::format::{Generation, RegionKind, Root};
use crate::storage::pages::page::HEADER_BYTES;
use crate::storage::tree::Style;
use crate::storage::version::Version;

/// What a step of a checkpoint may write however short space is. The reserve covers it.
pub const MIN_STEP_PAGES: u64 = 12;
/// The part of the reserve that only the retry tokens of deletes may borrow.
const PAGES_FOR_TOKENS: u64 = 8;

/// What a checkpoint works in, given the height of the tree and the bitmap's pages that must go in data. The
/// local style needs under half of it: a step, and three pages a level for the paths to its ends.
pub fn reserve_pages(level: u8, spilled_bitmap: u64) -> u64 {
    2 * (32 + 6 * u64::from(level) + spilled_bitmap)
}

#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// Pages of the data and reserved regions, and of the metadata region, that nothing holds.
    free: u64,
    metadata_free: u64,
    reserve: u64,
    /// Set aside for the running checkpoint. It may be more than there is.
    promised: u64,
    /// The newest generation that a snapshot or a view holds.
    pinned: Option<Generation>,
    /// A snapshot or a view is about to hold the tree that is now being made.
    expects_pin: bool,
    /// The pages for the spill of the floating views, if there are any.
    floating: Option<u64>,
    generation: Generation,
    pins: usize,
    /// Rises whenever it is measured anew.
    edition: u64,
    /// The most that the trees can be once all that was promised has been taken.
    data: Root,
    metadata: Root,
    backlog: Option<Backlog>,
    page_capacity: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Backlog {
    root: Root,
    /// What its changes will ask of the data tree.
    owed: TreeFootprint,
}

/// Pages of the data and reserved regions.
#[derive(Clone, Copy)]
pub struct Need {
    pub pages: u64,
    /// Of those, what the metadata region cannot take.
    pub for_metadata: u64,
}

impl Budget {
    /// `viewed` has the version of each pin.
    pub fn measure(version: &Version, viewed: &[Arc<Version>]) -> Self {
        let (superblock, free) = (&version.superblock, version.free_pages_beside(viewed));
        let free = |kind: RegionKind| free[kind as usize];
        let snapshots = version.snapshots.iter().map(|(_, record)| record.generation);
        let spilled_bitmap = version.bitmap.most_pages().saturating_sub(free(RegionKind::Bitmap));
        let (root, page_capacity) = (superblock.backlog, (superblock.header.page_size - HEADER_BYTES) as u64);
        Self {
            free: free(RegionKind::Data) + free(RegionKind::Reserved),
            metadata_free: free(RegionKind::Metadata),
            reserve: reserve_pages(superblock.data.level.max(root.level), spilled_bitmap),
            promised: 0,
            pinned: snapshots.chain(viewed.iter().map(|held| held.generation())).max(),
            expects_pin: false,
            floating: None,
            generation: version.generation(),
            pins: viewed.len(),
            edition: 0,
            data: superblock.data,
            metadata: superblock.metadata,
            backlog: root
                .top
                .map(|_| Backlog { root, owed: TreeFootprint::of_backlog(&root, page_capacity) }),
            page_capacity,
        }
    }

    /// Takes a new measure, with which all promises end.
    pub fn renew(&mut self, measured: Self) {
        *self = Self {
            expects_pin: self.expects_pin,
            floating: self.floating,
            edition: self.edition + 1,
            ..measured
        };
    }

    pub fn expect_pin(&mut self, expects_pin: bool) {
        self.expects_pin = expects_pin;
    }

    /// As `expect_pin`, unless the `accepted` commits leave no room for that.
    pub fn try_expect_pin(&mut self, accepted: &Footprint) -> bool {
        self.expects_pin = Self { expects_pin: true, ..*self }.covers(accepted);
        self.expects_pin
    }

    /// Says whether views are floating, and how many pages their spill would take.
    #[inline]
    pub fn set_floating(&mut self, spill_pages: Option<u64>) {
        let spill_pages = spill_pages.filter(|_| !planted!(ViewsNotReckoned));
        self.edition += u64::from(self.floating.is_some() != spill_pages.is_some());
        self.floating = spill_pages;
    }

    /// For a checkpoint that anchors views to the version of that generation.
    pub fn promise_anchor(&mut self, generation: Generation, spill_pages: u64) {
        (self.pinned, self.promised) = (Some(generation), self.promised + spill_pages);
    }

    pub fn edition(&self) -> u64 {
        self.edition
    }

    pub fn reserve(&self) -> u64 {
        self.reserve
    }

    pub fn pins(&self) -> usize {
        self.pins
    }

    pub fn pinned(&self) -> Option<Generation> {
        self.floating.map(|_| self.generation).max(self.pinned)
    }

    #[inline]
    pub fn is_pinned(&self) -> bool {
        self.pinned.is_some() || self.expects_pin || self.floating.is_some()
    }

    /// Whether changes now go by way of the backlog.
    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some()
    }

    /// Free pages beyond the reserve and the promises.
    #[inline]
    pub fn spare(&self) -> u64 {
        self.beyond_reserve().saturating_sub(self.promised)
    }

    /// As `spare`, with the half of the reserve that can be lent.
    pub fn spare_with_loan(&self) -> u64 {
        self.free.saturating_sub(self.reserve / 2 + self.promised)
    }

    /// As `spare`, with all but the least that a step in the local style works in.
    pub fn spare_at_most(&self) -> u64 {
        (self.free + PAGES_FOR_TOKENS).saturating_sub(self.reserve / 2 + self.promised)
    }

    /// Whether there is room for all that was promised, and for `footprint` after it.
    pub fn covers(&self, footprint: &Footprint) -> bool {
        self.promised + self.need(footprint).pages <= self.beyond_reserve()
    }

    /// Whether there is room for all that was promised, and for settling the backlog in `style` after it.
    pub fn covers_settling(&self, style: Style) -> bool {
        self.promised + self.data_need(&Footprint::default(), style) <= self.beyond_reserve()
    }

    /// The most that merging `footprint`, and settling all of the backlog, can take.
    #[inline]
    pub fn need(&self, footprint: &Footprint) -> Need {
        let for_metadata =
            self.spilled(self.growth(&self.metadata, &footprint.metadata, Style::Local).pages());
        let local = self.data_need(footprint, Style::Local);
        // The second bound is not worth its time while space is plentiful.
        let least = if local <= self.spare() / 4 {
            local
        } else {
            local.min(self.data_need(footprint, Style::Packed))
        };
        Need { pages: least + for_metadata + self.floating.unwrap_or(0), for_metadata }
    }

    /// What settling the backlog can take.
    #[inline]
    pub fn owed(&self) -> u64 {
        if self.has_backlog() { self.need(&Footprint::default()).pages } else { 0 }
    }

    /// Loose if `may_be_loose` and that takes at most half of the spare pages, and otherwise the style that
    /// needs least.
    pub fn style_for(&self, footprint: &Footprint, may_be_loose: bool) -> Style {
        let need = |style| self.data_need(footprint, style);
        if may_be_loose && need(Style::Loose) + self.need(footprint).for_metadata <= self.spare() / 2 {
            return Style::Loose;
        }
        if need(Style::Packed) < need(Style::Local) { Style::Packed } else { Style::Local }
    }

    /// A step of a checkpoint ends only between leaves. This is what it writes if all of `footprint` falls in one.
    pub fn overshoot(&self, footprint: &Footprint) -> u64 {
        let in_one_leaf = |tree: TreeFootprint| {
            let cells = if self.has_backlog() { tree.deferred() } else { tree };
            4 * cells.cell_bytes / self.page_capacity + tree.extent_pages
        };
        self.need(footprint).pages.min(in_one_leaf(footprint.data) + in_one_leaf(footprint.metadata))
    }

    /// Sets aside what `footprint` can take if it goes straight to the trees.
    pub fn promise(&mut self, footprint: &Footprint, style: Style) {
        self.data = self.set_aside(self.data, &footprint.data, style);
        self.promise_metadata(&footprint.metadata);
    }

    /// Sets aside what `footprint` can take if users' keys go to the backlog.
    pub fn promise_backlog(&mut self, footprint: &Footprint, style: Style) {
        let (Backlog { root, owed }, data) = (self.backlog.unwrap_or_default(), footprint.data);
        let deferred = TreeFootprint { extent_pages: data.extent_pages, ..data.deferred() };
        let root = self.set_aside(root, &deferred, style.unpacked());
        self.backlog = Some(Backlog { root, owed: owed.plus(&TreeFootprint { extent_pages: 0, ..data }) });
        self.promise_metadata(&footprint.metadata);
    }

    /// Sets aside what settling all of the backlog can take. Commits are still reckoned to go through it,
    /// as they will if a crash comes first.
    pub fn promise_settling(&mut self, style: Style) {
        let Backlog { root, owed } = self.backlog.unwrap_or_default();
        self.data = self.set_aside(self.data, &owed, style);
        self.backlog = Some(Backlog { root, owed: TreeFootprint::default() });
    }

    /// Sets aside what a step of settling can take, which writes at most `pages`.
    pub fn promise_step(&mut self, pages: u64, style: Style) {
        let pages = pages.min(self.data_need(&Footprint::default(), style));
        self.promised += pages;
        (self.data.leaves, self.data.level) = (self.data.leaves + pages, self.data.level + 1);
    }

    /// Sets `pages` aside, unless the `accepted` commits need them.
    pub fn try_take(&mut self, pages: u64, accepted: &Footprint) -> bool {
        let fits = pages == 0 || pages + self.need(accepted).pages <= self.spare();
        self.promised += if fits { pages } else { 0 };
        fits
    }

    /// Whether `second` is sure to fit if `first` has a checkpoint of its own.
    pub fn fits_in_turn(mut self, first: &Footprint, second: &Footprint) -> bool {
        let style = self.style_for(first, false);
        match self.has_backlog() {
            true => self.promise_backlog(first, style),
            false => self.promise(first, style),
        }
        self.covers(second)
    }

    /// What of `pages` the metadata region cannot take. Where the reserve is short, that region makes it up.
    #[inline]
    pub(super) fn spilled(&self, pages: u64) -> u64 {
        let shortfall = (self.reserve / 2).saturating_sub(self.free);
        pages.saturating_sub(self.metadata_free.saturating_sub(shortfall))
    }

    #[inline]
    pub(super) fn bound<'a>(&self, root: &'a Root, style: Style) -> Bound<'a> {
        Bound { root, style, is_pinned: self.is_pinned(), page_capacity: self.page_capacity }
    }

    #[inline]
    fn beyond_reserve(&self) -> u64 {
        self.free.saturating_sub(if planted!(ReserveGivenAway) { 0 } else { self.reserve })
    }

    #[inline]
    fn data_need(&self, Footprint { data, .. }: &Footprint, style: Style) -> u64 {
        let Some(Backlog { root, owed }) = &self.backlog else {
            return self.growth(&self.data, data, style).pages();
        };
        // Settling replaces pages of the backlog that no change falls in.
        let replaced = if self.is_pinned() { root.leaves + root.branches } else { 0 };
        self.growth(root, &data.deferred(), style.unpacked()).pages()
            + self.growth(&self.data, &owed.plus(data), style).pages()
            + replaced
    }

    fn promise_metadata(&mut self, footprint: &TreeFootprint) {
        let pages = self.growth(&self.metadata, footprint, Style::Local).pages();
        let promised = self.promised + self.spilled(pages);
        self.metadata = self.set_aside(self.metadata, footprint, Style::Local);
        (self.promised, self.metadata_free) = (promised, self.metadata_free.saturating_sub(pages));
    }

    /// Promises what a tree can gain, and returns the most that the tree can become.
    fn set_aside(&mut self, root: Root, footprint: &TreeFootprint, style: Style) -> Root {
        let growth = self.growth(&root, footprint, style);
        self.promised += growth.pages();
        Root {
            leaves: root.leaves + growth.leaves,
            branches: root.branches + growth.branches,
            level: root.level + u8::from(growth.branches > 0),
            largest_cell: root.largest_cell.max(footprint.largest_cell),
            longest_key: root.longest_key.max(footprint.longest_key),
            ..root
        }
    }

    #[inline]
    fn growth(&self, root: &Root, footprint: &TreeFootprint, style: Style) -> Growth {
        self.bound(root, style).growth(footprint)
    }
}
