//! The sole right to make new versions of an open store: to build one, have the writer switch to it, and show
//! it to commits and readers. A page that a new version frees is reused only once no reader holds an older one.

use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::format::Superblock;
use crate::model::{ErrorKind, Result};
use crate::storage::base::Base;
use crate::storage::commit::Committer;
use crate::storage::pages::Bits;
use crate::storage::read::Anchored;
use crate::storage::space::{Budget, MIN_STEP_PAGES};
use crate::storage::version::{NextVersion, Output, Pins, Version};
use crate::storage::writer::FileOrders;

/// Old and new pages share the cache for as long as a step lasts, so steps are kept short.
const MAX_STEP_BYTES: u64 = 16 << 20;

pub struct Publisher {
    base: Arc<Base>,
    committer: Arc<Committer>,
    orders: Arc<FileOrders>,
    pins: Arc<Pins>,
    version: Arc<Version>,
    /// Earlier versions, which readers may still hold.
    replaced: Vec<Weak<Version>>,
    /// Where the next version begins to place data.
    cursor: u64,
    /// For the bitmaps, and for what views keep of their spills.
    charged: usize,
}

/// How long a step of a checkpoint may be.
#[derive(Clone, Copy)]
pub enum StepSize {
    /// As long as the free pages allow, given that it may run over by this many.
    Overshooting(u64),
    Least,
}

impl Publisher {
    pub fn new(
        base: Arc<Base>,
        committer: Arc<Committer>,
        orders: Arc<FileOrders>,
        pins: Arc<Pins>,
        version: Arc<Version>,
    ) -> Self {
        Self { base, committer, orders, pins, version, replaced: Vec::new(), cursor: 0, charged: 0 }
    }

    pub fn base(&self) -> &Arc<Base> {
        &self.base
    }

    pub fn committer(&self) -> &Arc<Committer> {
        &self.committer
    }

    pub fn orders(&self) -> &FileOrders {
        &self.orders
    }

    pub fn version(&self) -> &Arc<Version> {
        &self.version
    }

    /// Makes a version that differs from the present one by `change` to its superblock, and then by `edit`.
    pub fn amend(
        &mut self,
        change: impl FnOnce(&mut Superblock),
        edit: impl FnOnce(&mut NextVersion<'_>, &Version) -> Result<()>,
    ) -> Result<()> {
        let mut superblock = self.version.superblock.clone();
        change(&mut superblock);
        let reserve = self.committer.with_budget(|budget, _| budget.reserve());
        self.build(superblock, reserve, |next, old| edit(next, old).map(Some)).map(drop)
    }

    /// Persists the time without the log. It needs no free page.
    pub fn record_time(&mut self) -> Result<()> {
        self.amend(|_| (), |_, _| Ok(()))
    }

    /// As `amend`, after a checkpoint that paused commits. The log goes on from the new superblock.
    pub fn amend_and_restart_log(
        &mut self,
        change: impl FnOnce(&mut Superblock),
        edit: impl FnOnce(&mut NextVersion<'_>, &Version) -> Result<()>,
    ) -> Result<()> {
        let tail = self.version.superblock.tail.position;
        assert_eq!(self.committer.status().log_position, tail, "commits are paused");
        let change = |superblock: &mut Superblock| {
            superblock.log_head = tail;
            change(superblock);
        };
        self.amend(change, edit)?;
        self.orders.restart_log(&self.version.superblock)
    }

    /// Takes one step of a checkpoint. `None` if `merge` discards it or it does not fit, and then nothing has changed.
    pub fn step<T>(
        &mut self,
        budget: &Budget,
        size: StepSize,
        merge: impl FnOnce(&mut NextVersion<'_>, &Version) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let (most, set_aside) = match size {
            StepSize::Overshooting(pages) => (self.step_pages(), budget.reserve() + pages),
            StepSize::Least => (1, budget.reserve()),
        };
        let outcome = self.build(self.version.superblock.clone(), set_aside + most, |next, old| {
            let available = next.allocator.available_for_data();
            next.page_limit = available.saturating_sub(set_aside).max(MIN_STEP_PAGES).min(most);
            next.is_short_of_space = budget.spare() < old.superblock.data.leaves;
            merge(next, old)
        });
        outcome.or_else(|error| if error.kind() == ErrorKind::Full { Ok(None) } else { Err(error) })
    }

    /// Writes the layer of `views` to pages that they hold in memory only. Returns whether there was room.
    pub fn spill(&mut self, views: &Anchored) -> Result<bool> {
        let Some(pinned) = views.pin() else { return Ok(true) };
        let (base, orders) = (self.base.clone(), self.orders.clone());
        let mut next = self.next_version(&base, &orders, self.version.superblock.clone(), views.pages);
        let spill = match views.spill(&mut next) {
            Ok(Some(spill)) => spill,
            Ok(None) => return Ok(true),
            Err(error) if error.kind() == ErrorKind::Full => return Ok(false),
            Err(error) => return Err(error),
        };
        next.flush()?;
        // Readers may fetch the pages only once the writer has written them.
        orders.sync()?;
        let pages = next.allocator.used().without(&self.version.bitmap.used);
        let version = Arc::new(pinned.version().with_pages(pages, next.superblock.file_pages));
        if !planted!(SpillNotHeld) {
            self.replaced.push(Arc::downgrade(&version));
        }
        let pin = self.pins.pin(&version, spill.bytes());
        views.move_to(spill, version, pin);
        Ok(true)
    }

    /// The pages after which a step of a checkpoint ends, if space allows.
    pub fn step_pages(&self) -> u64 {
        let bytes = MAX_STEP_BYTES.min(self.base.options.memory_limit / 8);
        (bytes / self.base.pager.page_size() as u64).max(MIN_STEP_PAGES)
    }

    /// The space that commits can count on as things stand.
    pub fn measure(&mut self) -> Budget {
        let viewed = self.pins.versions();
        // The present version's, the next one's two, and one for each pin.
        let bitmaps = self.version.bitmap.used.bytes() * (3 + viewed.len());
        self.base.pager.memory().recharge(&mut self.charged, bitmaps + self.pins.memory());
        Budget::measure(&self.version, &viewed)
    }

    fn build<T>(
        &mut self,
        mut superblock: Superblock,
        wanted_pages: u64,
        edit: impl FnOnce(&mut NextVersion<'_>, &Version) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let (base, orders) = (self.base.clone(), self.orders.clone());
        // A member's own idea of the time may be wrong, so it keeps only that of its entries.
        if superblock.member.is_none() {
            superblock.time_ms = superblock.time_ms.max(base.time.now_ms());
        }
        superblock.clock_offset = base.time.offset();
        let mut next = self.next_version(&base, &orders, superblock, wanted_pages);
        let Some(outcome) = edit(&mut next, &self.version)? else { return Ok(None) };
        let switched = next.switch()?;

        base.pager.grown_to(switched.superblock.file_pages);
        let version = Version::load(&base.pager, switched.superblock, switched.bitmap, Some(&self.version));
        // The file has moved on, so memory cannot stay behind and go on writing.
        let version = Arc::new(version.map_err(|cause| base.stop(cause))?);
        self.committer.publish(version.clone());
        self.replaced.push(Arc::downgrade(&std::mem::replace(&mut self.version, version)));
        self.cursor = switched.cursor;
        switched.dead.into_iter().for_each(|key| base.pager.memory().remove(key));
        Ok(Some(outcome))
    }

    /// Where fewer than `wanted_pages` are free, it waits for passing readers to let go.
    fn next_version<'a>(
        &mut self,
        base: &'a Base,
        orders: &'a FileOrders,
        superblock: Superblock,
        wanted_pages: u64,
    ) -> NextVersion<'a> {
        loop {
            let (held, has_passing_readers) = self.held_pages(superblock.file_pages);
            let bitmap = self.version.bitmap.clone();
            let mut next =
                NextVersion::new(&base.pager, orders, superblock.clone(), bitmap, held, self.cursor);
            if !has_passing_readers || next.allocator.available_for_data() >= wanted_pages {
                next.allocator.use_every_region();
                return next;
            }
            std::thread::sleep(Duration::from_micros(200));
        }
    }

    /// The pages of the earlier versions that are still held, and whether any is held by other than a view.
    fn held_pages(&mut self, file_pages: u64) -> (Bits, bool) {
        self.replaced.retain(|version| version.strong_count() > 0);
        let (mut held, mut has_passing_readers, viewed) =
            (Bits::new(file_pages), false, self.pins.versions());
        for version in self.replaced.iter().filter_map(Weak::upgrade) {
            held.insert_all(&version.bitmap.used);
            has_passing_readers |= !viewed.iter().any(|other| Arc::ptr_eq(other, &version));
        }
        (held, has_passing_readers)
    }
}
