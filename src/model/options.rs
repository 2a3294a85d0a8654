//! How a store is made, and how it runs.

use std::time::Duration;

/// How to open and run a store. Start from `Options::default()` and change what you need.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// Whether to create the file if it is absent. Default: yes.
    pub create: bool,
    /// Whether to open the file without writing to it, or needing the right to. A log that awaits replay is then
    /// held in memory, and writes give [`ErrorKind::ReadOnly`](crate::ErrorKind::ReadOnly). Default: no.
    pub read_only: bool,
    /// The shape of a new file; ignored for one that exists.
    pub layout: Layout,
    /// Bytes for the cache, pending changes and buffers together. Default: 256 MiB; at least 8 MiB.
    pub memory_limit: u64,
    /// The largest reply, in bytes. Default: 64 MiB. A quarter of `memory_limit` applies if less.
    pub max_frame_size: u64,
    /// The longest that a buffered commit waits before it is written. Default: 5 ms.
    pub group_commit_max_latency: Duration,
    /// The longest that a change stays out of the tree. Default: 60 s.
    pub checkpoint_interval: Duration,
    /// The use of the log's ring, 1 to 90 percent, that starts a checkpoint. Default: 50.
    pub checkpoint_ring_percent: u8,
    /// How often expired keys are swept away. Default: 1 s.
    pub sweep_interval: Duration,
    /// How long a retry token is remembered. Default: 10 minutes.
    pub retry_window: Duration,
    /// The size in bytes up to which the file grows by itself. Default: it does not.
    pub max_size: Option<u64>,
    /// How often to take a snapshot named `auto-…`. Default: never.
    pub snapshot_interval: Option<Duration>,
    /// How many of those snapshots to keep. Default: 7.
    pub snapshots_kept: u32,
    /// How pages are read.
    pub read_mode: ReadMode,
    /// Whether to stop writing if the file is removed, renamed or overwritten while open. Default: yes.
    pub guard_file: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            create: true,
            read_only: false,
            layout: Layout::default(),
            memory_limit: 256 << 20,
            max_frame_size: 64 << 20,
            group_commit_max_latency: Duration::from_millis(5),
            checkpoint_interval: Duration::from_secs(60),
            checkpoint_ring_percent: 50,
            sweep_interval: Duration::from_secs(1),
            retry_window: Duration::from_secs(600),
            max_size: None,
            snapshot_interval: None,
            snapshots_kept: 7,
            read_mode: ReadMode::default(),
            guard_file: true,
        }
    }
}

impl Options {
    pub(crate) fn retry_window_ms(&self) -> u64 {
        u64::try_from(self.retry_window.as_millis()).unwrap_or(u64::MAX)
    }

    pub(crate) const MIN_MEMORY_LIMIT: u64 = 8 << 20;

    /// The most that one transaction may change, as far as memory goes.
    pub(crate) fn max_change_bytes(&self) -> usize {
        (self.memory_limit / 4).min(1 << 29) as usize + 4096
    }

    /// With the least change at 8 bytes, this also bounds the revisions that can be unsynced.
    #[inline]
    pub(crate) fn max_group_bytes(&self) -> usize {
        (self.memory_limit / 32).min(4 << 20) as usize
    }

    /// The memory for pending changes, with those that a checkpoint is merging. No layer can take more.
    #[inline]
    pub(crate) fn max_pending_bytes(&self) -> usize {
        (self.memory_limit / 100 * 65).min(1 << 30) as usize
    }

    pub(crate) fn frame_limit(&self) -> usize {
        self.max_frame_size.min(self.memory_limit / 4).min(1 << 30) as usize
    }
}

/// How pages are fetched from the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReadMode {
    /// Through a memory map: faster, but a failing disk, or a file that is cut short, ends the process with SIGBUS.
    #[default]
    Mmap,
    /// With `pread`: a failing disk gives errors.
    Pread,
}

/// What is fixed when a file is made. Only the size can change later.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Layout {
    /// The file's size in bytes. Default: 1 GiB; at least 16 MiB.
    pub size: u64,
    /// 4,096 (the default), 8,192 or 16,384 bytes.
    pub page_size: u32,
    /// Larger values are kept outside the tree. Default, and most: half a page. At least 64.
    pub inline_threshold: Option<u32>,
    /// How the file is divided.
    pub shares: Shares,
}

impl Default for Layout {
    fn default() -> Self {
        Self { size: 1 << 30, page_size: 4096, inline_threshold: None, shares: Shares::default() }
    }
}

/// Each region's percentage of a new file. Data gets the remainder.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Shares {
    /// The log's ring. Default: 5, but between 256 MiB and 1 GiB, and at most an eighth of the file.
    pub wal: Option<u8>,
    /// The manifest and retry tokens. Default: 8.
    pub metadata: u8,
    /// The allocator's bitmap. Default: 2.
    pub bitmap: u8,
    /// The table of snapshots. Default: 2.
    pub snapshots: u8,
    /// Given to data when data runs short. Default: 17.
    pub reserved: u8,
}

impl Default for Shares {
    fn default() -> Self {
        Self { wal: None, metadata: 8, bitmap: 2, snapshots: 2, reserved: 17 }
    }
}
