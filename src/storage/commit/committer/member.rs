//! What a member of a cluster does under the commit lock: take the leader's changes, and tell its room.

use super::{Committer, State};
use crate::model::{Result, Revision};
use crate::storage::commit::admission::{Cost, ring_limit};
use crate::storage::commit::replication::Replication;
use crate::storage::commit::{Gate, PeerLimits, Room, Waiting};
use crate::storage::record::ChangeList;
use crate::storage::writer::{ClosedGroup, Ticket};

impl Committer {
    pub fn is_replicated(&self) -> bool {
        self.state().replication.is_some()
    }

    pub fn hold(&self, is_held: bool) {
        let mut state = self.state();
        if std::mem::replace(&mut state.is_held, is_held) && !is_held {
            self.announce_room(state);
        }
    }

    /// Takes the leader's `changes`, if their checkpoint is sure to fit here too. Returns the pages of their group.
    /// `None` means that it should be offered them again after the next event.
    pub fn follow(
        &self,
        changes: &ChangeList,
        revision: Revision,
        waiting: &mut Waiting,
    ) -> Result<Option<u64>> {
        let entries: Vec<_> = changes.iter().map(|cell| cell.entry()).collect();
        let mut cost = Cost::of(&entries, self.base.pager.header());
        cost.log_bytes = changes.bytes().len();
        let Some(mut state) = self.admit(&entries, &cost, self.contents.floor(), waiting)? else {
            return Ok(None);
        };
        let (start, end) = (state.group.position(), state.group.end_with(cost.log_bytes));
        state.group.skip_to(end, revision);
        let viewed = state.floating.newest().map(|view| view.revision);
        let memory = self.contents.apply(changes.iter(), state.group.last_revision(), viewed);
        state.load.add(&cost, memory);
        let transactions = entries.chunk_by(|one, next| one.revision == next.revision).count();
        (state.last_commit, state.commits) = (revision, state.commits + transactions as u64);
        self.recharge(&mut state);
        Ok(Some(end - start))
    }

    /// Closes a group without changes that moves on to `revision`. A quorum may depend on such a one, so it needs
    /// nothing but an open gate and a page of the ring.
    pub fn empty_group(&self, revision: Revision) -> Option<ClosedGroup> {
        let state = &mut *self.state();
        if state.group.end_with(0) > ring_limit(&state.version.superblock) {
            state.backpressure.ask_for(|needs| &mut needs.checkpoint);
            return None;
        }
        if state.gate != Gate::Open || state.group.bytes() > 0 {
            self.durability.request(Ticket::of_revision(state.group.last_revision()));
            state.backpressure.block(&mut Waiting::of_follower());
            return None;
        }
        state.group.skip_to(0, revision);
        self.contents.apply(std::iter::empty(), state.group.last_revision(), None);
        Some(self.close_group(state, ChangeList::default()))
    }

    pub fn is_ring_full(&self) -> bool {
        let state = self.state();
        state.group.position() >= ring_limit(&state.version.superblock)
    }

    pub fn room(&self) -> Room {
        let State { budget, load, version, is_stalled, is_checkpointing, backpressure, .. } = &*self.state();
        let is_settled = *is_stalled || load.is_empty() && !budget.has_backlog() && !is_checkpointing;
        let half_ring = version.superblock.header.offset(version.superblock.ring_pages() / 2);
        let pages = budget.spare_with_loan().saturating_sub(budget.need(&load.footprint).pages);
        Room {
            pages: if *is_stalled { 0 } else { pages },
            is_exact: is_settled && backpressure.next_size(&self.base, &version.superblock).is_none(),
            max_change_bytes: half_ring.min(self.base.options.max_change_bytes() as u64),
        }
    }

    /// Then waiting commits try again.
    pub fn set_peer_limits(&self, limits: PeerLimits) {
        let mut state = self.state();
        if let Some(replication) = state.replication.as_mut().filter(|own| own.limits != limits) {
            (replication.limits, replication.wanted_room) = (limits, 0);
            self.announce_room(state);
        }
    }

    /// `None` unless this is a member.
    pub fn with_replication<T>(&self, work: impl FnOnce(&mut Replication) -> T) -> Option<T> {
        self.state().replication.as_mut().map(work)
    }
}
