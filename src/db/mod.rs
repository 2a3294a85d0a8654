//! The handle that [`Store`](crate::Store) and `Client` share, and all that is built on it: the
//! transaction builder, scans, read-decide-write transactions, snapshots, watches, queues, locks
//! and backups.
//! It knows a store only as a [`Backend`], so both behave alike.

mod backend;
mod backoff;
pub(crate) mod backup;
mod handle;
mod held;
mod job;
mod lease;
mod lock;
mod manage;
mod options;
mod queue;
mod ranges;
mod scan;
mod snapshot;
mod steps;
mod transaction;
mod txn;
mod watch;
mod workspace;

pub(crate) use backend::{Backend, ViewBackend, WatchBackend};
pub(crate) use backoff::Backoff;
pub use handle::Db;
pub use held::Held;
pub use job::{DeadJob, Job};
pub use lease::{DEFAULT_PREFIX, Lease};
pub use lock::Lock;
pub use options::{ScanOptions, SetOptions};
pub use queue::{AsQueue, Queue};
pub use scan::{Keys, Scan};
pub use snapshot::Snapshot;
pub use transaction::Transaction;
pub use txn::Txn;
pub use watch::Watch;
