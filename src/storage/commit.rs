//! To commit is to take the next revision, enter the pending changes and join the open group. Nothing
//! here waits for the disk.

use std::sync::atomic::Ordering::SeqCst;

use super::admission::{Cost, Verdict, Waiting};
use super::cell::{Entry, Kind};
use super::pager::Fetch;
use super::state::{Gate, State};
use super::{Storage, rehearsal};
use crate::model::{Durability, Result, Revision};

impl Storage {
    /// Commits `entries`, deleted ranges first, whose keys the caller has locked. `floor` is the
    /// revision floor from before it read anything. `None` means that nothing happened, and that it
    /// should run the transaction again after the next event.
    pub fn commit(
        &self,
        entries: &[Entry<'_>],
        floor: Revision,
        durability: Durability,
        waiting: &mut Waiting,
    ) -> Result<Option<Revision>> {
        let cost = Cost::of(entries, &self.pager.header);
        let mut rehearsed = None;
        loop {
            let mut state = self.state_mut();
            self.check_writable(&state)?;
            let verdict = if state.gate == Gate::Paused || state.version.superblock.revision_floor != floor {
                Verdict::Wait
            } else {
                self.admit(&state, &cost, waiting, rehearsed)
                    .inspect_err(|_| self.unblock(&mut state, waiting))?
            };
            match verdict {
                Verdict::Go => {
                    self.unblock(&mut state, waiting);
                    if state.version.unmerged.is_some() && !waiting.is_upkeep() {
                        self.check_undamaged(&state, entries)?;
                    }
                    return Ok(Some(self.append(&mut state, entries, &cost, durability)));
                }
                Verdict::Wait => {
                    self.block(&mut state, waiting);
                    return Ok(None);
                }
                // This is never the verdict once it has been rehearsed, so the loop runs twice at most.
                Verdict::Rehearse => {
                    rare!(Rehearsal);
                    let (version, room) = (state.version.clone(), state.room);
                    drop(state);
                    if !rehearsal::fits(&self.pager, &version, &room, entries, &cost.demand)? {
                        return self.refuse_or_reclaim(waiting).map(|()| None);
                    }
                    rehearsed = Some(room.edition);
                }
            }
        }
    }

    #[inline]
    fn append(
        &self,
        state: &mut State,
        entries: &[Entry<'_>],
        cost: &Cost,
        durability: Durability,
    ) -> Revision {
        state.last_revision.0 += 1;
        let revision = state.last_revision;
        for entry in entries {
            state.active.apply(state.group.changes.push(&Entry { revision, ..*entry }));
            if !entry.kind.is_deletion() {
                state.gaps.fill(entry.key);
            }
        }
        state.demand = state.demand.plus(&cost.demand);
        state.group.transactions += 1;
        state.commits += 1;
        self.recharge(state);
        if durability == Durability::Buffered && !std::mem::replace(&mut state.group.holds_buffered, true) {
            self.demands.buffered.store(true, SeqCst);
            self.demands.of_log.notify();
        }
        revision
    }

    #[inline]
    fn check_writable(&self, state: &State) -> Result<()> {
        if state.gate == Gate::Closed {
            return Err(super::flush::closed());
        }
        self.pager.device.check_writable()
    }

    /// A write does not read the tree, until a checkpoint has met damage. From then on it does, so that
    /// the changes which await a repair stay few.
    fn check_undamaged(&self, state: &State, entries: &[Entry<'_>]) -> Result<()> {
        for entry in entries.iter().filter(|entry| entry.kind != Kind::RangeDeleted) {
            state.version.get(&self.pager, entry.key, Fetch::Keep)?;
        }
        Ok(())
    }
}
