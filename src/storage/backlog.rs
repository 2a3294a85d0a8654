//! The backlog: a tree of changes above the data tree.
//!
//! Merging scattered changes into a large tree rewrites most of its leaves. So a checkpoint may merge them
//! into the much smaller backlog instead, and then *settle* one stretch of keys: move all that has gathered
//! there into the data tree. The stretches go round the keys. Each is as costly as rewriting the backlog,
//! which is the balance at which the two together cost least: the square root of the store's size.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use super::Storage;
use super::cell::Cell;
use super::checkpointer::Checkpointer;
use super::draft::Draft;
use super::room::Room;
use super::span::{Span, SpanMap};
use super::tree::{Changes, Merge, Progress, Ranges, Target, Tree, unless_damaged};
use super::version::Version;
use crate::model::{Error, Result, Revision, successor};

/// How much of the backlog a checkpoint settles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Nothing,
    Share,
    /// The space for this has been set aside.
    All,
}

pub struct Settling {
    reach: Reach,
    /// The room from before the checkpoint.
    room: Room,
    batch: Batch,
    progress: Progress,
    /// What there is to do: pages to write for a share, and otherwise changes to move.
    goal: u64,
    done: u64,
}

impl Settling {
    pub fn new(reach: Reach, room: Room) -> Self {
        Self { reach, room, batch: Batch::default(), progress: Progress::default(), goal: 0, done: 0 }
    }

    /// How far the checkpoint has got, in thousandths, when the frozen changes are merged.
    pub fn pace_at_start(&self) -> u64 {
        match self.reach {
            Reach::Nothing => 1000,
            Reach::Share => 500,
            Reach::All => 200,
        }
    }

    /// Returns whether there is anything to do.
    pub fn begin(&mut self, checkpointer: &mut Checkpointer<'_>) -> bool {
        let storage = checkpointer.storage;
        let backlog = storage.version().superblock.backlog;
        self.goal = match self.reach {
            Reach::Nothing => return false,
            Reach::Share => {
                backlog.leaves.max(storage.least_settled_bytes() / storage.pager.page_size() as u64)
            }
            Reach::All => {
                checkpointer.between.settle_from.clear();
                backlog.keys()
            }
        };
        backlog.top.is_some()
    }

    /// Moves the next changes of the batch. Returns false if it met damage, and the draft is of no use.
    fn move_some(&mut self, storage: &Storage, base: &Version, draft: &mut Draft<'_>) -> Result<bool> {
        let (mut data, mut backlog) = (base.superblock.data, base.superblock.backlog);
        let (sharing, first) = (base.sharing_with_live(&storage.pager), self.progress.next);
        let packs = draft.packs;
        Merge::new(draft, &sharing, self.room.pinned, &self.batch, &mut self.progress)
            .packing(packs)
            .run(&mut data, Span::USER)?;
        let moved = first..self.progress.next;

        if moved.is_empty() {
            return Ok(false);
        }
        let mut keys = SpanMap::default();
        let end = successor(self.batch.key(moved.end - 1));
        keys.insert(Span { start: self.batch.key(first), end: &end }, Revision(u64::MAX));
        let mut removal = Progress::default();
        draft.budget = u64::MAX;
        draft.in_backlog(|draft| {
            Merge::new(draft, &sharing.with_none(), None, &Ranges(&keys), &mut removal)
                .aimed_at(Target::SettledBacklog)
                .run(&mut backlog, Span::USER)
        })?;
        (draft.superblock.data, draft.superblock.backlog) = (data, backlog);
        let removed = base.superblock.backlog.keys().checked_sub(backlog.keys());
        Ok(self.progress.unmerged.is_empty()
            && removal.unmerged.is_empty()
            && removed == Some(moved.len() as u64))
    }
}

impl Storage {
    /// What a share of the backlog writes at least, so that a small backlog soon goes.
    pub(super) fn least_settled_bytes(&self) -> u64 {
        self.options.memory_limit / 2
    }

    /// Whether a checkpoint would make the backlog smaller.
    pub fn can_settle(&self) -> bool {
        let state = self.state();
        state.version.has_backlog() && !state.backlog_is_stuck
    }

    /// Makes the next checkpoint use the backlog, if it has room.
    #[cfg(any(test, fuzzing))]
    pub fn expect_scattered_changes(&self) {
        use crate::sync::Unpoisoned;
        self.checkpointer.lock().unpoisoned().scattered = true;
    }
}

impl Checkpointer<'_> {
    /// Settles the next stretch of keys, and adds what it writes to `data_pages`. Returns whether that is all
    /// for this checkpoint.
    pub(super) fn settle_some(&mut self, settling: &mut Settling, data_pages: &mut u64) -> Result<bool> {
        let storage = self.storage;
        let base = storage.version();
        if settling.progress.next == settling.batch.len() {
            let Some(batch) = unless_damaged(self.next_batch(&base))? else { return Ok(self.give_up()) };
            (settling.batch, settling.progress) = (batch, Progress::default());
        }
        // All of a batch may fall in one leaf, in which a step cannot end.
        let overshoot = 4 * settling.batch.cells.len().div_ceil(storage.pager.page_size()) as u64;
        if settling.reach == Reach::Share && !self.set_aside_for_step(overshoot, !settling.room.packs()) {
            storage.demands.settle.store(true, SeqCst);
            return Ok(true);
        }
        let mut draft = self.draft_step(&base, &settling.room, overshoot);
        let first = settling.progress.next;
        let is_sound = settling.move_some(storage, &base, &mut draft)?;
        let (moved, written) = (first..settling.progress.next, draft.pages_written());
        // After damage too, so that the next checkpoint gets on with the keys behind it.
        if let Some(last) = moved.clone().next_back() {
            self.between.settle_from = successor(settling.batch.key(last));
        }
        if !is_sound {
            return Ok(self.give_up());
        }
        self.publish(draft, &base)?;
        storage.state_mut().backlog_is_stuck = false;

        rare!(BacklogPartlySettled if settling.reach == Reach::Share && storage.version().has_backlog());
        *data_pages += written;
        settling.done += if settling.reach == Reach::All { moved.len() as u64 } else { written };
        let start = settling.pace_at_start();
        storage.report_pace(start + (1000 - start) * settling.done.min(settling.goal) / settling.goal.max(1));
        Ok(!storage.version().has_backlog()
            || settling.reach == Reach::Share && settling.done >= settling.goal)
    }

    /// The changes from where settling has got to or, if there are none, from the first key.
    fn next_batch(&self, base: &Version) -> Result<Batch> {
        let storage = self.storage;
        let tree = Tree { pager: &storage.pager, root: &base.superblock.backlog };
        let most_bytes = storage.pager.header.offset(storage.step_pages() / 4) as usize;
        let mut batch = Batch::default();
        for start in [&self.between.settle_from[..], &[]] {
            // It reads one change more than it takes. So the neighbours of a damaged leaf stay, and
            // the keys which that leaf stands for do not grow in number.
            tree.scan(Span { start, ..Span::USER }, false, &mut |cell| {
                let has_room = batch.cells.len() < most_bytes;
                if has_room {
                    batch.push(cell);
                }
                Ok(has_room)
            })?;
            if batch.len() > 0 {
                return Ok(batch);
            }
        }
        Err(Error::corrupt("the backlog holds keys that belong elsewhere"))
    }

    /// Sets aside what one step can take, unless the commits that were accepted need it.
    fn set_aside_for_step(&mut self, overshoot: u64, is_loose: bool) -> bool {
        self.measure_room();
        let mut state = self.storage.state_mut();
        let mut room = state.room;
        room.promise_step(self.storage.step_pages() + overshoot, is_loose);
        let fits = room.need(&state.demand).0 <= room.spare();
        if fits {
            state.room = room;
        }
        fits
    }

    /// The backlog stays readable, and takes changes for as long as there is room. Always true.
    fn give_up(&self) -> bool {
        rare!(BacklogStuck);
        if !std::mem::replace(&mut self.storage.state_mut().backlog_is_stuck, true) {
            tracing::warn!("a damaged page keeps the backlog from settling; run \"jubectl validate\"");
        }
        true
    }
}

/// Changes of the backlog that lie in a row.
#[derive(Default)]
struct Batch {
    cells: Vec<u8>,
    places: Vec<Range<u32>>,
    no_ranges: SpanMap<Revision>,
}

impl Batch {
    fn len(&self) -> usize {
        self.places.len()
    }

    fn key(&self, index: usize) -> &[u8] {
        self.cell(index).expect("the index is in the batch").key()
    }

    fn push(&mut self, cell: Cell<'_>) {
        let start = self.cells.len();
        self.cells.extend_from_slice(cell.bytes());
        self.places.push(start as u32..self.cells.len() as u32);
    }
}

impl Changes for Batch {
    #[inline]
    fn cell(&self, index: usize) -> Option<Cell<'_>> {
        let place = self.places.get(index)?;
        Some(Cell::trusted(&self.cells[place.start as usize..place.end as usize]))
    }

    #[inline]
    fn deleted(&self) -> &SpanMap<Revision> {
        &self.no_ranges
    }
}
