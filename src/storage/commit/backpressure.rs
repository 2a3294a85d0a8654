//! The commits that have to wait, and what they ask of the upkeep. None waits for ever: one that has seen two
//! checkpoints go by goes before all others.

use std::sync::Arc;
use std::time::Duration;

use crate::format::{MAX_FILE_BYTES, Superblock};
use crate::storage::base::Base;
use crate::storage::events::Signal;

/// What a commit has been through, over the attempts that were told to wait.
#[derive(Clone, Copy, Debug, Default)]
pub struct Waiting {
    /// The counts of checkpoints when it first waited, and of reclaims when it asked for one.
    checkpoints: Option<u64>,
    reclaims: Option<u64>,
    /// It makes room for others, so it yields to none.
    pub(super) is_upkeep: bool,
    /// It is a group that the leader of a cluster has made.
    pub(super) is_replicated: bool,
}

impl Waiting {
    pub fn of_upkeep() -> Self {
        Self { is_upkeep: true, ..Self::default() }
    }

    pub fn of_follower() -> Self {
        Self { is_replicated: true, ..Self::default() }
    }
}

/// What commits are waiting for, or soon will be.
#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    pub checkpoint: bool,
    /// Space is short, so the next checkpoint must settle all of the backlog.
    pub settling: bool,
    /// A commit would be refused as `Full`, unless sweeping, growth or a checkpoint makes room.
    pub reclaim: bool,
    /// A commit has had to wait for space, which a larger file would have spared it.
    pub growth: bool,
    /// A commit has been told to wait.
    pub blocked: bool,
    /// One has waited so long that the others must let it go first.
    pub yielding: bool,
}

#[derive(Default)]
pub struct Backpressure {
    needs: Needs,
    /// Notified when a need arises.
    upkeep: Arc<Signal>,
    checkpoints: u64,
    reclaims: u64,
    growth_failed_at: Option<Duration>,
}

impl Backpressure {
    pub fn new(upkeep: Arc<Signal>) -> Self {
        Self { upkeep, ..Self::default() }
    }

    pub fn needs(&self) -> Needs {
        self.needs
    }

    pub fn checkpoints(&self) -> u64 {
        self.checkpoints
    }

    /// Raises the need that `which` picks.
    #[inline]
    pub fn ask_for(&mut self, which: impl FnOnce(&mut Needs) -> &mut bool) {
        if !std::mem::replace(which(&mut self.needs), true) {
            self.upkeep.notify();
        }
    }

    /// Lowers it, and returns whether it was raised.
    pub fn meet(&mut self, which: impl FnOnce(&mut Needs) -> &mut bool) -> bool {
        std::mem::take(which(&mut self.needs))
    }

    #[inline]
    pub fn must_yield(&self, waiting: &Waiting) -> bool {
        self.needs.yielding && !waiting.is_upkeep && !self.is_starving(waiting)
    }

    /// Notes that a commit was told to wait.
    pub fn block(&mut self, waiting: &mut Waiting) {
        waiting.checkpoints.get_or_insert(self.checkpoints);
        self.needs.yielding |= self.is_starving(waiting);
        self.ask_for(|needs| &mut needs.blocked);
    }

    /// Notes that a commit has had its answer.
    #[inline]
    pub fn unblock(&mut self, waiting: &Waiting) {
        if self.needs.yielding && self.is_starving(waiting) {
            self.needs.yielding = false;
            self.ask_for(|needs| &mut needs.checkpoint);
        }
    }

    /// Whether space has been reclaimed since this was first asked for the commit.
    pub fn has_reclaimed_for(&self, waiting: &mut Waiting) -> bool {
        *waiting.reclaims.get_or_insert(self.reclaims) < self.reclaims
    }

    /// For when nothing has happened for a while, since the commit that the others yield to may have gone away.
    pub fn stop_yielding(&mut self) {
        self.needs.yielding = false;
    }

    pub fn end_checkpoint(&mut self) {
        self.checkpoints += 1;
    }

    /// All that could be reclaimed has been, so the commits that asked for it may get their answer.
    pub fn end_reclaim(&mut self) {
        (self.needs.reclaim, self.needs.yielding, self.reclaims) = (false, false, self.reclaims + 1);
    }

    /// After a failure the file does not grow by itself for the length of one checkpoint interval.
    pub fn end_growth(&mut self, failed_at: Option<Duration>) {
        (self.needs.growth, self.growth_failed_at) = (false, failed_at);
    }

    /// The size to which `max_size` lets the file grow next.
    pub fn next_size(&self, Base { options, time, .. }: &Base, superblock: &Superblock) -> Option<u64> {
        let size = options.max_size?.min(2 * superblock.file_bytes()).min(MAX_FILE_BYTES);
        let gains_a_page = size / superblock.header.page_size as u64 > superblock.file_pages;
        let has_just_failed = |at| time.uptime().saturating_sub(at) < options.checkpoint_interval;
        (gains_a_page && !self.growth_failed_at.is_some_and(has_just_failed)).then_some(size)
    }

    fn is_starving(&self, waiting: &Waiting) -> bool {
        waiting.checkpoints.is_some_and(|first| self.checkpoints >= first + 2)
    }
}
