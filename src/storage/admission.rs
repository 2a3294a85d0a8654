//! Whether a commit may go ahead now: there must be room for it in the open group, in memory, in the
//! ring and, once it is merged, in the file. While a checkpoint runs, writers are let on in step with it,
//! so that they slow down rather than stop.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::cell::{ChangeList, Entry};
use super::demand::Demand;
use super::pending::Layer;
use super::state::State;
use super::version::needs_repair;
use super::wal::pages_for;
use super::{Event, Storage, Ticket};
use crate::format::Header;
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, Quoted, Result};

/// With the least change at 8 bytes, this also bounds the revisions that can be unsynced.
const MAX_GROUP_BYTES: usize = 4 << 20;
/// What the pending changes may take of the memory limit.
const PENDING_PERCENT: u64 = 65;
/// At least what a layer adds to a cell.
const MEMORY_PER_CHANGE: usize = 48;

/// What a commit has been through, over the attempts that were told to wait.
#[derive(Clone, Copy, Debug, Default)]
pub struct Waiting {
    /// The counts of checkpoints when it first waited, and of reclaims when it asked for one.
    checkpoints: Option<u64>,
    reclaims: Option<u64>,
    /// It makes room for others, so it yields to none.
    is_upkeep: bool,
}

impl Waiting {
    pub fn of_upkeep() -> Self {
        Self { is_upkeep: true, ..Self::default() }
    }

    pub(super) fn is_upkeep(&self) -> bool {
        self.is_upkeep
    }
}

pub(super) struct Cost {
    log_bytes: usize,
    memory: usize,
    pub demand: Demand,
}

impl Cost {
    #[inline]
    pub fn of(entries: &[Entry<'_>], header: &Header) -> Self {
        let (mut log_bytes, mut demand) = (0, Demand::default());
        for entry in entries {
            log_bytes += ChangeList::PER_CHANGE + entry.size();
            demand.add_entry(entry, header);
        }
        Self { log_bytes, memory: log_bytes + MEMORY_PER_CHANGE * entries.len(), demand }
    }
}

#[derive(PartialEq, Eq)]
pub(super) enum Verdict {
    Go,
    Wait,
    /// Nothing is pending, and the bound on its space is still too high.
    Rehearse,
}

impl Storage {
    /// The most bytes that one transaction may change, as far as memory goes.
    pub fn max_change_bytes(&self) -> usize {
        (self.options.memory_limit / 4).min(Layer::MAX_BYTES as u64 / 2) as usize + 4096
    }

    pub(super) fn max_group_bytes(&self) -> usize {
        MAX_GROUP_BYTES.min(self.options.memory_limit as usize / 32)
    }

    /// The memory for the active and the frozen layer together.
    #[inline]
    pub(super) fn pending_budget(&self) -> usize {
        ((self.options.memory_limit / 100 * PENDING_PERCENT) as usize).min(Layer::MAX_BYTES)
    }

    /// `rehearsed` is the edition of the room in which a rehearsal has shown that it fits.
    #[inline]
    pub(super) fn admit(
        &self,
        state: &State,
        cost: &Cost,
        waiting: &Waiting,
        rehearsed: Option<u64>,
    ) -> Result<Verdict> {
        let superblock = &state.version.superblock;
        let half_ring = superblock.header.offset(superblock.ring_pages() / 2);
        if cost.log_bytes as u64 > half_ring {
            return Err(Error::too_large(format!(
                "the transaction changes {}, and the limit is half the log, {}; split it, or grow the store",
                Size(cost.log_bytes as u64),
                Size(half_ring)
            )));
        }
        if state.yielding && !waiting.is_upkeep && !self.is_starving(waiting) {
            return Ok(Verdict::Wait);
        }
        let group_bytes = state.group.changes.bytes().len() + cost.log_bytes;
        if group_bytes > self.max_group_bytes() && !state.group.changes.is_empty() {
            self.request_sync(Ticket::of_revision(state.last_revision));
            return Ok(Verdict::Wait);
        }

        let end = state.group.position + pages_for(group_bytes, superblock.header.page_size);
        let start = state.frozen.as_ref().map_or(superblock.tail.position, |frozen| frozen.position);
        let share = if state.frozen.is_some() { 250 + self.pace.load(Relaxed) * 3 / 4 } else { 1000 };
        let ring_allowed = state.ring_limit().saturating_sub(start) * share / 1000;
        // A layer that outgrew its half during one checkpoint would leave writers nothing during the next.
        let budget = self.pending_budget();
        let memory_left =
            budget.saturating_sub(state.frozen.as_ref().map_or(0, |_| state.frozen_bytes().max(budget / 2)));
        let memory_allowed = memory_left * share as usize / 1000;
        let memory = state.active.bytes() + cost.memory;
        let alone = state.active.is_empty() && state.frozen.is_none();

        let (need, spilled) = state.room.need(&state.demand.plus(&cost.demand));
        let has_backlog = state.room.has_backlog();
        let takes_no_space =
            !cost.demand.adds_data() && !state.room.is_pinned() && !has_backlog && spilled == 0;
        let verdict = if end - start > ring_allowed || memory > memory_allowed && !alone {
            Verdict::Wait
        } else if need <= space_allowed(state, share) || takes_no_space {
            Verdict::Go
        } else if !alone || state.checkpointing {
            self.demands.growth.store(true, Relaxed);
            Verdict::Wait
        } else if has_backlog {
            if state.backlog_is_stuck {
                return Err(needs_repair());
            }
            self.demands.settle.store(true, SeqCst);
            Verdict::Wait
        } else if let Some(edition) = rehearsed {
            if edition == state.room.edition { Verdict::Go } else { Verdict::Wait }
        } else {
            return Ok(Verdict::Rehearse);
        };
        let ring_filling =
            (end - start) * 100 >= superblock.ring_pages() * u64::from(self.options.checkpoint_ring_percent);
        // What the backlog is owed does not count, since a checkpoint leaves most of that as it is.
        let spare = state.room.spare();
        let space_filling = need > spare / 2 && 2 * need > spare + state.room.need(&Demand::default()).0;
        let filling = ring_filling || memory >= budget / 2 || space_filling;
        if (filling || verdict == Verdict::Wait) && state.frozen.is_none() {
            self.demand(&self.demands.checkpoint);
        }
        Ok(verdict)
    }

    /// Notes that a commit was told to wait.
    pub(super) fn block(&self, state: &mut State, waiting: &mut Waiting) {
        waiting.checkpoints.get_or_insert(self.counters.checkpoints.load(Relaxed));
        state.yielding |= self.is_starving(waiting);
        self.demand(&self.demands.blocked);
    }

    /// Notes that a commit has had its answer.
    #[inline]
    pub(super) fn unblock(&self, state: &mut State, waiting: &Waiting) {
        if state.yielding && self.is_starving(waiting) {
            state.yielding = false;
            self.demand(&self.demands.checkpoint);
        }
    }

    /// Whether a commit has waited so long that the others must let it go first.
    pub fn is_yielding(&self) -> bool {
        self.state().yielding
    }

    /// Lets waiting commits try again.
    pub(super) fn announce_room(&self) {
        if self.demands.blocked.swap(false, SeqCst) {
            self.events.announce(Event::Room);
        }
    }

    /// To be called when nothing has happened for a while, since the commit that the others yield to may
    /// have gone away.
    pub fn release_waiters(&self) {
        self.state_mut().yielding = false;
        self.announce_room();
    }

    /// For a commit that does not fit: `Full`, unless it should wait for space to be reclaimed.
    pub(super) fn refuse_or_reclaim(&self, waiting: &mut Waiting) -> Result<()> {
        let mut state = self.state_mut();
        let superblock = &state.version.superblock;
        let expired = superblock.data.deadline().min(superblock.metadata.deadline()) <= self.time.now_ms();
        let reclaimable = expired || state.room.readers != self.long_readers().len();
        let done = self.demands.reclaims_done.load(SeqCst);
        let has_waited = *waiting.reclaims.get_or_insert(done) < done;
        if !waiting.is_upkeep && (reclaimable && !has_waited || self.can_grow(superblock)) {
            self.block(&mut state, waiting);
            self.demand(&self.demands.reclaim);
            return Ok(());
        }
        self.unblock(&mut state, waiting);

        let size = state.version.superblock.file_bytes();
        let oldest = state.version.snapshots.iter().min_by_key(|(_, record)| record.generation);
        let way_out = match oldest {
            Some((name, _)) => {
                format!("drop a snapshot, such as {}, which holds on to old data,", Quoted(name.as_bytes()))
            }
            None if state.room.readers > 0 => {
                "wait for running backups and snapshot readers to end,".to_owned()
            }
            None => "delete keys,".to_owned(),
        };
        let doubled = Size(2 * size).to_string().replace(' ', "");
        let message =
            format!("the store is full ({}); {way_out} or run \"jubectl grow {doubled}\"", Size(size));
        Err(Error::new(ErrorKind::Full, message))
    }

    #[inline]
    pub fn demand(&self, flag: &AtomicBool) {
        if !flag.load(SeqCst) && !flag.swap(true, SeqCst) {
            self.demands.of_upkeep.notify();
        }
    }

    fn is_starving(&self, waiting: &Waiting) -> bool {
        waiting.checkpoints.is_some_and(|first| self.counters.checkpoints.load(Relaxed) >= first + 2)
    }
}

/// The pages that the pending changes may need, given the `share` in thousandths that the checkpoint has earned.
#[inline]
fn space_allowed(state: &State, share: u64) -> u64 {
    let spare = state.room.spare();
    let Some(frozen) = &state.frozen else { return spare };
    let owed = state.room.need(&Demand::default()).0.min(spare);
    let most = (spare - owed).min(frozen.half_of_space);
    owed + if frozen.is_short_of_space { most * share / 1000 } else { most }
}
