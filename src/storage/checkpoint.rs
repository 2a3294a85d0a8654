//! Checkpoints. One freezes the pending changes and merges them into the trees while commits go on. It
//! works in steps, a stretch of keys each, that end in a superblock switch; only the last moves the log's
//! tail. A crash in between replays changes of which some are merged already, which is harmless.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::alloc::Bits;
use super::cell::Cell;
use super::draft::Draft;
use super::extent::ExtentList;
use super::pager::Fetch;
use super::pending::{Layer, Sorted};
use super::room::{MIN_STEP_PAGES, Room};
use super::span::{Span, SpanMap};
use super::state::{Frozen, Gate, State};
use super::tree::{Changes, Merge, Pages, Progress};
use super::version::Version;
use super::{Event, Storage, Ticket};
use crate::format::{LogMark, RegionKind, Superblock};
use crate::model::{Error, Result, Revision};
use crate::sync::{MutexGuard, Unpoisoned};

/// Old and new pages share the cache for as long as a step lasts, so steps are kept short.
const MAX_STEP_BYTES: u64 = 16 << 20;

/// What one checkpoint leaves for the next.
#[derive(Default)]
pub struct Between {
    cursor: u64,
    /// Earlier versions, which readers may still hold.
    replaced: Vec<Weak<Version>>,
    charged_for_bitmaps: usize,
}

/// Why a checkpoint is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Routine,
    /// Its tree will be held by a snapshot or a long reader.
    Pin,
    /// Commits wait until the checkpointer is dropped.
    Pause,
    Close,
    /// Damage has been repaired, so the changes that were kept aside can be merged.
    Mend,
}

/// The sole right to make new versions of the file, until it is dropped.
pub struct Checkpointer<'a> {
    pub(super) storage: &'a Storage,
    between: MutexGuard<'a, Between>,
    work: Option<Work>,
}

struct Work {
    changes: Sorted,
    progress: Progress,
    mark: LogMark,
    /// The room from before, and the most pages by which a step can pass its budget.
    room: Room,
    overshoot: u64,
    started: Duration,
}

impl Storage {
    pub fn checkpointer(&self) -> Result<Checkpointer<'_>> {
        let between = self.checkpointer.lock().unpoisoned();
        self.check_open()?;
        self.pager.device.check_writable()?;
        self.state_mut().checkpointing = true;
        Ok(Checkpointer { storage: self, between, work: None })
    }

    /// Returns the last revision that the tree now holds.
    pub fn checkpoint(&self) -> Result<Revision> {
        self.checkpointer()?.run(Intent::Routine)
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
}

impl<'a> Checkpointer<'a> {
    pub fn run(&mut self, intent: Intent) -> Result<Revision> {
        self.begin(intent)?;
        while !self.step()? {}
        Ok(self.storage.version().superblock.tail.revision)
    }

    /// Freezes the pending changes, once they are all in the log.
    pub fn begin(&mut self, intent: Intent) -> Result<()> {
        let storage = self.storage;
        let started = storage.time.uptime();
        let mut log = storage.log.take();
        let mut frozen = None;
        let event =
            storage.flush(&mut log, Ticket::default(), |state| frozen = freeze(storage, state, intent));
        let mark = log.end;
        drop(log);
        storage.announce(event);
        storage.pager.device.check_writable()?;

        self.work = frozen.map(|(mut layer, room, overshoot)| {
            // Changes that met damage get another try, underneath the new ones.
            if let Some(unmerged) = &storage.version().unmerged {
                let mut both = Layer::default();
                [unmerged, &layer].iter().for_each(|layer| layer.apply_to(&mut both));
                layer = Arc::new(both);
            }
            Work {
                changes: Sorted::new(layer),
                progress: Progress::default(),
                mark,
                room,
                overshoot,
                started,
            }
        });
        Ok(())
    }

    /// Merges the next stretch of keys. Returns whether the checkpoint is done.
    pub fn step(&mut self) -> Result<bool> {
        let Some(mut work) = self.work.take() else { return Ok(true) };
        let storage = self.storage;
        // Frozen changes cannot be taken back, so a checkpoint that fails is the end of writing.
        if !self.merge_some(&mut work).map_err(|cause| storage.stop(cause))? {
            rare!(CheckpointInSteps);
            self.work = Some(work);
            return Ok(false);
        }
        let mut state = storage.state_mut();
        let (frozen, gaps) = (state.frozen.take(), std::mem::take(&mut state.gaps));
        drop(state);
        let (took, bytes) =
            (storage.time.uptime() - work.started, frozen.as_ref().map_or(0, |frozen| frozen.layer.bytes()));
        drop((frozen, gaps, work));
        storage.pager.memory.release(bytes);
        storage.counters.checkpoints.fetch_add(1, Relaxed);
        self.measure_room();
        storage.events.announce(Event::Checkpointed { took });
        storage.announce_room();
        Ok(true)
    }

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
        storage.recent.lock().unpoisoned().end = log.end;
        storage.durable.raise(Ticket::of_revision(log.end.revision));
        // No group may follow the word that there is nothing to replay.
        storage.closed.store(superblock.clean, SeqCst);
        Ok(())
    }

    fn merge_some(&mut self, work: &mut Work) -> Result<bool> {
        let storage = self.storage;
        let base = storage.version();
        let most = MAX_STEP_BYTES.min(storage.options.memory_limit / 8) / storage.pager.page_size() as u64;
        let set_aside = work.room.reserve + work.overshoot;
        let mut draft = self.draft(&base, base.superblock.clone(), set_aside + most);
        draft.budget =
            draft.allocator.available_for_data().saturating_sub(set_aside).min(most).max(MIN_STEP_PAGES);
        draft.superblock.log_head = draft.superblock.log_head.max(work.mark.position);

        let (sharing, changes) =
            (base.sharing_with_live(&storage.pager), Paced { storage, sorted: &work.changes });
        let [mut data, mut metadata] = [base.superblock.data, base.superblock.metadata];
        let mut merge = |draft: &mut Draft<'_>, region, root, keys| {
            draft.region = region;
            Merge::new(draft, &sharing, work.room.pinned, &changes, &mut work.progress).run(root, keys)
        };
        let done = merge(&mut draft, RegionKind::Data, &mut data, Span::USER)?
            && merge(&mut draft, RegionKind::Metadata, &mut metadata, Span::SYSTEM)?;
        (draft.superblock.data, draft.superblock.metadata) = (data, metadata);
        if done {
            draft.superblock.tail = work.mark;
            keep_unmerged(storage, &mut draft, work.progress.unmerged.bytes())?;
        }
        self.publish(draft, &base)?;
        Ok(done)
    }

    /// Where space is short, waits for passing readers to let go of earlier versions.
    fn draft(&mut self, base: &Version, mut superblock: Superblock, wanted_pages: u64) -> Draft<'a> {
        let storage = self.storage;
        superblock.time_ms = superblock.time_ms.max(storage.time.now_ms());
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

    fn publish(&mut self, draft: Draft<'_>, base: &Arc<Version>) -> Result<()> {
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
        state.version = version.clone();
        drop(state);

        storage.durable.raise(Ticket::of_time(superblock.time_ms));
        storage.counters.checkpoint_bytes.fetch_add(switched.bytes_written, Relaxed);
        self.between.replaced.push(Arc::downgrade(base));
        self.between.cursor = switched.cursor;
        switched.dead.into_iter().for_each(|key| storage.pager.memory.remove(key));
        Ok(())
    }

    fn measure_room(&mut self) {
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

/// Returns the layer, the room from before and the most that a step can overshoot, unless there is nothing to do.
fn freeze(storage: &Storage, state: &mut State, intent: Intent) -> Option<(Arc<Layer>, Room, u64)> {
    storage.demands.checkpoint.store(false, SeqCst);
    match intent {
        Intent::Pause if state.gate == Gate::Open => state.gate = Gate::Paused,
        Intent::Close => state.gate = Gate::Closed,
        _ => {}
    }
    let (room, demand) = (state.room, std::mem::take(&mut state.demand));
    state.room.promise(&demand);
    state.room.pinning |= intent == Intent::Pin;
    let mends = intent == Intent::Mend && state.version.unmerged.is_some();
    if state.group.position == state.version.superblock.tail.position && !mends {
        return None;
    }
    let successor = state.active.successor();
    let layer = Arc::new(std::mem::replace(&mut state.active, successor));
    state.frozen = Some(Frozen { layer: layer.clone(), position: state.group.position });
    state.layer_number += 1;
    storage.pace.store(0, Relaxed);
    storage.recharge(state);
    storage.pager.memory.charge(layer.bytes());
    Some((layer, room, room.overshoot(&demand)))
}

/// Replaces the stored changes that await a repair.
pub(super) fn keep_unmerged(storage: &Storage, draft: &mut Draft<'_>, changes: &[u8]) -> Result<()> {
    if let Some(list) = draft.superblock.unmerged.take() {
        let list = ExtentList::decode(&list, &storage.pager)?;
        list.extents(&storage.pager, Fetch::Last)?
            .iter()
            .for_each(|extent| draft.allocator.free(extent.range()));
    }
    if changes.len() > storage.pending_budget() / 4 {
        return Err(Error::corrupt("too many changes belong in damaged pages; run \"jubectl repair\""));
    }
    if !changes.is_empty() {
        tracing::warn!("some changes belong in damaged pages and are kept aside; run \"jubectl validate\"");
        draft.region = RegionKind::Metadata;
        draft.superblock.unmerged = Some(draft.write_large(changes)?.0);
    }
    Ok(())
}

/// Reports how far the merge has read, which is what lets waiting writers on.
struct Paced<'a> {
    storage: &'a Storage,
    sorted: &'a Sorted,
}

impl Changes for Paced<'_> {
    #[inline]
    fn cell(&self, index: usize) -> Option<Cell<'_>> {
        if index % 1024 == 1023 {
            let pace = (index * 1000 / self.sorted.len()) as u64;
            if self.storage.pace.fetch_max(pace, Relaxed) < pace {
                self.storage.announce_room();
            }
        }
        self.sorted.cell(index)
    }

    #[inline]
    fn deleted(&self) -> &SpanMap<Revision> {
        self.sorted.deleted()
    }
}
