//! What recovery and checkpoints do under the commit lock: replay, freeze, publish and stall.

use std::sync::Arc;
use std::time::Duration;

use super::{Committer, State};
use crate::model::{Error, ErrorKind, Result, Revision};
use crate::storage::commit::admission::{Frozen, Load};
use crate::storage::commit::replication::Replication;
use crate::storage::commit::{Freezing, Gate, full};
use crate::storage::log::Group;
use crate::storage::pending::Layer;
use crate::storage::read::Anchored;
use crate::storage::record::ChangeList;
use crate::storage::space::{Budget, Footprint};
use crate::storage::version::Version;
use crate::storage::writer::Ticket;
use crate::sync::MutexGuard;

/// How long a member's checkpoint waits for a quorum before it gives up its turn.
const LONGEST_WAIT_FOR_QUIET: Duration = Duration::from_secs(1);

/// A checkpoint's plan, the changes that were frozen for it, and the views that they have overtaken.
type Planned<P> = (P, Arc<Layer>, Option<Anchored>);

impl Committer {
    /// Takes a group of the log as if it had just been committed.
    pub fn replay(&self, group: &Group) {
        let state = &mut *self.state();
        group
            .changes
            .iter()
            .for_each(|cell| state.load.footprint.add_entry(&cell.entry(), self.base.pager.header()));
        state.group.skip_to(group.end().position, group.revision);
        state.load.memory = self.contents.apply(group.changes.iter(), state.group.last_revision(), None);
        self.recharge(state);
    }

    /// Seals the open group, which the writer must then be told to flush, and shuts the gate to at least `gate`.
    /// If `plan` finds something to do, it also freezes the pending changes, and anchors the views that they have
    /// overtaken. On a member of a cluster it seals nothing, and `Busy` means that no quiet moment came.
    pub fn freeze<P>(
        &self,
        gate: Gate,
        plan: impl FnOnce(Freezing<'_>) -> Option<P>,
    ) -> Result<Option<Planned<P>>> {
        let mut guard = self.state_when_quiet()?;
        let state = &mut *guard;
        if state.replication.is_none() {
            state.sealed =
                Some((state.group.bytes() > 0).then(|| self.close_group(state, ChangeList::default())));
        }
        state.gate = if state.gate == Gate::Open { gate } else { state.gate };
        state.backpressure.meet(|needs| &mut needs.checkpoint);
        state.budget.set_floating(None);
        // No view outlives a crash.
        let (for_replay, overtaken) = (state.budget, state.floating.before(state.last_commit));
        if let Some(views) = &overtaken {
            state.budget.promise_anchor(state.version.generation(), views.spill.unwrap_or_default().pages);
        }
        let (before, footprint, position) = (state.budget, state.load.footprint, state.group.position());
        let log_is_empty = position == state.version.superblock.tail.position;
        let (version, budget, backpressure) = (&state.version, &mut state.budget, &mut state.backpressure);
        let confirmed = state.replication.as_ref().map(|replication| &replication.confirmed);
        let Some(plan) = plan(Freezing { version, budget, footprint, log_is_empty, confirmed, backpressure })
        else {
            return Ok(None);
        };

        let (layer, memory) = self.contents.freeze();
        let anchored = state.floating.anchor(overtaken, (&state.version, Some(&layer)), &self.pins);
        let frozen = Frozen {
            memory: layer.bytes(),
            position,
            pace: 0,
            unrecorded: Some((footprint, for_replay)),
            is_short_of_space: !state.budget.covers(&footprint.plus(&footprint)),
            half_of_space: before.spare().saturating_sub(before.owed()) / 2,
        };
        state.load = Load::new(memory, Some(frozen));
        self.recharge(state);
        self.base.pager.memory().charge(layer.bytes());
        self.announce_room(guard);
        Ok(Some((plan, layer, anchored)))
    }

    /// The lock, at a moment when a quorum has all that is pending.
    fn state_when_quiet(&self) -> Result<MutexGuard<'_, State>> {
        let (signal, since) = (self.base.events.signal(), self.base.time.uptime());
        loop {
            let (seen, mut guard) = (signal.count(), self.state());
            let State { replication: Some(replication), group, backpressure, .. } = &mut *guard else {
                return Ok(guard);
            };
            replication.wants_quiet = (group.bytes() > 0
                || group.position() > replication.confirmed.end.position)
                && !planted!(UnconfirmedMerged);
            if !replication.wants_quiet {
                return Ok(guard);
            }
            // Whoever gives up here, the upkeep tries again, and so ends the wait of commits.
            backpressure.ask_for(|needs| &mut needs.checkpoint);
            self.durability.request(Ticket::of_revision(group.last_revision()));
            drop(guard);
            self.base.pager.device().check_writable()?;
            let left = LONGEST_WAIT_FOR_QUIET.saturating_sub(self.base.time.uptime() - since);
            if left.is_zero() || self.durability.waker().is_none() {
                let message =
                    "this member's last entry awaits a quorum; see \"jubectl cluster status\", and try again";
                return Err(Error::new(ErrorKind::Busy, message));
            }
            signal.wait(seen, left);
        }
    }

    /// Tells waiting writers how far the checkpoint has got, in thousandths.
    pub fn report_pace(&self, pace: u64) {
        let mut state = self.state();
        if let Some(frozen) = state.load.frozen.as_mut().filter(|frozen| frozen.pace < pace) {
            frozen.pace = pace;
            self.announce_room(state);
        }
    }

    /// Shows a version that the file has been switched to.
    pub fn publish(&self, version: Arc<Version>) {
        let mut guard = self.state();
        let state = &mut *guard;
        // A rollback overtakes every view. Nothing is pending then.
        if version.superblock.revision_floor != state.version.superblock.revision_floor {
            let overtaken = state.floating.before(Revision(u64::MAX));
            state.floating.anchor(overtaken, (&state.version, None), &self.pins);
        }
        state.group.skip_to(0, version.superblock.tail.revision);
        if let Some(Replication { confirmed, .. }) = &mut state.replication {
            confirmed.end.revision = confirmed.end.revision.max(version.superblock.tail.revision);
        }
        state.backlog_is_damaged &= version.has_backlog();
        self.contents.publish(version.clone());
        state.version = version;
        state.load.frozen.iter_mut().for_each(|frozen| frozen.unrecorded = None);
        self.announce_room(guard);
    }

    /// The frozen changes are all in the version.
    pub fn end_checkpoint(&self, measured: Budget) {
        self.contents.drop_frozen();
        let mut state = self.state();
        self.base.pager.memory().release(state.load.frozen.take().map_or(0, |frozen| frozen.memory));
        state.budget.renew(measured);
        state.backpressure.end_checkpoint();
        state.is_stalled = false;
        self.announce_room(state);
    }

    /// Has commits answered `Full` until the checkpoint ends. Returns their error, and whether this is news.
    pub fn stall(&self) -> (Error, bool) {
        let mut state = self.state();
        state.backpressure.meet(|needs| &mut needs.checkpoint);
        (full::stalled(&state.version), !std::mem::replace(&mut state.is_stalled, true))
    }

    pub fn end_recovery(&self) {
        self.state().is_recovering = false;
    }

    pub fn shut(&self) {
        self.state().gate = Gate::Closed;
    }

    pub fn begin_turn(&self) {
        self.state().is_checkpointing = true;
    }

    /// The checkpointer is idle again, so a pause ends.
    pub fn end_turn(&self, measured: Budget) {
        let mut state = self.state();
        state.budget.renew(measured);
        state.budget.expect_pin(false);
        state.is_checkpointing = false;
        if state.gate == Gate::Paused {
            state.gate = Gate::Open;
        }
        self.announce_room(state);
        self.durability.remind();
    }

    /// Lends the budget, with the footprint of the commits that count on it.
    pub fn with_budget<T>(&self, look: impl FnOnce(&mut Budget, &Footprint) -> T) -> T {
        let state = &mut *self.state();
        look(&mut state.budget, &state.load.footprint)
    }

    /// Returns what it was before.
    pub fn set_backlog_damaged(&self, is_damaged: bool) -> bool {
        std::mem::replace(&mut self.state().backlog_is_damaged, is_damaged)
    }
}
