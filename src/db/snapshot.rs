//! Reading one state of a store while commits go on.

use std::fmt;
use std::io::Write;
use std::sync::Arc;

use super::backend::{Source, ViewBackend};
use super::backup::BackupWriter;
use super::scan::whole_record;
use super::{Scan, Txn};
use crate::model::{Durability, Error, KeyRange, Record, Reply, Result, Revision, Value, ValueRef};

/// A store as it was at one revision. Its pages are not reused until it, its clones and its scans
/// are dropped, so do not keep one for longer than you need it.
#[derive(Clone)]
pub struct Snapshot {
    source: Source,
    revision: Revision,
    keys: u64,
}

impl Snapshot {
    pub(super) fn new(view: Box<dyn ViewBackend>) -> Self {
        Self { revision: view.revision(), keys: view.keys(), source: Source::View(Arc::from(view)) }
    }

    /// The last commit that it holds. A watch that starts after this misses and repeats nothing.
    pub fn revision(&self) -> Revision {
        self.revision
    }

    /// The number of its keys, with those that have expired and were not yet swept.
    pub fn key_count(&self) -> u64 {
        self.keys
    }

    /// Carries out a transaction that only reads.
    pub fn run(&self, txn: &Txn) -> Result<Reply> {
        let mut reply = Reply::default();
        self.source.run(&txn.request(), &mut reply).map(|()| reply)
    }

    /// The key's value, if it existed.
    pub fn get(&self, key: impl AsRef<str>) -> Result<Option<Value>> {
        self.record(key).map(|found| found.map(|record| record.value))
    }

    /// Lends the key's value to `look`, as [`Db::get_with`](super::Db::get_with) does.
    pub fn get_with<T>(
        &self,
        key: impl AsRef<str>,
        look: impl FnOnce(Option<ValueRef<'_>>) -> T,
    ) -> Result<T> {
        self.source.get_with(key.as_ref(), look)
    }

    /// The key's value with its revision, expiry and flags, if it existed.
    pub fn record(&self, key: impl AsRef<str>) -> Result<Option<Record>> {
        self.source.record(key.as_ref(), Durability::Durable)
    }

    /// Iterates over a range in key order.
    pub fn scan(&self, range: impl Into<KeyRange>) -> Scan<'static> {
        Scan::new(self.source.clone(), range.into(), None)
    }

    /// Writes a checksummed copy of every key to `out`, from which [`restore`](crate::admin::restore)
    /// can make a new store, and returns their number. `progress` is told from time to time how
    /// many are done, and of what total.
    pub fn backup(&self, out: impl Write, mut progress: impl FnMut(u64, u64)) -> Result<u64> {
        const KEYS_PER_REPORT: u64 = 256;
        let mut backup = BackupWriter::new(out, self.revision, self.keys)?;
        self.scan(..).visit(|row| {
            backup.push(row.key, whole_record(row)?)?;
            if backup.keys() % KEYS_PER_REPORT == 0 {
                progress(backup.keys(), self.keys);
            }
            Ok::<_, Error>(())
        })?;
        backup.finish().inspect(|&keys| progress(keys, self.keys))
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Snapshot").field("revision", &self.revision).finish_non_exhaustive()
    }
}
