//! What the store should hold, and how much of that a crash may take: any suffix of the commits that no
//! durable reply depends on.

use std::collections::BTreeMap;

use super::semantics::{Data, Key, Promise, Refusal, Slot, is_expired};
use crate::clock::ClockOffset;
use crate::model::{Record, Revision};

#[derive(Clone)]
pub struct Frozen {
    pub data: Data,
    pub revision: Revision,
}

/// A change to the superblock that was under way when the store stopped.
pub enum Doubt {
    Created(&'static str, Frozen),
    /// Its name is known only if it happened.
    TookPeriodic(Frozen),
    Dropped(&'static str),
    RolledBack(&'static str, Revision),
}

/// What the store remembers for a retry token.
#[derive(Clone, Debug)]
pub struct Remembered {
    pub sequence: u64,
    pub revision: Revision,
    pub until_ms: u64,
    /// Counts and sums.
    pub answer: Result<Vec<(u64, i64)>, Refusal>,
}

pub struct Commit {
    pub revision: Revision,
    pub time_ms: u64,
    pub clock_offset: ClockOffset,
    /// Each key with what it held before, and after.
    pub changes: Vec<(Key, Slot, Slot)>,
    pub token: Option<(Key, Option<Remembered>)>,
}

#[derive(Default)]
pub struct Model {
    pub data: Data,
    pub tokens: BTreeMap<Key, Remembered>,
    pub snapshots: BTreeMap<&'static str, Frozen>,
    pub commits: Vec<Commit>,
    /// All that durable replies have depended on.
    pub promised: Promise,
    /// The highest revision that anyone was told of, even if a crash has taken it since.
    pub issued: Revision,
    pub last_rollback: Revision,
}

impl Model {
    pub fn acknowledge(&mut self, promise: Promise) {
        self.promised.revision = self.promised.revision.max(promise.revision);
        self.promised.time_ms = self.promised.time_ms.max(promise.time_ms);
    }

    pub fn acknowledge_up_to(&mut self, revision: Revision) {
        let last = self.commits.iter().rfind(|commit| commit.revision <= revision);
        self.acknowledge(Promise { revision: last.map_or(Revision(0), |last| last.revision), time_ms: 0 });
    }

    pub fn issue(&mut self, revision: Revision) {
        assert!(revision > self.issued, "revision {revision} is issued after {}", self.issued);
        self.issued = revision;
    }

    pub fn freeze(&self, revision: Revision) -> Frozen {
        Frozen { data: self.data.clone(), revision }
    }

    pub fn roll_back(&mut self, name: &str, revision: Revision) {
        self.data = self.snapshots[name].data.clone();
        for slot in self.data.values_mut() {
            slot.record = slot.record.map(|record| Record { revision, ..record });
        }
        self.acknowledge_up_to(revision);
        (self.issued, self.last_rollback) = (self.issued.max(revision), revision);
    }

    /// Forgets what has expired by `from_ms`, as the store's time goes back to `to_ms`.
    pub fn set_time_back(&mut self, from_ms: u64, to_ms: u64) {
        let trees = self.snapshots.values_mut().map(|frozen| &mut frozen.data).chain([&mut self.data]);
        for slot in trees.flat_map(|data| data.values_mut()) {
            slot.record.take_if(|record| is_expired(record, from_ms));
        }
        self.tokens.retain(|_, known| known.until_ms >= from_ms);
        self.commits.iter_mut().for_each(|commit| commit.time_ms = commit.time_ms.min(to_ms));
        self.promised.time_ms = self.promised.time_ms.min(to_ms);
    }

    /// Takes back the commits that a crash has lost.
    pub fn lose(&mut self, is_lost: impl Fn(Revision) -> bool) {
        while let Some(commit) = self.commits.pop_if(|commit| is_lost(commit.revision)) {
            assert!(
                commit.revision > self.promised.revision,
                "the acknowledged commit {} is lost",
                commit.revision
            );
            self.data.extend(commit.changes.iter().map(|&(key, before, _)| (key, before)));
            match commit.token {
                Some((token, Some(before))) => drop(self.tokens.insert(token, before)),
                Some((token, None)) => drop(self.tokens.remove(token)),
                None => {}
            }
            rare!(CommitsLost);
        }
    }
}
