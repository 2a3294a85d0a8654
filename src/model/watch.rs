//! What a watcher is told.

use super::{KeyRange, Record, Revision};

/// One step of a watch.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WatchEvent {
    /// A durable transaction changed watched keys.
    Commit(Commit),
    /// Every change up to this revision has been delivered, so a new watch can start after it.
    Progress(Revision),
}

impl WatchEvent {
    /// The revision after which to resume, once this event has been handled.
    pub fn revision(&self) -> Revision {
        match self {
            Self::Commit(commit) => commit.revision,
            Self::Progress(revision) => *revision,
        }
    }
}

/// All that one transaction did to the watched keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit {
    /// The transaction's revision.
    pub revision: Revision,
    /// Its changes, to be applied in this order.
    pub changes: Vec<Change>,
}

/// A change to one key, or the deletion of a range.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// The key now has this record.
    Set(String, Record),
    /// The key was deleted.
    Deleted(String),
    /// The key expired and was swept away.
    Expired(String),
    /// Every key in this part of the watched range was deleted.
    RangeDeleted(KeyRange),
}
