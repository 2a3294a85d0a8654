//! The handle that [`Store`](crate::Store) and `Client` share, and all that is built on it: the
//! transaction builder, scans, read-decide-write transactions, snapshots, watches and backups.
//! It knows a store only as a [`Backend`], so both behave alike.

mod backend;
mod backoff;
pub(crate) mod backup;
mod handle;
mod manage;
mod options;
mod ranges;
mod scan;
mod snapshot;
mod transaction;
mod txn;
mod watch;
mod workspace;

pub(crate) use backend::{Backend, ViewBackend, WatchBackend};
pub(crate) use backoff::Backoff;
pub use handle::Db;
pub use options::{ScanOptions, SetOptions};
pub use scan::{Keys, Scan};
pub use snapshot::Snapshot;
pub use transaction::Transaction;
pub use txn::Txn;
pub use watch::Watch;
