//! What an operator can ask of a store, and the answers. Field names here are the JSON field names.

use serde::Serialize;

use super::{ClusterRequest, ClusterStatus, Revision};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AdminRequest {
    Info,
    Manifest,
    Checkpoint,
    Validate,
    Grow(u64),
    CreateSnapshot(String),
    ListSnapshots,
    DropSnapshot(String),
    Rollback(String),
    #[cfg_attr(not(any(feature = "client", feature = "server")), allow(dead_code))]
    Cluster(ClusterRequest),
}

#[derive(Clone, Debug, PartialEq)]
pub enum AdminReply {
    Info(Box<Info>),
    Manifest(Box<Manifest>),
    Validation(Validation),
    Snapshots(Vec<SnapshotInfo>),
    /// The revision of the checkpoint that carried the request out.
    Done(Revision),
    #[cfg_attr(not(any(feature = "client", feature = "server")), allow(dead_code))]
    Cluster(ClusterStatus),
}

/// A store's present state. Counts run from when it was opened.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Info {
    /// The file format's major version.
    pub format_major: u16,
    /// The file format's minor version.
    pub format_minor: u16,
    /// The version of `disk.fbs`.
    pub disk_schema: u16,
    /// The version of `wal.fbs`.
    pub wal_schema: u16,
    /// The version of `wire.fbs`.
    pub wire_schema: u16,
    /// Why the store has stopped writing, if it has.
    pub stopped: Option<String>,
    /// Milliseconds since it was opened.
    pub uptime_ms: u64,
    /// The store's clock, as Unix time in milliseconds.
    pub time_ms: u64,
    /// The last commit.
    pub last_revision: Revision,
    /// The last commit that is on disk.
    pub durable_revision: Revision,
    /// The last commit that is in the tree.
    pub checkpointed_revision: Revision,
    /// Keys, with those that have expired and are not yet swept.
    /// It is exact after a checkpoint, and may be an estimate under heavy writes or soon after them.
    pub keys: u64,
    /// The file's size.
    pub file_bytes: u64,
    /// Room left for data, as of the last checkpoint.
    pub free_bytes: u64,
    /// Space taken by values above the inline threshold, as of the last checkpoint.
    pub large_value_bytes: u64,
    /// Space taken by checkpointed changes that wait in the backlog to be merged into the tree.
    pub backlog_bytes: u64,
    /// The use of each region.
    pub regions: Vec<RegionUse>,
    /// Named snapshots.
    pub snapshots: u64,
    /// The limit on cache, pending changes and buffers together.
    pub memory_limit: u64,
    /// Memory held by changes that await a checkpoint.
    pub pending_bytes: u64,
    /// Memory held by the cache.
    pub cache_bytes: u64,
    /// Pages found in the cache.
    pub cache_hits: u64,
    /// Pages read from the file.
    pub cache_misses: u64,
    /// The share of hits, from 0 to 1.
    pub cache_hit_rate: f64,
    /// Transactions that hold or await locks.
    pub active_transactions: u64,
    /// Transactions that changed something.
    pub commits: u64,
    /// Transactions that were refused.
    pub aborts: u64,
    /// Commits a second, over the last few seconds.
    pub commits_per_second: f64,
    /// Aborts a second, over the last few seconds.
    pub aborts_per_second: f64,
    /// Groups written to the log, with one sync each.
    pub groups: u64,
    /// Transactions in the mean group.
    pub mean_group_size: f64,
    /// Transactions in the largest group.
    pub largest_group_size: u64,
    /// Checkpoints completed.
    pub checkpoints: u64,
    /// Whether a checkpoint is under way.
    pub checkpoint_running: bool,
    /// Bytes written to the log.
    pub log_bytes_written: u64,
    /// Bytes written by checkpoints.
    pub checkpoint_bytes_written: u64,
    /// Passes of the sweeper.
    pub sweeps: u64,
    /// Expired keys that it removed.
    pub swept_keys: u64,
    /// Open connections; 0 for an embedded store.
    pub connections: u64,
    /// Open views, each of which keeps the pages of its state from being reused.
    pub open_views: u64,
    /// Milliseconds since the oldest of them was opened; 0 if there is none.
    pub oldest_view_ms: u64,
    /// Transactions that wait for an assertion to hold, a job or a lock.
    pub waiting_transactions: u64,
}

/// How much of a region is taken.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RegionUse {
    /// The region's name.
    pub name: String,
    /// Its size, with what growth added.
    pub bytes: u64,
    /// The part in use.
    pub used_bytes: u64,
}

/// What a file says about itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Manifest {
    /// The file format's major version.
    pub format_major: u16,
    /// The file format's minor version.
    pub format_minor: u16,
    /// The version of `disk.fbs`.
    pub disk_schema: u16,
    /// The version of `wal.fbs`.
    pub wal_schema: u16,
    /// The version of `wire.fbs`.
    pub wire_schema: u16,
    /// The store's identity.
    pub uuid: String,
    /// When it was made, as Unix time in milliseconds.
    pub created_at_ms: u64,
    /// Bytes in a page.
    pub page_size: u32,
    /// Larger values are kept outside the tree.
    pub inline_threshold: u32,
    /// The hash that assertions use.
    pub assertion_hash: String,
    /// The format's features that the file uses.
    pub features: Vec<Feature>,
    /// The regions, in file order. After growth a name may stand more than once.
    pub regions: Vec<Region>,
}

/// A part of the format that a file uses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Feature {
    /// Its name.
    pub name: String,
    /// What a release that does not know it may still do.
    pub need: FeatureNeed,
}

/// What a feature is needed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FeatureNeed {
    /// Needed to read the file at all.
    Read,
    /// Needed to change it.
    Write,
    /// Safe to ignore.
    Optional,
}

/// A stretch of the file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Region {
    /// What it holds.
    pub name: String,
    /// Its first byte.
    pub offset: u64,
    /// Its length in bytes.
    pub length: u64,
}

/// A named snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its name.
    pub name: String,
    /// The last commit that it holds.
    pub revision: Revision,
    /// When it was taken, as Unix time in milliseconds.
    pub created_at_ms: u64,
    /// The keys in it.
    pub keys: u64,
    /// The space that dropping it would free.
    pub exclusive_bytes: u64,
}

/// What validation found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Validation {
    /// Pages checked.
    pub pages: u64,
    /// Keys found in the tree.
    pub keys: u64,
    /// The damage; empty for a sound store.
    pub faults: Vec<Fault>,
    /// Further faults, found after the list had reached its limit.
    pub unlisted_faults: u64,
    /// What is worth knowing and is no damage, such as a log that awaits replay.
    pub notes: Vec<String>,
}

/// One piece of damage.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Fault {
    /// The region that it lies in.
    pub region: String,
    /// The page, counted from the start of the file.
    pub page: Option<u64>,
    /// The keys affected, in words.
    pub keys: Option<String>,
    /// What is wrong.
    pub problem: String,
}
