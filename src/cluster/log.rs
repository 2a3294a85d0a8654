//! The ring as the `raft` crate sees it. The latest entries are also kept in memory, all that are unconfirmed among
//! them, so that the crate never fails to read one that it must apply.

use std::cell::Cell;
use std::collections::VecDeque;

use raft::eraftpb::{ConfState, Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, StorageError};

use super::State;
use super::envelope::entry_of;
use crate::model::Result;
use crate::storage::Replica;

/// Of confirmed entries, for the followers that were not the first to answer.
const KEPT_BYTES: usize = 1 << 20;

pub type Node = raft::RawNode<Log>;

pub struct Log {
    pub replica: Replica,
    initial: ConfState,
    recent: VecDeque<Entry>,
    recent_bytes: usize,
    /// The latest entry that the ring was found to have lost.
    lost: Cell<Option<u64>>,
}

impl Log {
    pub fn new(replica: Replica, state: &State) -> Self {
        let ids = |votes| state.members.iter().filter(move |it| it.is_voter == votes).map(|it| it.id.0);
        let recent: VecDeque<_> = replica.unconfirmed().map(entry_of).collect();
        let (initial, recent_bytes) =
            (ConfState::from((ids(true), ids(false))), recent.iter().map(size).sum());
        Self { replica, initial, recent, recent_bytes, lost: Cell::new(None) }
    }

    /// `entries` are those that were staged. On return they are durable.
    pub fn append(&mut self, entries: Vec<Entry>) -> Result<()> {
        self.replica.write()?;
        let last = self.replica.entries().last().index;
        assert!(entries.last().is_none_or(|entry| entry.index == last), "the crate appends what was staged");
        self.recent_bytes += entries.iter().map(size).sum::<usize>();
        self.recent.extend(entries);
        Ok(())
    }

    pub fn confirm(&mut self, index: u64) {
        self.replica.confirm(index);
        while self.recent_bytes > KEPT_BYTES
            && let Some(entry) = self.recent.front().filter(|entry| entry.index <= index)
        {
            self.recent_bytes -= size(entry);
            self.recent.pop_front();
        }
        self.lost.take().into_iter().for_each(|index| self.replica.forget_up_to(index));
    }

    fn entry(&self, index: u64) -> Option<Entry> {
        let behind_first = self.recent.front().and_then(|first| index.checked_sub(first.index));
        if let Some(entry) = behind_first.and_then(|at| self.recent.get(at as usize)) {
            return Some(entry.clone());
        }
        let group = self.replica.read(index);
        self.lost.set(self.lost.get().max(group.is_none().then_some(index)));
        group.as_ref().map(entry_of)
    }
}

/// In memory, and roughly on the wire. An entry that is read from the ring also costs a page.
fn size(entry: &Entry) -> usize {
    entry.context.len() + 1024
}

impl raft::Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        let (ballot, commit) = (self.replica.membership().ballot, self.replica.confirmed().applied.index);
        let hard_state = HardState { term: ballot.term, vote: ballot.vote.0, commit, ..HardState::default() };
        Ok(RaftState::new(hard_state, self.initial.clone()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        let (mut entries, mut left) = (Vec::new(), max_size.into().unwrap_or(u64::MAX));
        for index in low..high {
            let entry = self.entry(index).ok_or(StorageError::Compacted)?;
            left = left.saturating_sub(size(&entry) as u64);
            if left == 0 && !entries.is_empty() {
                break;
            }
            entries.push(entry);
        }
        Ok(entries)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        Ok(self.replica.entries().term(index).ok_or(StorageError::Compacted)?)
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.replica.entries().start().index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.replica.entries().last().index)
    }

    /// A member that the ring has passed learns so from the leader's reports, and fetches a copy by itself.
    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        Err(StorageError::SnapshotTemporarilyUnavailable.into())
    }
}
