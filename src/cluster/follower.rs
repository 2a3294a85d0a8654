//! Taking the leader's entries. The store is offered each one before the `raft` crate is, so none is acknowledged
//! unless its checkpoint is sure to fit. What the store declines waits here, while heartbeats go by.

use std::collections::VecDeque;

use raft::StateRole;
use raft::eraftpb::Message;

use super::envelope::proposal_of;
use super::log::Node;
use super::state::{SnapshotCommand, State};
use crate::model::{Error, ErrorKind, Result};

/// More than a leader has in flight. One that is dropped is sent again.
const MAX_HELD_MESSAGES: usize = 64;
const MAX_HELD_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Follower {
    held: VecDeque<Message>,
    /// Why the store has refused the first of them, if waiting alone will not help.
    refusal: Option<Error>,
}

pub enum Progress {
    /// It holds no more.
    Done,
    Declined,
    /// The entry of its own at this index is not the leader's.
    Conflict(u64),
}

impl Follower {
    pub fn hold(&mut self, append: Message) {
        let bytes: usize =
            self.held.iter().flat_map(|held| &held.entries).map(|entry| entry.context.len()).sum();
        if self.held.len() < MAX_HELD_MESSAGES && bytes < MAX_HELD_BYTES {
            self.held.push_back(append);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.held.is_empty()
    }

    pub fn refusal(&self) -> Option<&Error> {
        self.refusal.as_ref()
    }

    /// While a command is `unfinished`, no change may follow it.
    pub fn take_entries(
        &mut self,
        node: &mut Node,
        unfinished: &mut Option<SnapshotCommand>,
    ) -> Result<Progress> {
        while let Some(mut append) = self.held.pop_front() {
            let raft = &mut node.raft;
            if append.term > raft.term || append.term == raft.term && raft.state != StateRole::Follower {
                raft.become_follower(append.term, append.from);
            }
            let mut entries = append.take_entries().into_vec();
            let is_next = append.term == raft.term
                && append.index >= raft.raft_log.committed
                && raft.raft_log.match_term(append.index, append.log_term);
            if !is_next {
                // The crate's answer tells the leader where to go on from.
                drop(node.step(append));
                continue;
            }
            // This may be all that a checkpoint waits for, and so all that the entries do.
            raft.raft_log.commit_to(append.commit.min(append.index));
            let mut taken = 0;
            for entry in &entries {
                if !node.raft.raft_log.match_term(entry.index, entry.term) {
                    if entry.index <= node.raft.raft_log.last_index() {
                        return Ok(Progress::Conflict(entry.index));
                    }
                    if !self.offer(node, entry, append.commit, unfinished)? {
                        break;
                    }
                }
                taken += 1;
            }
            let declined = entries.split_off(taken);
            let (log_term, index) =
                entries.last().map_or((append.log_term, append.index), |it| (it.term, it.index));
            let rest = (!declined.is_empty()).then(|| Message {
                log_term,
                index,
                entries: declined.into(),
                ..append.clone()
            });
            if taken > 0 || rest.is_none() {
                drop(node.step(Message { entries: entries.into(), ..append }));
            }
            if let Some(rest) = rest {
                rare!(EntryDeclined);
                self.held.push_front(rest);
                return Ok(Progress::Declined);
            }
        }
        self.refusal = None;
        Ok(Progress::Done)
    }

    fn offer(
        &mut self,
        node: &mut Node,
        entry: &raft::eraftpb::Entry,
        committed: u64,
        unfinished: &mut Option<SnapshotCommand>,
    ) -> Result<bool> {
        let proposal = proposal_of(entry)?;
        let state = proposal.state.as_deref().map(State::decode).transpose()?;
        if unfinished.is_some() && (state.is_some() || !proposal.changes.is_empty()) {
            return Ok(false);
        }
        match node.mut_store().replica.stage(entry.term, proposal, committed) {
            Ok(true) => {
                self.refusal = None;
                state.into_iter().for_each(|state| *unfinished = state.command);
                Ok(true)
            }
            Err(error) if matches!(error.kind(), ErrorKind::Full | ErrorKind::TooLarge) => {
                if self.refusal.is_none() {
                    tracing::error!("this member falls behind until it has grown: {error}");
                }
                self.refusal = Some(error);
                Ok(false)
            }
            // The store is closing.
            Err(error) if error.kind() == ErrorKind::Busy => Ok(false),
            outcome => outcome,
        }
    }
}
