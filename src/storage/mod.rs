//! The storage engine. A commit enters the pending changes and the open group (`commit`), the group is
//! synced to the log (`flush`), and a checkpoint later merges the changes into the tree (`checkpoint`),
//! scattered ones by way of a smaller tree (`backlog`). Reads look at these in that order (`read`).
//!
//! It starts no thread. Every piece of work is a step that some caller drives, so that a simulation can
//! run all of them from one thread.

mod admission;
pub mod alloc;
mod backlog;
pub mod cell;
mod census;
mod checkpoint;
mod checkpointer;
mod commit;
mod demand;
pub mod draft;
mod events;
pub mod extent;
pub mod features;
mod feed;
mod flush;
mod freeze;
mod growth;
pub mod handover;
mod info;
mod memory;
pub mod page;
pub mod pager;
pub mod pending;
mod read;
mod read_ahead;
pub mod recovery;
mod rehearsal;
mod replay;
mod room;
mod scan;
mod signal;
mod snapshots;
pub mod span;
mod state;
pub mod tree;
mod unmerged;
pub mod version;
pub mod wal;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64};

pub use admission::Waiting;
pub use census::count_stored_keys;
pub use events::Event;
pub use flush::Ticket;
pub use freeze::Intent;
pub use memory::CacheKey;
#[cfg(feature = "server")]
pub use memory::Memory;
pub use read::{Held, Lookup, Reader};
pub use room::reserve_pages;
pub use scan::Above;
pub use signal::Signal;
pub use version::View;

use crate::clock::StoreTime;
use crate::format::LogMark;
use crate::model::Options;
use crate::sync::{self, Mutex, RwLock};

pub struct Storage {
    pub pager: pager::Pager,
    pub options: Options,
    pub time: StoreTime,
    pub events: events::Events,
    pub counters: info::Counters,
    pub demands: Demands,
    state: RwLock<state::State>,
    /// The revision floor of the present version. It changes with a rollback.
    floor: AtomicU64,
    log: handover::Handover<wal::LogWriter>,
    durable: flush::Watermark,
    log_end: Mutex<LogMark>,
    tap: OnceLock<feed::Tap>,
    checkpointer: Mutex<checkpointer::Between>,
    /// How far the running checkpoint has got, in thousandths.
    pace: AtomicU64,
    pins: Mutex<Vec<version::Pin>>,
    closed: AtomicBool,
}

/// What commits and readers ask of whoever drives the log and the checkpoints.
#[derive(Default)]
pub struct Demands {
    /// Notified for `sync` and `buffered`.
    pub of_log: Signal,
    pub sync: flush::Watermark,
    /// The open group holds a buffered commit, for which nobody will ask.
    pub buffered: AtomicBool,
    /// Notified for all the rest.
    pub of_upkeep: Signal,
    pub checkpoint: AtomicBool,
    /// Space is short, so the next checkpoint must settle all of the backlog.
    pub settle: AtomicBool,
    /// A commit would be refused as `Full`, unless sweeping, growth or a checkpoint makes room.
    pub reclaim: AtomicBool,
    pub reclaims_done: AtomicU64,
    /// A commit has had to wait for space, which a larger file would have spared it.
    pub growth: AtomicBool,
    pub growth_failed: AtomicBool,
    /// A commit has been told to wait.
    pub blocked: AtomicBool,
}
