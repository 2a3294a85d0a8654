//! When a member campaigns, whom it may vote for, and the ballot that it keeps on disk.

use std::time::Duration;

use raft::StateRole;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Member;
use crate::cluster::State;
use crate::format::{Ballot, MemberId};
use crate::model::Result;
use crate::storage::EntryId;

/// An election begins after this many ticks without a leader, or up to twice as many.
pub const ELECTION_TICKS: usize = 10;
/// One that cannot campaign takes its leader for gone after so many.
const TICKS_TO_FORGET_LEADER: usize = 15;
/// After its start, a member gives its peers so long to tell it what they remember, and is wary of its log for longer.
const LISTENS_FOR: Duration = Duration::from_millis(700);
const WARY_FOR: Duration = Duration::from_secs(3);

impl Member {
    /// Before each tick of the crate, which would otherwise campaign by its own dice, and whether it may or not.
    pub(super) fn time_election(&mut self) {
        let drawn = xxh3_64_with_seed(&self.ticks.to_le_bytes(), self.seed) as usize % ELECTION_TICKS;
        let (may_campaign, is_alone) = (self.may_back(self.replica().last()), self.is_only_voter());
        let raft = &mut self.node.raft;
        raft.set_randomized_election_timeout(
            ELECTION_TICKS + if may_campaign { drawn } else { ELECTION_TICKS - 1 },
        );
        if raft.state == StateRole::Follower && !may_campaign {
            raft.election_elapsed = raft.election_elapsed.min(TICKS_TO_FORGET_LEADER);
        } else if raft.state == StateRole::Follower && is_alone {
            raft.election_elapsed = 2 * ELECTION_TICKS;
        } else if raft.state != StateRole::Leader && !may_campaign {
            let term = raft.term;
            raft.become_follower(term, raft::INVALID_ID);
        }
    }

    /// One that may have lost an acknowledged entry helps to elect only the most complete log of all, which has every
    /// committed entry that survives. Any start may hide a loss, so for a moment that holds for those in reach.
    pub(super) fn may_back(&self, last: EntryId) -> bool {
        let (now, in_doubt) = (self.clock.elapsed(), self.replica().membership().ballot.in_doubt);
        let running = now - self.started;
        if !in_doubt && running >= WARY_FOR || planted!(LostEntryOverlooked) {
            return true;
        }
        // What it has lost may be all that showed its last change of members to be committed.
        let Ok(latest) = State::decode(self.replica().latest_state()) else { return false };
        let may = [&self.state, &latest].into_iter().all(|state| {
            let has_heard_enough =
                self.peers.reaches_all(state, self.id(), now) || !in_doubt && running >= LISTENS_FOR;
            has_heard_enough && !self.peers.any_is_beyond(last, state, now)
        });
        rare!(VoteInDoubt if may && in_doubt && !self.is_only_voter());
        may
    }

    pub(super) fn known_leader(&self) -> Option<MemberId> {
        let raft = &self.node.raft;
        (raft.leader_id != raft::INVALID_ID && raft.election_elapsed < TICKS_TO_FORGET_LEADER)
            .then_some(MemberId(raft.leader_id))
    }

    /// Saves the crate's term and vote, the gap to the wall clock, and `change`, if any of them is news.
    pub(super) fn save_ballot(&mut self, change: impl FnOnce(&mut Ballot)) -> Result<()> {
        let (saved, raft) = (self.replica().membership().ballot, &self.node.raft);
        let wall_gap_ms = self.timekeeper.gap_to_save(self.engine.storage.time(), saved.wall_gap_ms);
        let mut ballot = Ballot { term: raft.term, vote: MemberId(raft.vote), wall_gap_ms, ..saved };
        change(&mut ballot);
        if ballot == saved { Ok(()) } else { self.node.mut_store().replica.save_ballot(ballot) }
    }
}
