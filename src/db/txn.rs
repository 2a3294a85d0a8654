//! The builder of a transaction.

use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use xxhash_rust::xxh64::xxh64;

use super::Job;
use super::lease::{Lease, Proof};
use super::options::{ScanOptions, SetOptions, ttl_ms, whole_ms};
use super::queue::AsQueue;
use super::steps::{Span, Steps};
use crate::model::{
    AsValue, Assertion, Durability, Error, KeyOp, KeyRange, RangeOp, Request, Result, Revision, Settlement,
    Token, ValueRef, ValueType, Wait,
};

/// Operations that [`Db::run`](super::Db::run) carries out in order, all or none, in one step.
///
/// Each operation sees those before it. If an assertion fails nothing is written, and
/// [`Error::op`] says which one it was. Results are found in the
/// [`Reply`](crate::Reply) by the operation's index, from 0.
///
/// ```
/// # fn transfer(db: &jube::Db) -> jube::Result<()> {
/// let reply = db.run(jube::Txn::new().assert_int("alice", 30..).add("alice", -30).add("bob", 30))?;
/// println!("alice has {} left", reply.sum(1));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
pub struct Txn {
    steps: Steps,
    durability: Durability,
    snapshot: Option<String>,
    token: Option<(Span, u64)>,
    wait: Duration,
}

impl Txn {
    /// A durable transaction with no operations.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads a key: see [`Reply::value`](crate::Reply::value) and [`Reply::record`](crate::Reply::record).
    pub fn get(&mut self, key: impl AsRef<str>) -> &mut Self {
        self.on_key(key.as_ref(), KeyOp::Get)
    }

    /// Gives a key a value, with no expiry and no flags.
    pub fn set(&mut self, key: impl AsRef<str>, value: impl AsValue) -> &mut Self {
        self.set_with(key, value, SetOptions::new())
    }

    /// Gives a key a value, an expiry and flags.
    pub fn set_with(&mut self, key: impl AsRef<str>, value: impl AsValue, options: SetOptions) -> &mut Self {
        self.steps.set(key.as_ref(), value.as_value(), options);
        self
    }

    /// Deletes a key. [`Reply::count`](crate::Reply::count) is 1 if it existed.
    pub fn delete(&mut self, key: impl AsRef<str>) -> &mut Self {
        self.on_key(key.as_ref(), KeyOp::Del)
    }

    /// Short for [`delete`](Self::delete).
    pub fn del(&mut self, key: impl AsRef<str>) -> &mut Self {
        self.delete(key)
    }

    /// Adds to an integer; an absent key counts as 0. See [`Reply::sum`](crate::Reply::sum).
    pub fn add(&mut self, key: impl AsRef<str>, delta: i64) -> &mut Self {
        self.on_key(key.as_ref(), KeyOp::Add(delta))
    }

    /// Gives a key a new time to live. [`Reply::count`](crate::Reply::count) is 1 if it exists.
    pub fn expire(&mut self, key: impl AsRef<str>, ttl: Duration) -> &mut Self {
        self.on_key(key.as_ref(), KeyOp::Expire(ttl_ms(ttl)))
    }

    /// Removes a key's expiry. [`Reply::count`](crate::Reply::count) is 1 if it exists.
    pub fn persist(&mut self, key: impl AsRef<str>) -> &mut Self {
        self.on_key(key.as_ref(), KeyOp::Expire(0))
    }

    /// Reads one page of a range: see [`Reply::rows`](crate::Reply::rows) and
    /// [`Reply::more`](crate::Reply::more). [`Db::scan`](super::Db::scan) turns the pages for you.
    pub fn scan(&mut self, range: impl Into<KeyRange>, options: ScanOptions) -> &mut Self {
        self.on_range(&range.into(), options.op())
    }

    /// Deletes every key in a range. [`Reply::count`](crate::Reply::count) says how many.
    pub fn delete_range(&mut self, range: impl Into<KeyRange>) -> &mut Self {
        self.on_range(&range.into(), RangeOp::Del)
    }

    /// Short for [`delete_range`](Self::delete_range).
    pub fn del_range(&mut self, range: impl Into<KeyRange>) -> &mut Self {
        self.delete_range(range)
    }

    /// Fails unless the key exists.
    pub fn assert_exists(&mut self, key: impl AsRef<str>) -> &mut Self {
        self.assert(key.as_ref(), Assertion::Exists)
    }

    /// Fails if the key exists.
    pub fn assert_absent(&mut self, key: impl AsRef<str>) -> &mut Self {
        self.assert(key.as_ref(), Assertion::NotExists)
    }

    /// Fails unless the key holds this type of value.
    pub fn assert_type(&mut self, key: impl AsRef<str>, expected: ValueType) -> &mut Self {
        self.assert(key.as_ref(), Assertion::Type(expected))
    }

    /// Fails unless the key holds this value, of this type. Text and bytes are compared by their
    /// XXH64, which an adversary can match; [`assert_revision`](Self::assert_revision) is exact.
    pub fn assert_eq(&mut self, key: impl AsRef<str>, expected: impl AsValue) -> &mut Self {
        let assertion = match expected.as_value() {
            ValueRef::Int(number) => Assertion::IntBetween(number, number),
            ValueRef::Bytes(bytes) => Assertion::BytesHash(xxh64(bytes, 0)),
            ValueRef::String(text) => Assertion::StringHash(xxh64(text.as_bytes(), 0)),
        };
        self.assert(key.as_ref(), assertion)
    }

    /// Fails unless the key holds an integer within `bounds`, such as `30..` or `0..=9`.
    pub fn assert_int(&mut self, key: impl AsRef<str>, bounds: impl RangeBounds<i64>) -> &mut Self {
        const NO_INTEGER: (i64, i64) = (1, 0);
        let inclusive = |bound: Bound<&i64>, inwards: i64, open: i64| match bound {
            Bound::Included(number) => Some(*number),
            Bound::Excluded(number) => number.checked_add(inwards),
            Bound::Unbounded => Some(open),
        };
        let min = inclusive(bounds.start_bound(), 1, i64::MIN);
        let (min, max) = min.zip(inclusive(bounds.end_bound(), -1, i64::MAX)).unwrap_or(NO_INTEGER);
        self.assert(key.as_ref(), Assertion::IntBetween(min, max))
    }

    /// Fails unless the key was last changed at `revision`, or is absent for [`Revision::ABSENT`].
    /// Put it before the transaction's own changes to the key.
    pub fn assert_revision(&mut self, key: impl AsRef<str>, revision: Revision) -> &mut Self {
        self.assert(key.as_ref(), Assertion::Revision(revision))
    }

    /// Fails unless the range has `count` keys and none is newer than `revision`: that is, unless
    /// an earlier scan of it would return the same again.
    pub fn assert_range(&mut self, range: impl Into<KeyRange>, count: u64, revision: Revision) -> &mut Self {
        self.on_range(&range.into(), RangeOp::Assert { count, revision })
    }

    /// Fails with [`LeaseLost`](crate::ErrorKind::LeaseLost) unless a [`Lock`](crate::Lock) or a [`Job`]
    /// is still the caller's.
    pub fn assert_held(&mut self, lease: &impl Lease) -> &mut Self {
        match lease.proof() {
            Proof::Lock { key, fence } => self.steps.assert_held(key, fence),
            Proof::Job(job) => self.steps.on_queue(job.keys(), job.op(Settlement::Check)),
        }
        self
    }

    /// Adds a job to a [`Queue`](crate::Queue), or to the queue of that name. See
    /// [`Reply::job_id`](crate::Reply::job_id).
    pub fn enqueue(&mut self, queue: impl AsQueue, value: impl AsValue) -> &mut Self {
        self.enqueue_after(queue, value, Duration::ZERO)
    }

    /// Adds a job that is ready after a delay.
    pub fn enqueue_after(&mut self, queue: impl AsQueue, value: impl AsValue, delay: Duration) -> &mut Self {
        let queue = queue.address();
        self.steps.enqueue(&queue.keys, value.as_value(), whole_ms(delay), queue.max_attempts);
        self
    }

    /// Finishes a job, or fails with [`LeaseLost`](crate::ErrorKind::LeaseLost) if it has passed on.
    pub fn done(&mut self, job: &Job) -> &mut Self {
        self.steps.on_queue(job.keys(), job.op(Settlement::Done));
        self
    }

    /// Has the transaction wait, for up to `limit`, until its assertions hold. After that it fails as it
    /// would have at once. Waiters are served in order of arrival, and hold up no other call.
    /// [`Duration::MAX`] waits for ever.
    pub fn wait(&mut self, limit: Duration) -> &mut Self {
        self.wait = limit;
        self
    }

    /// Says when the transaction is answered. The default is [`Durability::Durable`].
    pub fn durability(&mut self, durability: Durability) -> &mut Self {
        self.durability = durability;
        self
    }

    /// Reads from a named snapshot. Such a transaction cannot write.
    pub fn snapshot(&mut self, name: impl Into<String>) -> &mut Self {
        self.snapshot = Some(name.into());
        self
    }

    /// Makes the transaction commit at most once for this token (1 to 64 bytes) and sequence within
    /// the store's retry window, however often it is run. A client does this by itself for its own
    /// resends; give a token to be safe across restarts of your program too.
    /// See [`Reply::replayed`](crate::Reply::replayed).
    pub fn token(&mut self, token: impl AsRef<[u8]>, sequence: u64) -> &mut Self {
        self.token = Some((self.steps.keep(token.as_ref()), sequence));
        self
    }

    /// The number of operations, which is also the index that the next one will have.
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Whether it has no operations.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Removes the operations and the token. The durability, the wait, the snapshot and the memory stay.
    pub fn clear(&mut self) -> &mut Self {
        self.steps.clear();
        self.token = None;
        self
    }

    /// The protocol cannot tell an empty token from none, so it would guard nothing.
    pub(crate) fn check_token(&self) -> Result<()> {
        match &self.token {
            Some((token, _)) if token.is_empty() => Err(Error::bad_request("a retry token cannot be empty")),
            _ => Ok(()),
        }
    }

    #[cfg(feature = "client")]
    pub(crate) fn waits(&self) -> bool {
        !self.wait.is_zero()
    }

    pub(crate) fn request(&self) -> Request<'_> {
        let token = self.token.as_ref().map(|(token, sequence)| Token {
            scope: &[],
            bytes: self.steps.kept(token),
            sequence: *sequence,
            resent: false,
        });
        let (durability, snapshot) = (self.durability, self.snapshot.as_deref());
        let mut request =
            Request { durability, snapshot, token, wait: Wait::of(self.wait), ..Request::default() };
        self.append_to(&mut request);
        request
    }

    pub(super) fn append_to<'a>(&'a self, request: &mut Request<'a>) {
        self.steps.append_to(request);
    }

    fn assert(&mut self, key: &str, assertion: Assertion) -> &mut Self {
        self.on_key(key, KeyOp::Assert(assertion))
    }

    fn on_key(&mut self, key: &str, op: KeyOp<ValueRef<'static>>) -> &mut Self {
        self.steps.on_key(key, op);
        self
    }

    fn on_range(&mut self, range: &KeyRange, op: RangeOp) -> &mut Self {
        self.steps.on_range(range, op);
        self
    }
}
