//! What the committer shows to checkpoints and to the upkeep.

use super::backpressure::{Backpressure, Needs};
use super::replication::Confirmed;
use crate::storage::space::{Budget, Footprint};
use crate::storage::version::Version;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Open,
    /// Commits wait, as the ring moves or a rollback replaces the tree.
    Paused,
    Closed,
}

/// What a checkpoint decides by as it begins. It sets the space that it needs aside in `budget`.
pub struct Freezing<'a> {
    pub version: &'a Version,
    pub budget: &'a mut Budget,
    pub footprint: Footprint,
    pub log_is_empty: bool,
    /// On a member of a cluster, the entry that the frozen changes end with.
    pub confirmed: Option<&'a Confirmed>,
    pub backpressure: &'a mut Backpressure,
}

/// The figures of one moment.
pub struct Status {
    pub needs: Needs,
    pub is_stalled: bool,
    /// The store makes no commits of its own for now.
    pub is_held: bool,
    /// A checkpoint would make the backlog smaller.
    pub can_settle: bool,
    pub is_merging: bool,
    pub active_bytes: usize,
    pub frozen_bytes: usize,
    /// Where the next group will be written.
    pub log_position: u64,
    pub free_percent: u64,
    /// The size to which `max_size` lets the file grow next.
    pub next_size: Option<u64>,
    pub commits: u64,
    pub checkpoints: u64,
}
