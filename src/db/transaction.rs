//! Read, decide, write. Nothing is locked between calls: one request asserts all that was read and
//! then makes the writes, so the transaction takes effect wholly at its commit.

use std::time::{Duration, SystemTime};
use std::{fmt, thread};

use super::backend::Source;
use super::options::{SetOptions, ttl_ms};
use super::workspace::Workspace;
use super::{AsQueue, Backoff, Job, Lease, Scan, Txn};
use crate::model::{
    AsValue, Error, ErrorKind, Expiry, KeyRange, Quoted, Record, Reply, Result, Revision, Value, check_key,
};

const MAX_ATTEMPTS: u32 = 64;
const FIRST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// A transaction that reads, decides and writes; see [`Db::transact`](super::Db::transact).
///
/// Reads see the transaction's own writes, and give the same answer when repeated. Writes stay in
/// memory until [`commit`](Self::commit), and dropping the transaction discards them. Reads of
/// different keys may come from different moments, but then the commit fails, so act on what you
/// read only after it. All that is read is kept in memory too.
///
/// A record that the transaction has itself changed shows revision 0, and an expiry estimated
/// from this machine's clock.
pub struct Transaction {
    source: Source,
    workspace: Workspace,
    writes: Txn,
}

impl Transaction {
    pub(super) fn new(source: Source) -> Self {
        Self { source, workspace: Workspace::default(), writes: Txn::new() }
    }

    /// The key's value, if it exists.
    pub fn get(&mut self, key: impl AsRef<str>) -> Result<Option<Value>> {
        Ok(self.read(key.as_ref())?.map(|record| record.value.clone()))
    }

    /// The key's value with its revision, expiry and flags, if it exists.
    pub fn record(&mut self, key: impl AsRef<str>) -> Result<Option<Record>> {
        Ok(self.read(key.as_ref())?.cloned())
    }

    /// Iterates over a range. Only the part that you get through has to stay unchanged.
    pub fn scan(&mut self, range: impl Into<KeyRange>) -> Scan<'_> {
        Scan::new(self.source.clone(), range.into(), Some(&mut self.workspace))
    }

    /// Gives a key a value, with no expiry and no flags, without reading it.
    pub fn set(&mut self, key: impl AsRef<str>, value: impl AsValue) -> Result<()> {
        self.set_with(key, value, SetOptions::new())
    }

    /// Gives a key a value, an expiry and flags. Only [`SetOptions::keep_ttl`] reads the key.
    pub fn set_with(&mut self, key: impl AsRef<str>, value: impl AsValue, options: SetOptions) -> Result<()> {
        let (key, value) = (check_key(key.as_ref().as_bytes())?, value.as_value());
        let expires_at_ms = match options.expiry {
            Expiry::Never => None,
            Expiry::Keep => self.read(key)?.and_then(|record| record.expires_at_ms),
            Expiry::AfterMs(ttl_ms) => Some(estimate_deadline(ttl_ms)),
            Expiry::AtUnixMs(deadline) => Some(deadline),
        };
        self.writes.set_with(key, value, options);
        self.show(key, value.into(), expires_at_ms, options.flags);
        Ok(())
    }

    /// Reads a key and deletes it. Returns whether it existed.
    pub fn delete(&mut self, key: impl AsRef<str>) -> Result<bool> {
        let key = key.as_ref();
        let existed = self.read(key)?.is_some();
        self.writes.del(key);
        self.workspace.write(key, None);
        Ok(existed)
    }

    /// Short for [`delete`](Self::delete).
    pub fn del(&mut self, key: impl AsRef<str>) -> Result<bool> {
        self.delete(key)
    }

    /// Reads an integer, adds to it and returns the sum. An absent key counts as 0.
    pub fn add(&mut self, key: impl AsRef<str>, delta: i64) -> Result<i64> {
        let key = key.as_ref();
        let refusal =
            |kind, why| Error::new(kind, format!("cannot add {delta} to {}: {why}", Quoted(key.as_bytes())));
        let (present, expires_at_ms, flags) = match self.read(key)? {
            Some(record) => (record.value.as_int(), record.expires_at_ms, record.flags),
            None => (Some(0), None, 0),
        };
        let present = present.ok_or_else(|| refusal(ErrorKind::WrongType, "it is not an integer"))?;
        let sum = present.checked_add(delta);
        let sum = sum.ok_or_else(|| refusal(ErrorKind::Overflow, "the sum would not fit 64 bits"))?;
        self.writes.add(key, delta);
        self.show(key, sum.into(), expires_at_ms, flags);
        Ok(sum)
    }

    /// Reads a key and gives it a new time to live, from the commit. Returns whether it exists.
    pub fn expire(&mut self, key: impl AsRef<str>, ttl: Duration) -> Result<bool> {
        let exists = self.show_deadline(key.as_ref(), Some(estimate_deadline(ttl_ms(ttl))))?;
        self.writes.expire(key, ttl);
        Ok(exists)
    }

    /// Reads a key and removes its expiry. Returns whether it exists.
    pub fn persist(&mut self, key: impl AsRef<str>) -> Result<bool> {
        let exists = self.show_deadline(key.as_ref(), None)?;
        self.writes.persist(key);
        Ok(exists)
    }

    /// Deletes whatever keys the range holds at the commit, without reading them.
    pub fn delete_range(&mut self, range: impl Into<KeyRange>) -> Result<()> {
        let range = range.into();
        self.writes.del_range(&range);
        self.workspace.delete_range(range);
        Ok(())
    }

    /// Short for [`delete_range`](Self::delete_range).
    pub fn del_range(&mut self, range: impl Into<KeyRange>) -> Result<()> {
        self.delete_range(range)
    }

    /// Adds a job to a queue at the commit, as [`Txn::enqueue`] does.
    pub fn enqueue(&mut self, queue: impl AsQueue, value: impl AsValue) -> Result<()> {
        self.writes.enqueue(queue, value);
        Ok(())
    }

    /// Finishes a job at the commit, which fails with [`LeaseLost`](ErrorKind::LeaseLost) if it has passed on.
    pub fn done(&mut self, job: &Job) -> Result<()> {
        self.writes.done(job);
        Ok(())
    }

    /// Has the commit fail with [`LeaseLost`](ErrorKind::LeaseLost) unless a lock or a job is still the caller's.
    pub fn assert_held(&mut self, lease: &impl Lease) -> Result<()> {
        self.writes.assert_held(lease);
        Ok(())
    }

    /// Makes the writes, durably, if all that was read is still so; else fails with
    /// [`Conflict`](ErrorKind::Conflict). Returns the commit's revision or, if nothing changed, the
    /// revision at which the reads hold.
    pub fn commit(self) -> Result<Revision> {
        let assertions = self.workspace.assertions();
        let mut request = assertions.request();
        self.writes.append_to(&mut request);
        // The error is made anew, because the index of an operation would mean nothing to the caller.
        self.source.ask(&request, Reply::revision).map_err(|error| match error.kind() {
            ErrorKind::AssertFailed => {
                Error::new(ErrorKind::Conflict, format!("what the transaction read has changed: {error}"))
            }
            kind => Error::new(kind, error.message()),
        })
    }

    /// Discards the writes, and checks the reads that led to that, where the store can be asked.
    fn give_up(mut self) -> Result<()> {
        if self.workspace.interrupted {
            return Ok(());
        }
        self.writes.clear();
        self.commit().map(drop)
    }

    fn read(&mut self, key: &str) -> Result<Option<&Record>> {
        self.workspace.read(&self.source, check_key(key.as_bytes())?)
    }

    fn show(&mut self, key: &str, value: Value, expires_at_ms: Option<u64>, flags: u32) {
        self.workspace.write(key, Some(Record { value, revision: Revision::ABSENT, expires_at_ms, flags }));
    }

    fn show_deadline(&mut self, key: &str, expires_at_ms: Option<u64>) -> Result<bool> {
        let Some(record) = self.record(key)? else { return Ok(false) };
        self.show(key, record.value, expires_at_ms, record.flags);
        Ok(true)
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Transaction").field("writes", &self.writes.len()).finish_non_exhaustive()
    }
}

fn estimate_deadline(ttl_ms: u64) -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    (now.as_millis() as u64).saturating_add(ttl_ms)
}

pub fn retry<T, E: From<Error>>(
    source: &Source,
    mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
) -> Result<T, E> {
    let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    let mut attempts = 0;
    loop {
        let mut transaction = Transaction::new(source.clone());
        let outcome = body(&mut transaction);
        let verdict = if outcome.is_ok() { transaction.commit().map(drop) } else { transaction.give_up() };
        attempts += 1;
        match verdict {
            Ok(()) => return outcome,
            Err(error) if error.kind() != ErrorKind::Conflict => return Err(error.into()),
            Err(_) if attempts < MAX_ATTEMPTS => thread::sleep(backoff.next_pause()),
            Err(error) => return Err(error.about(format_args!("gave up after {attempts} attempts")).into()),
        }
    }
}
