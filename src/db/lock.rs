//! Locks with a time to live and a fence.

use std::fmt;
use std::time::Duration;

use super::lease::{DEFAULT_PREFIX, Lease, Proof};
use super::options::whole_ms;
use super::{Db, Held};
use crate::clock::{Clock, SystemClock};
use crate::model::{Error, ErrorKind, KeyOp, Quoted, Reply, Request, Result, ValueRef, Wait};

/// The store rounds its time down to this, so a lease may be as much shorter.
const ROUNDING: Duration = Duration::from_millis(1);

/// One contender for a lock, from [`Db::lock`]. Dropping it does nothing: a lock that it holds expires.
///
/// A holder can stall until the lock has passed on, so guard writes with
/// [`Txn::assert_held`](crate::Txn::assert_held), and give other systems the [`fence`](Self::fence).
///
/// ```
/// # use std::time::Duration;
/// # fn lead(db: &jube::Db) -> jube::Result<()> {
/// let mut lock = db.lock("leader", Duration::from_secs(10));
/// if lock.acquire(Duration::from_secs(5))? {
///     db.run(jube::Txn::new().assert_held(&lock).set("report", "done"))?;
///     lock.release()?;
/// }
/// # Ok(()) }
/// ```
pub struct Lock {
    db: Db,
    /// The counter's key, and then the name.
    key: String,
    name_at: usize,
    ttl: Duration,
    fence: Option<u64>,
    /// Until when the lease is sure to last, by [`now`].
    until: Duration,
}

/// Unlike an `Instant`, this goes on while the machine sleeps, as the store's clock does.
pub fn now() -> Duration {
    SystemClock.elapsed()
}

impl Db {
    /// The lock of this name, which may be any text. It lasts for `ttl` after it is acquired or renewed.
    /// Its key lies under `_jube/lock/`.
    pub fn lock(&self, name: impl AsRef<str>, ttl: Duration) -> Lock {
        let key = name.as_ref().to_owned();
        Lock { db: self.clone(), key, name_at: 0, ttl, fence: None, until: Duration::ZERO }
            .prefix(DEFAULT_PREFIX)
    }
}

impl Lock {
    /// Keeps the lock's key under `prefix` in place of `_jube/`, such as one that an access token is
    /// confined to.
    #[must_use]
    pub fn prefix(self, prefix: &str) -> Self {
        let counter = format!("{prefix}lock/");
        Self { name_at: counter.len(), key: counter + &self.key[self.name_at..], fence: None, ..self }
    }

    /// Takes the lock, and waits up to `wait` for it. Returns whether it did. It does not nest: a second
    /// call waits for the first one's lease to end.
    pub fn acquire(&mut self, wait: Duration) -> Result<bool> {
        let began = now();
        loop {
            let asked = now();
            let reply = match self.ask_for_it(wait.saturating_sub(asked - began)) {
                Err(error) if error.kind() == ErrorKind::AssertFailed => return Ok(false),
                outcome => outcome?,
            };
            self.fence = Some(reply.sum(0) as u64);
            self.reckon_from(asked.saturating_add(reply.waited).min(now()));
            // The answer to a resend does not tell how long ago the lock was granted.
            match reply.replayed().then(|| self.renew()) {
                Some(Err(error)) if error.kind() == ErrorKind::LeaseLost => self.fence = None,
                renewal => return renewal.transpose().map(|_| true),
            }
        }
    }

    /// Acquires the lock as [`acquire`](Self::acquire) does, and then renews it from a thread of its own
    /// until the guard is dropped.
    pub fn hold(mut self, wait: Duration) -> Result<Option<Held>> {
        self.acquire(wait)?.then(|| Held::start(self)).transpose()
    }

    /// The number under which it was last acquired, until it is released. It stays the same through
    /// renewals, and is higher for each new holder.
    pub fn fence(&self) -> Option<u64> {
        self.fence
    }

    /// For how much longer the lock is sure to be held, reckoned from before it was last asked for.
    pub fn remaining(&self) -> Duration {
        self.fence.map_or(Duration::ZERO, |_| self.until.saturating_sub(now()))
    }

    /// Makes the lock last its time to live from now, or fails with [`LeaseLost`](ErrorKind::LeaseLost).
    pub fn renew(&mut self) -> Result<()> {
        let asked = now();
        self.as_holder(KeyOp::Expire(whole_ms(self.ttl)))?;
        self.reckon_from(asked);
        Ok(())
    }

    /// Gives the lock up, or fails with [`LeaseLost`](ErrorKind::LeaseLost) if it was lost before.
    pub fn release(&mut self) -> Result<()> {
        self.until = Duration::ZERO;
        self.as_holder(KeyOp::Del)?;
        self.fence = None;
        Ok(())
    }

    pub(super) fn key(&self) -> &str {
        &self.key
    }

    pub(super) fn ttl(&self) -> Duration {
        self.ttl
    }

    pub(super) fn until(&self) -> Duration {
        self.until
    }

    fn ask_for_it(&self, wait: Duration) -> Result<Reply> {
        let (key, mut request) =
            (self.key.as_bytes(), Request { wait: Wait::of(wait), ..Request::default() });
        request.push_acquire(key, &key[..self.name_at], whole_ms(self.ttl));
        self.db.request(&request)
    }

    fn as_holder(&mut self, op: KeyOp<ValueRef<'static>>) -> Result<()> {
        let fence = self.fence.ok_or_else(|| {
            Error::new(
                ErrorKind::LeaseLost,
                format!("the lock {} is not acquired", Quoted(self.key.as_bytes())),
            )
        })?;
        let mut request = Request::default();
        request.push_assert_held(self.key.as_bytes(), fence);
        request.push_key_op(self.key.as_bytes(), op);
        let outcome = self.db.request(&request).map(drop);
        drop(request);
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::LeaseLost) {
            self.until = Duration::ZERO;
        }
        outcome
    }

    fn reckon_from(&mut self, asked: Duration) {
        self.until = asked.saturating_add(self.ttl).saturating_sub(ROUNDING);
    }
}

impl Lease for Lock {
    fn proof(&self) -> Proof<'_> {
        // No fence is 0.
        Proof::Lock { key: &self.key, fence: self.fence.unwrap_or(0) }
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Lock").field("key", &self.key).field("fence", &self.fence).finish_non_exhaustive()
    }
}
