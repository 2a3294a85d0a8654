//! What a member says of itself: to its peers with every message, and to an operator.

use raft::eraftpb::{Message, MessageType};

use super::{Member, Send};
use crate::cluster::envelope::{Claim, Report};
use crate::cluster::status::status_of;
use crate::format::MemberId;
use crate::model::ClusterStatus;

const TICKS_FOR_A_COMMAND: u64 = 30;

impl Member {
    pub(super) fn send_all(&mut self, messages: Vec<Message>, send: Send<'_>) {
        let Some(report) = (!messages.is_empty()).then(|| self.report()) else { return };
        for mut message in messages {
            if message.msg_type == MessageType::MsgHeartbeat {
                message.commit_term = self.node.raft.raft_log.term(message.commit).unwrap_or(0);
            }
            let to = MemberId(message.to);
            self.sealer.seal(&report, self.peers.remembered(to), Some(&message), |bytes| send(to, bytes));
        }
    }

    pub(super) fn report_to_all(&mut self, send: Send<'_>) {
        let (report, own) = (self.report(), self.id());
        for to in self.state.members.iter().map(|member| member.id).filter(|&id| id != own) {
            self.sealer.seal(&report, self.peers.remembered(to), None, |bytes| send(to, bytes));
        }
    }

    /// Only what is on its disk.
    pub(super) fn claim(&self) -> Claim {
        let (ballot, last) = (self.replica().membership().ballot, self.replica().entries().last());
        let index = if last.term == ballot.term { last.index } else { 0 };
        Claim { term: ballot.term, has_voted: ballot.vote != MemberId(0), index }
    }

    fn report(&self) -> Report {
        let (replica, time) = (self.replica(), self.engine.storage.time());
        let in_doubt = replica.membership().ballot.in_doubt;
        let problem = match (self.follower.refusal(), self.copy_from) {
            (_, Some(_)) => Some("it is copying the store".into()),
            (Some(refusal), _) => Some(refusal.to_string()),
            _ if self.ticks_overdue > TICKS_FOR_A_COMMAND => {
                Some("it has yet to carry out a snapshot command; if it is full, run \"jubectl grow\"".into())
            }
            _ => in_doubt
                .then(|| "its log ended in a torn write, so it votes only once it has caught up".into()),
        };
        let mut room = replica.room();
        // The command may be about to drop a snapshot.
        room.is_exact &= self.unfinished.is_none() || problem.is_some();
        Report {
            claim: self.claim(),
            in_doubt,
            start: replica.entries().start(),
            last: replica.last(),
            commit: replica.confirmed().applied.index,
            // A rollback has a revision, but no change in the log.
            revision: replica
                .confirmed()
                .end
                .revision
                .max(self.engine.storage.version().superblock.revision_floor),
            time_ms: time.now_ms(),
            clock_offset: time.offset(),
            wall_gap_ms: time.wall_gap_ms(),
            room,
            wanted_room: if self.leader.is_some() { replica.demand().1 } else { 0 },
            retry_window_ms: self.engine.options().retry_window_ms(),
            problem,
        }
    }

    /// The cluster as this member sees it.
    pub fn status(&self) -> ClusterStatus {
        let (own, now) = ((self.id(), &self.report()), self.clock.elapsed());
        status_of(&self.state, own, &self.peers, self.known_leader(), self.node.raft.term, now)
    }
}
