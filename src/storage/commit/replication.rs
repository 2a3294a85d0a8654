//! What else a commit depends on in a cluster: how far a quorum has the log, and the room on the other members.
//!
//! A member's pending changes run ahead of the quorum. A checkpoint freezes them only at a quiet moment, when all
//! of them are confirmed, so nothing else reaches the tree.

use std::sync::Arc;

use super::admission::Cost;
use crate::format::{Applied, LogMark};
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, Result};
use crate::storage::log::{Group, Survey};
use crate::storage::space::Budget;

/// The last entry that is known to be committed.
#[derive(Clone, Debug)]
pub struct Confirmed {
    pub end: LogMark,
    pub applied: Applied,
    /// The latest time of any entry up to it.
    pub time_ms: u64,
}

impl Confirmed {
    /// Moves on to the next entry.
    pub fn advance(&mut self, group: &Group) {
        let stamp = group.stamp.as_ref().expect("a member's groups are stamped");
        (self.end, self.time_ms) = (Survey::after(self.end, group), self.time_ms.max(group.time_ms));
        (self.applied.index, self.applied.term) = (stamp.index, stamp.term);
        stamp.state.iter().for_each(|state| self.applied.state.clone_from(state));
    }
}

/// A member's room for further changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Room {
    /// With the part of the reserve that can be lent.
    pub pages: u64,
    /// A checkpoint would make it no larger, and the file will not grow by itself.
    pub is_exact: bool,
    pub max_change_bytes: u64,
}

/// What the leader's commits must fit in, on the voters that it hears from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerLimits {
    pub max_change_bytes: u64,
    pub least_room: Option<PeerRoom>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerRoom {
    pub room: Room,
    /// What `Replication::taken` was at the entry that the room was measured after.
    pub taken: u64,
    pub name: Arc<str>,
}

pub struct Replication {
    pub confirmed: Confirmed,
    /// A checkpoint waits to freeze, so no further change is let in.
    pub wants_quiet: bool,
    pub limits: PeerLimits,
    /// The pages that all of this leader's commits may need, each reckoned alone.
    pub taken: u64,
    /// The same, as of the last group that was closed.
    pub taken_by_closed: u64,
    /// A commit waits until the followers have this much room, or have found that they cannot make it.
    pub wanted_room: u64,
}

impl Replication {
    pub fn new(confirmed: Confirmed) -> Self {
        let limits = PeerLimits { max_change_bytes: u64::MAX, least_room: None };
        Self { confirmed, wants_quiet: false, limits, taken: 0, taken_by_closed: 0, wanted_room: 0 }
    }

    /// Whether the other members have room for a commit behind the `group_bytes` of the open group. False means
    /// that it should wait. This only spares them a group that they would decline, for each judges again.
    pub fn admits(&mut self, cost: &Cost, group_bytes: usize, budget: &Budget) -> Result<bool> {
        let most = self.limits.max_change_bytes;
        if cost.log_bytes as u64 > most {
            return Err(Error::too_large(format!(
                "the transaction changes {}, and the member with the smallest log or memory takes {}; split it",
                Size(cost.log_bytes as u64),
                Size(most)
            )));
        }
        if (group_bytes + cost.log_bytes) as u64 > most {
            return Ok(false);
        }
        let Some(PeerRoom { room, taken, name }) = &self.limits.least_room else { return Ok(true) };
        let (need, unreported) = (need_of(cost, budget), self.taken.saturating_sub(*taken));
        // What is kept back lets a full store move its keys, as the loan does in a dry run.
        let kept = if cost.footprint.has_deletes() { 0 } else { budget.reserve() / 2 };
        if need == 0 || unreported + need + kept <= room.pages {
            return Ok(true);
        }
        if room.is_exact && unreported == 0 && group_bytes == 0 {
            let message =
                format!("the member at {name} is full; delete keys or snapshots, or run \"jubectl grow\"");
            return Err(Error::new(ErrorKind::Full, message));
        }
        if need + kept > room.pages {
            self.wanted_room = self.wanted_room.max(need + kept);
        }
        Ok(false)
    }

    pub fn note_commit(&mut self, cost: &Cost, budget: &Budget) {
        self.taken += need_of(cost, budget);
    }

    /// The group may free space, so nothing is refused for what was reported before it.
    pub fn note_closed_group(&mut self) {
        self.taken_by_closed = self.taken;
        self.limits.least_room.iter_mut().for_each(|peer| peer.room.is_exact = false);
    }
}

/// A full store still deletes.
fn need_of(cost: &Cost, budget: &Budget) -> u64 {
    if !cost.footprint.adds_data() && !budget.is_pinned() {
        return 0;
    }
    budget.need(&cost.footprint).pages.saturating_sub(budget.owed())
}
