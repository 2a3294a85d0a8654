//! The sole right to make new versions of the file: to draft one, switch to it, and show it to readers.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::alloc::Bits;
use super::draft::Draft;
use super::room::{MIN_STEP_PAGES, Room};
use super::state::Gate;
use super::version::Version;
use super::{Event, Storage, Ticket};
use crate::format::{LogMark, Superblock};
use crate::model::Result;
use crate::sync::{MutexGuard, Unpoisoned};

/// Old and new pages share the cache for as long as a step lasts, so steps are kept short.
const MAX_STEP_BYTES: u64 = 16 << 20;

/// What one checkpointer leaves for the next.
#[derive(Default)]
pub struct Between {
    /// The last checkpoint's changes lay so far apart that the next had better use the backlog.
    pub(super) scattered: bool,
    /// The key at which settling goes on.
    pub(super) settle_from: Vec<u8>,
    cursor: u64,
    /// Earlier versions, which readers may still hold.
    replaced: Vec<Weak<Version>>,
    charged_for_bitmaps: usize,
}

/// The right lasts until this is dropped.
pub struct Checkpointer<'a> {
    pub(super) storage: &'a Storage,
    pub(super) between: MutexGuard<'a, Between>,
}

impl Storage {
    pub fn checkpointer(&self) -> Result<Checkpointer<'_>> {
        let between = self.checkpointer.lock().unpoisoned();
        self.check_open()?;
        self.pager.device.check_writable()?;
        self.state_mut().checkpointing = true;
        Ok(Checkpointer { storage: self, between })
    }

    /// Keeps the superblocks as they are while `look` runs, and with them the log up to the mark that it is
    /// given. Commits go on.
    pub fn between_checkpoints<T>(&self, look: impl FnOnce(&Version, LogMark) -> T) -> T {
        let _between = self.checkpointer.lock().unpoisoned();
        let written = self.log_end();
        look(&self.version(), written)
    }

    /// The versions that views hold.
    pub(super) fn long_readers(&self) -> Vec<Arc<Version>> {
        let (mut pins, mut held) = (self.pins.lock().unpoisoned(), Vec::new());
        pins.retain(|pin| pin.version().map(|version| held.push(version)).is_some());
        held
    }

    /// The pages after which a step of a checkpoint ends, if space allows.
    pub(super) fn step_pages(&self) -> u64 {
        let bytes = MAX_STEP_BYTES.min(self.options.memory_limit / 8);
        (bytes / self.pager.page_size() as u64).max(MIN_STEP_PAGES)
    }
}

impl<'a> Checkpointer<'a> {
    /// Makes a version that differs from the present one by `change` to its superblock, and then by `edit`.
    pub fn amend(
        &mut self,
        change: impl FnOnce(&mut Superblock),
        edit: impl FnOnce(&mut Draft<'_>, &Version) -> Result<()>,
    ) -> Result<()> {
        let base = self.storage.version();
        let mut superblock = base.superblock.clone();
        change(&mut superblock);
        let reserve = self.storage.state().room.reserve;
        let mut draft = self.draft(&base, superblock, reserve);
        let outcome = edit(&mut draft, &base).and_then(|()| self.publish(draft, &base));
        if self.storage.pager.device.failure().is_some() {
            self.storage.events.announce(Event::Stopped);
        }
        outcome
    }

    /// As `amend`, after a checkpoint that paused commits: the new version has nothing to replay.
    pub fn amend_with_empty_log(
        &mut self,
        change: impl FnOnce(&mut Superblock),
        edit: impl FnOnce(&mut Draft<'_>, &Version) -> Result<()>,
    ) -> Result<()> {
        let storage = self.storage;
        let mut log = storage.log.take();
        assert!(
            storage.state().gate != Gate::Open && storage.state().active.is_empty(),
            "commits are paused"
        );
        let change = |superblock: &mut Superblock| {
            (superblock.tail, superblock.log_head) = (log.end, log.end.position);
            change(superblock);
        };
        self.amend(change, edit)?;
        let superblock = &storage.version().superblock;
        log.end = superblock.tail;
        *storage.log_end.lock().unpoisoned() = log.end;
        storage.durable.raise(Ticket::of_revision(log.end.revision));
        // No group may follow the word that there is nothing to replay.
        storage.closed.store(superblock.clean, SeqCst);
        Ok(())
    }

    /// A draft for one step of a checkpoint, which may pass its budget by `overshoot` pages.
    pub(super) fn draft_step(&mut self, base: &Version, room: &Room, overshoot: u64) -> Draft<'a> {
        let (most, set_aside) = (self.storage.step_pages(), room.reserve + overshoot);
        let mut draft = self.draft(base, base.superblock.clone(), set_aside + most);
        let available = draft.allocator.available_for_data();
        draft.budget = available.saturating_sub(set_aside).clamp(MIN_STEP_PAGES, most);
        // A packed run needs the whole reserve. Only commits that were rehearsed without packing leave less.
        draft.packs = room.packs() && available >= room.reserve;
        draft.is_short_of_space = room.spare() < base.superblock.data.leaves;
        draft
    }

    /// Where space is short, waits for passing readers to let go of earlier versions.
    fn draft(&mut self, base: &Version, mut superblock: Superblock, wanted_pages: u64) -> Draft<'a> {
        let storage = self.storage;
        superblock.time_ms = superblock.time_ms.max(storage.time.now_ms());
        superblock.clock_offset = storage.time.offset();
        loop {
            self.between.replaced.retain(|version| version.strong_count() > 0);
            let (mut held, mut passing) = (Bits::new(superblock.file_pages), false);
            let long_readers = storage.long_readers();
            for version in self.between.replaced.iter().filter_map(Weak::upgrade) {
                held.insert_all(&version.bitmap.used);
                passing |= !long_readers.iter().any(|long| Arc::ptr_eq(long, &version));
            }
            let draft = Draft::new(
                &storage.pager,
                superblock.clone(),
                base.bitmap.clone(),
                held,
                self.between.cursor,
            );
            if !passing || draft.allocator.available_for_data() >= wanted_pages {
                return draft;
            }
            drop(long_readers);
            std::thread::sleep(Duration::from_micros(200));
        }
    }

    pub(super) fn publish(&mut self, draft: Draft<'_>, base: &Arc<Version>) -> Result<()> {
        let storage = self.storage;
        let switched = draft.switch()?;
        storage.pager.grown_to(switched.superblock.file_pages);
        let version = Version::load(&storage.pager, switched.superblock, switched.bitmap, Some(base));
        // The file has moved on, so memory cannot stay behind and go on writing.
        let version = Arc::new(version.map_err(|cause| storage.stop(cause))?);
        let superblock = &version.superblock;

        let mut state = storage.state_mut();
        if superblock.revision_floor != base.superblock.revision_floor {
            state.gaps = Default::default();
            storage.floor.store(superblock.revision_floor.0, SeqCst);
        }
        state.last_revision = state.last_revision.max(superblock.tail.revision);
        state.backlog_is_stuck &= version.has_backlog();
        state.version = version.clone();
        drop(state);

        storage.durable.raise(Ticket::of_time(superblock.time_ms));
        storage.counters.checkpoint_bytes.fetch_add(switched.bytes_written, Relaxed);
        self.between.replaced.push(Arc::downgrade(base));
        self.between.cursor = switched.cursor;
        switched.dead.into_iter().for_each(|key| storage.pager.memory.remove(key));
        Ok(())
    }

    pub(super) fn measure_room(&mut self) {
        let storage = self.storage;
        let (version, long_readers) = (storage.version(), storage.long_readers());
        let mut room = Room::measure(&version, &long_readers);
        // The present version's, a draft's two, and one for each long reader.
        let bitmaps = version.bitmap.used.bytes() * (3 + long_readers.len());
        storage.pager.memory.recharge(&mut self.between.charged_for_bitmaps, bitmaps);
        let mut state = storage.state_mut();
        (room.pinning, room.edition) = (state.room.pinning, state.room.edition + 1);
        state.room = room;
    }
}

impl Drop for Checkpointer<'_> {
    fn drop(&mut self) {
        self.measure_room();
        let mut state = self.storage.state_mut();
        (state.checkpointing, state.room.pinning) = (false, false);
        if state.gate == Gate::Paused {
            state.gate = Gate::Open;
        }
        drop(state);
        self.storage.announce_room();
    }
}
