//! The everyday calls. Each is one durable transaction.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::backend::{Backend, Source};
use super::options::{SetOptions, ttl_ms};
use super::{Scan, Snapshot, Transaction, Txn, Watch, transaction};
use crate::model::{
    AsValue, Durability, Error, KeyOp, KeyRange, RangeOp, Record, Reply, Request, Result, Revision, Value,
    ValueRef,
};

/// A store, embedded or across the network. `Store` and `Client` both dereference to it, so code
/// that takes a `&Db` works with either.
///
/// It is cheap to clone and safe to share between threads. Every call is a strictly serializable
/// transaction, and returns only once all that it wrote or read is on disk, unless a [`Txn`] asks
/// otherwise. A key is 1 to 1,024 bytes of UTF-8.
#[derive(Clone)]
pub struct Db {
    pub(super) backend: Arc<dyn Backend>,
    source: Source,
}

impl Db {
    pub(crate) fn new(backend: Arc<dyn Backend>) -> Self {
        Self { source: Source::Live(Arc::clone(&backend)), backend }
    }

    /// Carries out a transaction's operations in order, all or none.
    pub fn run(&self, txn: &Txn) -> Result<Reply> {
        txn.check_token()?;
        self.request(&txn.request())
    }

    pub(super) fn request(&self, request: &Request<'_>) -> Result<Reply> {
        let mut reply = Reply::default();
        self.backend.run(request, &mut reply)?;
        Ok(reply)
    }

    /// The key's value, if it exists.
    pub fn get(&self, key: impl AsRef<str>) -> Result<Option<Value>> {
        Ok(self.record(key)?.map(|record| record.value))
    }

    /// Lends the key's value to `look`, and returns what that makes of it. An embedded store lends a large value
    /// straight from its cache, where [`get`](Self::get) would copy it. No lock is held, so `look` may use the store.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # let store = jube::Store::open(folder.path().join("data.jube"))?;
    /// store.set("photo", vec![7_u8; 20_000])?;
    /// let first = store.get_with("photo", |value| value?.as_bytes()?.first().copied())?;
    /// assert_eq!(first, Some(7));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_with<T>(
        &self,
        key: impl AsRef<str>,
        look: impl FnOnce(Option<ValueRef<'_>>) -> T,
    ) -> Result<T> {
        self.source.get_with(key.as_ref(), look)
    }

    /// The key's value with its revision, expiry and flags, if it exists.
    pub fn record(&self, key: impl AsRef<str>) -> Result<Option<Record>> {
        self.source.record(key.as_ref(), Durability::Durable)
    }

    /// Gives a key a value, with no expiry and no flags. Returns the commit's revision.
    pub fn set(&self, key: impl AsRef<str>, value: impl AsValue) -> Result<Revision> {
        self.set_with(key, value, SetOptions::new())
    }

    /// Gives a key a value, an expiry and flags. Returns the commit's revision.
    pub fn set_with(
        &self,
        key: impl AsRef<str>,
        value: impl AsValue,
        options: SetOptions,
    ) -> Result<Revision> {
        self.source.on_key(key.as_ref(), options.op(value.as_value()), Reply::revision)
    }

    /// Deletes a key. Returns whether it existed.
    pub fn delete(&self, key: impl AsRef<str>) -> Result<bool> {
        self.source.on_key(key.as_ref(), KeyOp::Del, applied)
    }

    /// Short for [`delete`](Self::delete).
    pub fn del(&self, key: impl AsRef<str>) -> Result<bool> {
        self.delete(key)
    }

    /// Adds to an integer, keeping its expiry and flags, and returns the sum. An absent key counts as 0.
    pub fn add(&self, key: impl AsRef<str>, delta: i64) -> Result<i64> {
        self.source.on_key(key.as_ref(), KeyOp::Add(delta), |reply| reply.sum(0))
    }

    /// Gives a key a new time to live, of at least a millisecond. Returns whether the key exists.
    pub fn expire(&self, key: impl AsRef<str>, ttl: Duration) -> Result<bool> {
        self.source.on_key(key.as_ref(), KeyOp::Expire(ttl_ms(ttl)), applied)
    }

    /// Removes a key's expiry. Returns whether the key exists.
    pub fn persist(&self, key: impl AsRef<str>) -> Result<bool> {
        self.source.on_key(key.as_ref(), KeyOp::Expire(0), applied)
    }

    /// Deletes every key in a range, and returns how many there were.
    pub fn delete_range(&self, range: impl Into<KeyRange>) -> Result<u64> {
        let mut reply = Reply::default();
        self.source.on_range(&range.into(), RangeOp::Del, &mut reply)?;
        Ok(reply.count(0))
    }

    /// Short for [`delete_range`](Self::delete_range).
    pub fn del_range(&self, range: impl Into<KeyRange>) -> Result<u64> {
        self.delete_range(range)
    }

    /// Iterates over a range in key order.
    ///
    /// Each page is read by itself, so a long scan sees commits made while it runs. To see one
    /// state throughout, scan a [`snapshot`](Self::snapshot) or inside [`transact`](Self::transact).
    pub fn scan(&self, range: impl Into<KeyRange>) -> Scan<'static> {
        Scan::new(self.source.clone(), range.into(), None)
    }

    /// Reads, decides and writes as one serializable transaction.
    ///
    /// The closure's writes commit only if nothing that it read has changed. Otherwise it runs again
    /// after a short pause, up to 64 times, and then the error is
    /// [`Conflict`](crate::ErrorKind::Conflict). So it should have no other effects. If it returns
    /// an error nothing is written; an error that rests on stale reads is retried, not returned.
    ///
    /// ```
    /// # fn double(db: &jube::Db) -> jube::Result<()> {
    /// db.transact(|txn| {
    ///     let stake = txn.get("stake")?.and_then(|value| value.as_int()).unwrap_or(1);
    ///     txn.set("stake", stake * 2)
    /// })
    /// # }
    /// ```
    pub fn transact<T, E: From<Error>>(
        &self,
        body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        transaction::retry(&self.source, body)
    }

    /// Starts one attempt of what [`transact`](Self::transact) does, for you to commit or drop.
    pub fn begin(&self) -> Transaction {
        Transaction::new(self.source.clone())
    }

    /// Pins the present state for reading, until the snapshot is dropped. Commits go on meanwhile.
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.backend.view(None).map(Snapshot::new)
    }

    /// Opens a snapshot that [`create_snapshot`](Self::create_snapshot) made.
    pub fn open_snapshot(&self, name: &str) -> Result<Snapshot> {
        self.backend.view(Some(name)).map(Snapshot::new)
    }

    /// Follows the durable changes to a range that come after a revision, or from now on.
    ///
    /// Fails with [`HistoryGone`](crate::ErrorKind::HistoryGone) if the log no longer reaches back
    /// that far: there is never a silent gap.
    pub fn watch(&self, range: impl Into<KeyRange>, after: Option<Revision>) -> Result<Watch> {
        self.backend.watch(range.into(), after).map(Watch::new)
    }
}

fn applied(reply: &Reply) -> bool {
    reply.count(0) > 0
}

impl fmt::Debug for Db {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Db").finish_non_exhaustive()
    }
}
