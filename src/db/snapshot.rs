//! Reading one state of a store while commits go on.

use std::fmt;
use std::io::Write;
use std::sync::Arc;

use super::backend::{Source, ViewBackend};
use super::backup::BackupWriter;
use super::scan::whole_record;
use super::{Scan, Txn};
use crate::model::{Durability, Error, KeyRange, Record, Reply, Result, Revision, Value, ValueRef};

/// A store as it was at one revision. Opening one is about as cheap as a read. One that lives on keeps pages from
/// being reused until it, its clones and its scans are dropped, so do not keep it for longer than you need it.
#[derive(Clone)]
pub struct Snapshot {
    source: Source,
    view: Arc<dyn ViewBackend>,
}

impl Snapshot {
    pub(super) fn new(view: Box<dyn ViewBackend>) -> Self {
        let view = Arc::from(view);
        Self { source: Source::View(Arc::clone(&view)), view }
    }

    /// The last commit that it holds. A watch that starts after this misses and repeats nothing.
    pub fn revision(&self) -> Revision {
        self.view.revision()
    }

    /// The number of its keys, with those that have expired and were not yet swept. The first call may take a
    /// lookup for each recent change.
    pub fn try_key_count(&self) -> Result<u64> {
        self.view.keys()
    }

    /// As [`try_key_count`](Self::try_key_count), but 0 if the snapshot can no longer be read.
    pub fn key_count(&self) -> u64 {
        self.try_key_count().unwrap_or(0)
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
        let total = self.try_key_count()?;
        let mut backup = BackupWriter::new(out, self.revision(), total)?;
        self.scan(..).visit(|row| {
            backup.push(row.key, whole_record(row)?)?;
            if backup.keys() % KEYS_PER_REPORT == 0 {
                progress(backup.keys(), total);
            }
            Ok::<_, Error>(())
        })?;
        backup.finish().inspect(|&keys| progress(keys, total))
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Snapshot").field("revision", &self.revision()).finish_non_exhaustive()
    }
}
