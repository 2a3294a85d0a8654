//! What a member has heard from the others. It remembers the most that each has claimed to hold, and tells it so in
//! every message. That is how a member finds out that its file has gone back, before the `raft` crate sees anything.

use std::collections::BTreeMap;
use std::time::Duration;

use super::envelope::{Claim, Report};
use super::state::{Listed, State};
use crate::format::MemberId;
use crate::storage::EntryId;

/// Every member reports to every other several times in this.
const LONGEST_SILENCE: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub struct Peers(BTreeMap<MemberId, Peer>);

#[derive(Default)]
struct Peer {
    report: Report,
    heard_at: Duration,
    remembered: Claim,
}

impl Claim {
    /// Whether a member that claims this now has lost part of `earlier`. A doubt excuses the end of its log.
    pub fn falls_short_of(self, earlier: Self, in_doubt: bool) -> bool {
        self.term < earlier.term
            || self.term == earlier.term
                && (earlier.has_voted && !self.has_voted || self.index < earlier.index && !in_doubt)
    }

    fn merge(self, other: Self) -> Self {
        match self.term.cmp(&other.term) {
            std::cmp::Ordering::Less => other,
            std::cmp::Ordering::Equal => Self {
                has_voted: self.has_voted || other.has_voted,
                index: self.index.max(other.index),
                ..self
            },
            std::cmp::Ordering::Greater => self,
        }
    }
}

impl Peers {
    pub fn note(&mut self, id: MemberId, report: Report, now: Duration) {
        let peer = self.0.entry(id).or_default();
        *peer = Peer { remembered: peer.remembered.merge(report.claim), report, heard_at: now };
    }

    pub fn forget_removed(&mut self, state: &State) {
        self.0.retain(|id, _| !state.has_removed(*id));
    }

    pub fn doubt_room(&mut self) {
        self.0.values_mut().for_each(|peer| peer.report.room.is_exact = false);
    }

    pub fn longest_retry_window_ms(&self) -> u64 {
        self.0.values().map(|peer| peer.report.retry_window_ms).max().unwrap_or(0)
    }

    pub fn remembered(&self, id: MemberId) -> Claim {
        self.0.get(&id).map(|peer| peer.remembered).unwrap_or_default()
    }

    pub fn last_report(&self, id: MemberId) -> Option<&Report> {
        self.0.get(&id).map(|peer| &peer.report)
    }

    /// The report of one that is reachable.
    pub fn report(&self, id: MemberId, now: Duration) -> Option<&Report> {
        self.0
            .get(&id)
            .filter(|peer| now.saturating_sub(peer.heard_at) < LONGEST_SILENCE)
            .map(|peer| &peer.report)
    }

    pub fn reachable_voters<'a>(
        &'a self,
        state: &'a State,
        now: Duration,
    ) -> impl Iterator<Item = (&'a Listed, &'a Report)> + Clone {
        state.voters().filter_map(move |voter| Some((voter, self.report(voter.id, now)?)))
    }

    pub fn reaches_all(&self, state: &State, own: MemberId, now: Duration) -> bool {
        state.voters().all(|voter| voter.id == own || self.report(voter.id, now).is_some())
    }

    /// Whether a reachable voter has a more complete log than one that ends with `last`.
    pub fn any_is_beyond(&self, last: EntryId, state: &State, now: Duration) -> bool {
        self.reachable_voters(state, now).any(|(_, report)| report.last > last)
    }
}
