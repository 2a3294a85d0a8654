//! The one lock that commits take, and what it guards. The writer takes it to close a group, and a checkpoint
//! to freeze the pending changes and to publish a version. It is never held across a write or a sync.

mod checkpoints;
mod member;

use std::sync::Arc;

use super::admission::{Cost, Load, Shortage, ring_limit};
use super::backpressure::{Backpressure, Waiting};
use super::full;
use super::open_group::OpenGroup;
use super::replication::{Confirmed, Replication};
use super::status::{Gate, Status};
use crate::model::{self, Result, Revision};
use crate::storage::base::Base;
use crate::storage::events::{Event, Signal};
use crate::storage::log::STAMP_BYTES;
use crate::storage::pages::Fetch;
use crate::storage::read::{Contents, Floating, View};
use crate::storage::record::{ChangeList, Entry, Kind};
use crate::storage::space::{Budget, dry_run};
use crate::storage::version::{Pins, Version, needs_repair};
use crate::storage::writer::{ClosedGroup, Durability, GroupSource, NextGroup, Ticket, closed};
use crate::sync::{Mutex, MutexGuard, Unpoisoned};

/// What spills keep in memory, their index and their deleted ranges, may take this part of the memory limit.
const MEMORY_PARTS_FOR_SPILLS: u64 = 16;

pub struct Committer {
    base: Arc<Base>,
    contents: Arc<Contents>,
    durability: Arc<Durability>,
    pins: Arc<Pins>,
    state: Mutex<State>,
    upkeep: Arc<Signal>,
}

struct State {
    version: Arc<Version>,
    group: OpenGroup,
    /// The group that a checkpoint has closed, if it had commits, until the writer takes it.
    sealed: Option<Option<ClosedGroup>>,
    load: Load,
    budget: Budget,
    gate: Gate,
    /// Commits wait, however long it takes, because only the cluster may add to the log for now.
    is_held: bool,
    replication: Option<Replication>,
    backpressure: Backpressure,
    /// The log has been replayed and not yet merged, so nothing may be appended to it.
    is_recovering: bool,
    /// A checkpoint does not fit.
    is_stalled: bool,
    /// The checkpointer is at work, so `budget` may be about to change.
    is_checkpointing: bool,
    /// Settling met a damaged page when it was last tried.
    backlog_is_damaged: bool,
    floating: Floating,
    last_commit: Revision,
    commits: u64,
    /// What the active layer and the open group are charged to the memory limit.
    charged: usize,
}

impl Committer {
    pub fn new(
        base: Arc<Base>,
        contents: Arc<Contents>,
        durability: Arc<Durability>,
        pins: Arc<Pins>,
        confirmed: Option<Confirmed>,
    ) -> Self {
        let (version, upkeep) = (contents.version(), Arc::<Signal>::default());
        let state = State {
            group: OpenGroup::new(
                version.superblock.tail.position,
                contents.last_revision(),
                base.pager.page_size(),
                if confirmed.is_some() { STAMP_BYTES } else { 0 },
            ),
            budget: Budget::measure(&version, &[]),
            version,
            sealed: None,
            load: Load::new(0, None),
            gate: Gate::Open,
            is_held: confirmed.is_some(),
            replication: confirmed.map(Replication::new),
            backpressure: Backpressure::new(upkeep.clone()),
            is_recovering: true,
            is_stalled: false,
            is_checkpointing: false,
            backlog_is_damaged: false,
            floating: Floating::default(),
            last_commit: Revision(0),
            commits: 0,
            charged: 0,
        };
        Self { base, contents, durability, pins, state: Mutex::new(state), upkeep }
    }

    /// Commits `entries`, deleted ranges first, whose keys the caller has locked. `floor` is the
    /// revision floor from before it read anything. `None` means that nothing happened, and that it
    /// should run the transaction again after the next event.
    pub fn commit(
        &self,
        entries: &[Entry<'_>],
        floor: Revision,
        durability: model::Durability,
        waiting: &mut Waiting,
    ) -> Result<Option<Revision>> {
        let cost = Cost::of(entries, self.base.pager.header());
        let Some(mut state) = self.admit(entries, &cost, floor, waiting)? else { return Ok(None) };
        // A write does not read the tree, until a checkpoint has met damage. From then on it does, so that
        // the changes which await a repair stay few.
        if state.version.unmerged.is_some() && !waiting.is_upkeep {
            for entry in entries.iter().filter(|entry| entry.kind != Kind::RangeDeleted) {
                state.version.get(&self.base.pager, entry.key, Fetch::Keep)?;
            }
        }

        let own = &mut *state;
        let (revision, cells) = own.group.push(entries);
        let memory = self.contents.apply(cells, revision, own.floating.newest().map(|view| view.revision));
        own.load.add(&cost, memory);
        own.replication.iter_mut().for_each(|replication| replication.note_commit(&cost, &own.budget));
        (own.last_commit, own.commits) = (revision, own.commits + 1);
        self.recharge(own);
        if durability == model::Durability::Buffered && own.group.note_buffered() {
            drop(state);
            self.durability.request_soon();
        }
        Ok(Some(revision))
    }

    /// A view of all that is committed.
    pub fn open_view(&self) -> View {
        let (opened, device) = (self.pins.note_view(self.base.time.uptime()), self.base.pager.device());
        let (state, spills) = (&mut *self.state(), self.pins.memory());
        let footprint = Some(&state.load.footprint).filter(|footprint| !footprint.is_empty());
        let mut spill = footprint.map(|footprint| footprint.spill_size(self.base.pager.page_size()));
        // It shares its allowance with the earlier spills.
        spill.iter_mut().for_each(|spill| spill.memory += self.contents.range_bytes() + spills);
        state.floating.open(&self.contents, spill, opened, device.failure().is_some())
    }

    /// The lock, if there is room for `entries` now.
    #[inline(always)]
    fn admit(
        &self,
        entries: &[Entry<'_>],
        cost: &Cost,
        floor: Revision,
        waiting: &mut Waiting,
    ) -> Result<Option<MutexGuard<'_, State>>> {
        let mut state = self.state();
        let mut verdict = self.judge(&mut state, cost, floor, waiting);
        if verdict == Ok(Turn::DryRun) {
            rare!(DryRun);
            let (pager, version, budget) = (&self.base.pager, state.version.clone(), state.budget);
            drop(state);
            let fits =
                dry_run::fits(pager, &version, &budget, entries, &cost.footprint, waiting.is_replicated);
            state = self.state();
            verdict = fits.and_then(|fits| match self.judge(&mut state, cost, floor, waiting)? {
                Turn::DryRun if state.budget.edition() != budget.edition() => Ok(Turn::Wait),
                Turn::DryRun if fits => Ok(Turn::Go),
                Turn::DryRun => self.refuse_or_reclaim(&mut state, cost, waiting),
                turn => Ok(turn),
            });
        }
        if verdict == Ok(Turn::Wait) {
            state.backpressure.block(waiting);
            return Ok(None);
        }
        state.backpressure.unblock(waiting);
        verdict.map(|_| Some(state))
    }

    #[inline]
    fn judge(&self, state: &mut State, cost: &Cost, floor: Revision, waiting: &mut Waiting) -> Result<Turn> {
        if state.gate == Gate::Closed {
            return Err(closed());
        }
        self.base.pager.device().check_writable()?;
        if state.is_stalled {
            // The checkpointer's turn may be the one that ends the stall.
            return if state.is_checkpointing {
                Ok(Turn::Wait)
            } else {
                self.refuse_or_reclaim(state, cost, waiting)
            };
        }
        let superblock = &state.version.superblock;
        if state.gate == Gate::Paused || state.is_recovering || superblock.revision_floor != floor {
            return Ok(Turn::Wait);
        }
        cost.check(superblock)?;
        if state.backpressure.must_yield(waiting) || state.is_held && !waiting.is_replicated {
            return Ok(Turn::Wait);
        }
        if let Some(replication) = &mut state.replication
            && (replication.wants_quiet
                || !waiting.is_replicated && !replication.admits(cost, state.group.bytes(), &state.budget)?)
        {
            self.durability.request(Ticket::of_revision(state.group.last_revision()));
            return Ok(Turn::Wait);
        }
        let spill = state.floating.newest().map(|view| view.spill);
        state.budget.set_floating(spill.map(|spill| spill.unwrap_or_default().pages));
        let mut verdict = state.load.admit(cost, &state.group, &state.budget, superblock, &self.base.options);
        if let Some(spill) = spill.flatten()
            && spill.memory as u64 > self.base.options.memory_limit / MEMORY_PARTS_FOR_SPILLS
        {
            verdict.shortage = Some(Shortage::RingOrMemory);
        }
        match verdict.shortage {
            None | Some(Shortage::RingOrMemory) => {}
            Some(Shortage::Group) => {
                self.durability.request(Ticket::of_revision(state.group.last_revision()));
                return Ok(Turn::Wait);
            }
            Some(Shortage::Space) if !state.load.is_empty() || state.is_checkpointing => {
                state.backpressure.ask_for(|needs| &mut needs.growth)
            }
            Some(Shortage::Space) if !state.budget.has_backlog() => return Ok(Turn::DryRun),
            Some(Shortage::Space) if state.backlog_is_damaged => return Err(needs_repair()),
            Some(Shortage::Space) => state.backpressure.ask_for(|needs| &mut needs.settling),
        }
        if (verdict.is_filling || verdict.shortage.is_some()) && state.load.frozen.is_none() {
            state.backpressure.ask_for(|needs| &mut needs.checkpoint);
        }
        Ok(if verdict.shortage.is_some() { Turn::Wait } else { Turn::Go })
    }

    /// For a commit that does not fit: `Full`, unless it should wait for space to be reclaimed.
    fn refuse_or_reclaim(&self, state: &mut State, cost: &Cost, waiting: &mut Waiting) -> Result<Turn> {
        let superblock = &state.version.superblock;
        let expired =
            superblock.data.deadline().min(superblock.metadata.deadline()) <= self.base.time.now_ms();
        let reclaimable = expired && !state.is_stalled || state.budget.pins() != self.pins.versions().len();
        let has_waited = state.backpressure.has_reclaimed_for(waiting);
        if !waiting.is_upkeep
            && (reclaimable && !has_waited || state.backpressure.next_size(&self.base, superblock).is_some())
        {
            state.backpressure.ask_for(|needs| &mut needs.reclaim);
            return Ok(Turn::Wait);
        }
        Err(if state.is_stalled {
            full::stalled(&state.version)
        } else {
            full::full(
                &state.version,
                state.budget.pins() > 0 || state.floating.newest().is_some(),
                !cost.footprint.adds_data(),
            )
        })
    }

    fn close_group(&self, state: &mut State, spare: ChangeList) -> ClosedGroup {
        let group = state.group.close(spare);
        state.replication.iter_mut().for_each(Replication::note_closed_group);
        assert!(
            state.group.position() <= ring_limit(&state.version.superblock),
            "the ring has room for what is admitted"
        );
        self.recharge(state);
        group
    }

    /// Lets waiting commits try again.
    fn announce_room(&self, mut state: MutexGuard<'_, State>) {
        if state.backpressure.meet(|needs| &mut needs.blocked) {
            drop(state);
            self.base.events.announce(Event::Room);
        }
    }

    #[inline]
    fn recharge(&self, state: &mut State) {
        self.base
            .pager
            .memory()
            .recharge(&mut state.charged, state.load.memory + (state.group.bytes() & !0xFFFF));
    }

    #[inline]
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unpoisoned()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Turn {
    Go,
    Wait,
    /// Nothing is pending, and the bound on its space is still too high.
    DryRun,
}

impl GroupSource for Committer {
    fn next_group(&self, spare: &mut ChangeList, for_time: bool) -> NextGroup {
        let mut state = self.state();
        if let Some(sealed) = state.sealed.take() {
            return NextGroup::Sealed(sealed);
        }
        if state.group.bytes() == 0 {
            // While the gate is shut the log stays empty, and the next switch persists the time.
            let wants_quiet = state.replication.as_ref().is_some_and(|replication| replication.wants_quiet);
            if !for_time || state.gate != Gate::Open || state.is_held || wants_quiet {
                return NextGroup::Open(None);
            }
            if state.is_recovering || state.group.end_with(0) > ring_limit(&state.version.superblock) {
                state.backpressure.ask_for(|needs| &mut needs.checkpoint);
                return NextGroup::Open(None);
            }
            rare!(GroupOfTimeAlone);
        }
        let group = self.close_group(&mut state, std::mem::take(spare));
        self.announce_room(state);
        NextGroup::Open(Some(group))
    }
}

/// For upkeep.
impl Committer {
    pub fn status(&self) -> Status {
        let state = self.state();
        Status {
            needs: state.backpressure.needs(),
            is_stalled: state.is_stalled,
            is_held: state.is_held,
            can_settle: state.version.has_backlog() && !state.backlog_is_damaged && !state.is_stalled,
            is_merging: state.load.frozen.is_some() && !state.is_stalled,
            active_bytes: state.load.memory,
            frozen_bytes: state.load.frozen.as_ref().map_or(0, |frozen| frozen.memory),
            log_position: state.group.position(),
            free_percent: if state.is_stalled {
                0
            } else {
                state.budget.spare() * 100 / state.version.superblock.file_pages
            },
            next_size: state.backpressure.next_size(&self.base, &state.version.superblock),
            commits: state.commits,
            checkpoints: state.backpressure.checkpoints(),
        }
    }

    pub fn upkeep_signal(&self) -> &Signal {
        &self.upkeep
    }

    /// Then waiting commits try again.
    pub fn with_backpressure(&self, change: impl FnOnce(&mut Backpressure)) {
        let mut state = self.state();
        change(&mut state.backpressure);
        self.announce_room(state);
    }
}
