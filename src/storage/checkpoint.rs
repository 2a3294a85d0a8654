//! Checkpoints. One freezes the pending changes and merges them into the trees while commits go on. It
//! works in steps, a stretch of keys each, that end in a superblock switch, and the log's tail moves only
//! once all are merged. A crash before that replays changes of which some are merged already, which is
//! harmless. Then it settles what it must, or can afford, of the backlog.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::backlog::Settling;
use super::cell::Cell;
use super::checkpointer::Checkpointer;
use super::draft::Draft;
use super::freeze::{Intent, Plan, freeze};
use super::pending::Sorted;
use super::room::Room;
use super::span::{Span, SpanMap};
use super::tree::{Changes, Merge, Progress, Ranges, Target};
use super::version::Version;
use super::{Event, Storage, Ticket, unmerged};
use crate::format::{LogMark, RegionKind};
use crate::model::{Result, Revision};

/// Changes count as scattered if merging them writes this many times their size.
const SCATTERED_FROM: u64 = 4;

/// A checkpoint under way.
pub struct Checkpoint {
    /// `None` once the frozen changes are all merged.
    merging: Option<Merging>,
    settling: Settling,
    started: Duration,
    /// What the merge or the settling has written to the data tree.
    data_pages: u64,
}

struct Merging {
    changes: Sorted,
    progress: Progress,
    /// Present if the changes go to the backlog. Their deleted ranges then go to the data tree apart.
    ranges: Option<Progress>,
    mark: LogMark,
    room: Room,
    overshoot: u64,
}

impl Storage {
    /// Returns the last revision that the data tree now holds.
    pub fn checkpoint(&self) -> Result<Revision> {
        self.checkpointer()?.run(Intent::Complete)
    }

    /// Tells waiting writers how far the checkpoint has got, in thousandths.
    pub(super) fn report_pace(&self, pace: u64) {
        if self.pace.fetch_max(pace, Relaxed) < pace {
            self.announce_room();
        }
    }
}

impl Checkpointer<'_> {
    pub fn run(&mut self, intent: Intent) -> Result<Revision> {
        let mut checkpoint = self.begin(intent)?;
        while let Some(unfinished) = checkpoint {
            checkpoint = self.step(unfinished)?;
        }
        Ok(self.storage.version().superblock.tail.revision)
    }

    /// Freezes the pending changes, once they are all in the log. `None` if there is nothing to do.
    pub fn begin(&mut self, intent: Intent) -> Result<Option<Checkpoint>> {
        let (storage, scattered) = (self.storage, self.between.scattered);
        let started = storage.time.uptime();
        let mut log = storage.log.take();
        let mut plan = None;
        let event = storage
            .flush(&mut log, Ticket::default(), |state| plan = freeze(storage, state, intent, scattered));
        let mark = log.end;
        drop(log);
        storage.announce(event);
        storage.pager.device.check_writable()?;

        Ok(plan.map(|Plan { layer, room, overshoot, defers, reach }| {
            let merging = Merging {
                changes: Sorted::new(unmerged::beneath(layer, &storage.version())),
                progress: Progress::default(),
                ranges: defers.then(Progress::default),
                mark,
                room,
                overshoot,
            };
            Checkpoint {
                merging: Some(merging),
                settling: Settling::new(reach, room),
                started,
                data_pages: 0,
            }
        }))
    }

    /// Deals with the next stretch of keys. Returns the checkpoint, unless it is done.
    pub fn step(&mut self, mut checkpoint: Checkpoint) -> Result<Option<Checkpoint>> {
        // Frozen changes cannot be taken back, so a checkpoint that fails is the end of writing.
        if !self.advance(&mut checkpoint).map_err(|cause| self.storage.stop(cause))? {
            rare!(CheckpointInSteps);
            return Ok(Some(checkpoint));
        }
        let storage = self.storage;
        let mut state = storage.state_mut();
        // Deleted keys stay in a backlog, so what scans have learnt of them is still of use.
        let (frozen, gaps) =
            (state.frozen.take(), (!state.version.has_backlog()).then(|| std::mem::take(&mut state.gaps)));
        drop(state);
        let took = storage.time.uptime() - checkpoint.started;
        let layer = frozen.expect("it was frozen when the checkpoint began").layer;
        let bytes = layer.bytes();
        if !layer.is_empty() {
            let worthwhile = (SCATTERED_FROM * bytes as u64).max(storage.least_settled_bytes());
            self.between.scattered = storage.version().has_backlog()
                || storage.pager.header.offset(checkpoint.data_pages) >= worthwhile;
        }
        drop((layer, gaps, checkpoint));
        storage.pager.memory.release(bytes);
        storage.counters.checkpoints.fetch_add(1, Relaxed);
        self.measure_room();
        storage.events.announce(Event::Checkpointed { took });
        storage.announce_room();
        Ok(None)
    }

    /// Returns whether the checkpoint is done.
    fn advance(&mut self, checkpoint: &mut Checkpoint) -> Result<bool> {
        let Checkpoint { merging, settling, data_pages, .. } = checkpoint;
        let Some(unfinished) = merging else { return self.settle_some(settling, data_pages) };
        let storage = self.storage;
        let base = storage.version();
        let mut draft = self.draft_step(&base, &unfinished.room, unfinished.overshoot);
        let done = unfinished.merge_some(storage, &base, &mut draft, settling.pace_at_start(), data_pages)?;
        self.publish(draft, &base)?;
        if done {
            *merging = None;
        }
        Ok(done && !settling.begin(self))
    }
}

impl Merging {
    /// Returns whether all are merged. `full_pace` is how far the checkpoint will then have got.
    fn merge_some(
        &mut self,
        storage: &Storage,
        base: &Version,
        draft: &mut Draft<'_>,
        full_pace: u64,
        data_pages: &mut u64,
    ) -> Result<bool> {
        draft.superblock.log_head = draft.superblock.log_head.max(self.mark.position);
        let (sharing, pinned) = (base.sharing_with_live(&storage.pager), self.room.pinned);
        let changes = Paced { storage, sorted: &self.changes, full_pace };
        let [mut data, mut backlog, mut metadata] =
            [base.superblock.data, base.superblock.backlog, base.superblock.metadata];

        let packs = draft.packs;
        let mut done = match &mut self.ranges {
            None => Merge::new(draft, &sharing, pinned, &changes, &mut self.progress)
                .packing(packs)
                .run(&mut data, Span::USER)?,
            Some(progress) => Merge::new(draft, &sharing, pinned, &Ranges(changes.deleted()), progress)
                .run(&mut data, Span::USER)?,
        };
        *data_pages += draft.pages_written();
        if done && self.ranges.is_some() {
            rare!(ChangesDeferred);
            done = draft.in_backlog(|draft| {
                Merge::new(draft, &sharing.with_none(), None, &changes, &mut self.progress)
                    .aimed_at(Target::Backlog)
                    .run(&mut backlog, Span::USER)
            })?;
        }
        draft.region = RegionKind::Metadata;
        done = done
            && Merge::new(draft, &sharing, pinned, &changes, &mut self.progress)
                .run(&mut metadata, Span::SYSTEM)?;
        (draft.superblock.data, draft.superblock.backlog, draft.superblock.metadata) =
            (data, backlog, metadata);
        if done {
            draft.superblock.tail = self.mark;
            if let Some(ranges) = &self.ranges {
                unmerged::add_ranges(&mut self.progress.unmerged, &ranges.unmerged, &self.changes);
            }
            unmerged::keep(storage, draft, &self.progress.unmerged)?;
        }
        Ok(done)
    }
}

/// Reports how far the merge has read, which is what lets waiting writers on.
struct Paced<'a> {
    storage: &'a Storage,
    sorted: &'a Sorted,
    full_pace: u64,
}

impl Changes for Paced<'_> {
    #[inline]
    fn cell(&self, index: usize) -> Option<Cell<'_>> {
        if index % 1024 == 1023 && index < self.sorted.len() {
            self.storage.report_pace(index as u64 * self.full_pace / self.sorted.len() as u64);
        }
        self.sorted.cell(index)
    }

    #[inline]
    fn deleted(&self) -> &SpanMap<Revision> {
        self.sorted.deleted()
    }
}
