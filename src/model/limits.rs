//! Fixed limits on what one request may ask.

pub const MAX_KEY_BYTES: usize = 1024;
pub const MAX_TOKEN_BYTES: usize = 64;
pub const MAX_KEYS: usize = 100_000;
pub const MAX_OPS: usize = 100_000;
pub const MAX_RANGES: usize = 1024;
/// Leaves room for what the keys of a queue add to its prefix.
pub const MAX_QUEUE_PREFIX_BYTES: usize = 960;
pub const MAX_JOBS_TAKEN: u32 = 1000;
pub const MAX_SNAPSHOTS: usize = 1024;
pub const MAX_SNAPSHOT_NAME_BYTES: usize = 255;

/// A scan stops once its transaction's reply has grown to this, and reports `more`.
pub const SCAN_PAGE_BYTES: usize = 256 << 10;
