//! Queues of jobs. The store does the work; this names the keys and asks.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::lease::DEFAULT_PREFIX;
use super::options::whole_ms;
use super::{Db, DeadJob, Job, Txn};
use crate::model::limits::MAX_JOBS_TAKEN;
use crate::model::{
    AsValue, ErrorKind, JobCounts, JobState, KeyRange, QueueOp, Reply, Request, Result, ValueRef, Wait,
};

/// A queue of jobs, from [`Db::queue`]. It exists from its first job on, and is cheap to clone.
///
/// Jobs are offered in order of readiness. A worker leases one, and if it neither finishes nor extends it
/// in time, the job is offered again.
///
/// ```
/// # use std::time::Duration;
/// # fn work(db: &jube::Db) -> jube::Result<()> {
/// let mail = db.queue("mail");
/// mail.put("hello")?;
/// while let Some(job) = mail.take(Duration::from_secs(30), Duration::from_secs(5))? {
///     println!("sending {:?}", job.value());
///     job.done_with(jube::Txn::new().add("sent", 1))?;
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Queue {
    db: Db,
    name: Arc<str>,
    address: Arc<Address>,
}

/// No other crate can name this, so none can implement [`AsQueue`].
#[derive(Clone)]
pub struct Address {
    pub(super) keys: KeyRange,
    pub(super) max_attempts: u32,
}

/// A [`Queue`], or the name of one under the default prefix.
pub trait AsQueue {
    #[doc(hidden)]
    fn address(&self) -> Cow<'_, Address>;
}

impl<S: AsRef<str>> AsQueue for S {
    fn address(&self) -> Cow<'_, Address> {
        Cow::Owned(Address { keys: queue_keys(DEFAULT_PREFIX, self.as_ref()), max_attempts: 0 })
    }
}

impl AsQueue for &Queue {
    fn address(&self) -> Cow<'_, Address> {
        Cow::Borrowed(&self.address)
    }
}

/// A name is escaped, so that no queue lies within another.
fn queue_keys(prefix: &str, name: &str) -> KeyRange {
    KeyRange::prefix(format!("{prefix}queue/{}/", name.replace('%', "%25").replace('/', "%2F")))
}

impl Db {
    /// The queue of this name, which may be any text. Its keys lie under `_jube/queue/`.
    pub fn queue(&self, name: impl AsRef<str>) -> Queue {
        let address = name.address().into_owned().into();
        Queue { db: self.clone(), name: name.as_ref().into(), address }
    }

    /// The queues that have keys under `prefix`, which is `"_jube/"` unless you chose another.
    pub fn queues(&self, prefix: &str) -> Result<Vec<Queue>> {
        let stem = format!("{prefix}queue/");
        let (mut queues, mut rest) = (Vec::new(), KeyRange::prefix(&stem));
        while let Some(key) = self.scan(&rest).limit(1).keys().next().transpose()? {
            let (escaped, passed) = match key[stem.len()..].split_once('/') {
                Some((escaped, _)) => (escaped, KeyRange::prefix(format!("{stem}{escaped}/"))),
                None => ("", KeyRange::key(&key)),
            };
            let queue = self.queue(escaped.replace("%2F", "/").replace("%25", "%")).prefix(prefix);
            queues.extend((!escaped.is_empty() && *queue.keys() == passed).then_some(queue));
            rest = KeyRange::new(passed.end(), rest.end());
        }
        Ok(queues)
    }
}

impl Queue {
    /// Keeps the queue's keys under `prefix` in place of `_jube/`, such as one that an access token is
    /// confined to.
    #[must_use]
    pub fn prefix(mut self, prefix: &str) -> Self {
        Arc::make_mut(&mut self.address).keys = queue_keys(prefix, &self.name);
        self
    }

    /// A job that is put or taken through this handle is dead once this many attempts have failed, by a
    /// release or by the end of the lease. The default, 0, sets no limit.
    #[must_use]
    pub fn max_attempts(mut self, max_attempts: u32) -> Self {
        Arc::make_mut(&mut self.address).max_attempts = max_attempts;
        self
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// All its keys, to scan, watch or delete.
    pub fn keys(&self) -> &KeyRange {
        &self.address.keys
    }

    /// Adds a job, and returns its id.
    pub fn put(&self, value: impl AsValue) -> Result<u64> {
        self.put_after(value, Duration::ZERO)
    }

    /// Adds a job that is ready after a delay, and returns its id.
    pub fn put_after(&self, value: impl AsValue, delay: Duration) -> Result<u64> {
        let (delay_ms, max_attempts) = (whole_ms(delay), self.address.max_attempts);
        Ok(self.ask(QueueOp::Enqueue { value: value.as_value(), delay_ms, max_attempts }, None)?.job_id(0))
    }

    /// Adds up to 100,000 jobs, all or none, and returns their ids.
    pub fn put_many(&self, values: impl IntoIterator<Item = impl AsValue>) -> Result<Vec<u64>> {
        let mut txn = Txn::new();
        values.into_iter().fold(&mut txn, |txn, value| txn.enqueue(self, value));
        let reply = self.db.run(&txn)?;
        Ok((0..reply.len()).map(|op| reply.job_id(op)).collect())
    }

    /// Leases the job that has been ready longest, and waits up to `wait` for one.
    pub fn take(&self, lease: Duration, wait: Duration) -> Result<Option<Job>> {
        Ok(self.take_many(1, lease, wait)?.pop())
    }

    /// Leases the jobs that are ready, up to `limit`, 1,000 or what one reply holds, and waits up to `wait`
    /// for the first.
    pub fn take_many(&self, limit: usize, lease: Duration, wait: Duration) -> Result<Vec<Job>> {
        let (limit, began) = (limit.min(MAX_JOBS_TAKEN as usize) as u32, Instant::now());
        let take =
            QueueOp::Take { limit, lease_ms: whole_ms(lease), max_attempts: self.address.max_attempts };
        loop {
            let reply = match self.ask(take, Wait::of(wait.saturating_sub(began.elapsed()))) {
                Err(error) if error.kind() == ErrorKind::AssertFailed => return Ok(Vec::new()),
                outcome => outcome?,
            };
            // It gives none if it only cleared stale keys away, or is a resend whose jobs have passed on.
            if reply.jobs(0).len() > 0 {
                return Ok(reply.jobs(0).map(|job| Job::new(self.clone(), job)).collect());
            }
        }
    }

    /// Counts its jobs. That reads a little of each, a few thousand at a time.
    pub fn counts(&self) -> Result<JobCounts> {
        self.pages(None).try_fold(JobCounts::default(), |counts, page| {
            Ok(counts.plus(page?.job_counts(0).unwrap_or_default()))
        })
    }

    /// Iterates over the jobs whose last attempt has failed, oldest first.
    pub fn dead(&self) -> impl Iterator<Item = Result<DeadJob>> + '_ {
        self.pages(Some(JobState::Dead)).flat_map(|page| match page {
            Ok(reply) => reply.jobs(0).map(DeadJob::new).map(Ok).collect(),
            Err(error) => vec![Err(error)],
        })
    }

    /// Makes a dead job ready, with all its attempts ahead of it. Returns whether it was dead.
    pub fn retry(&self, id: u64) -> Result<bool> {
        Ok(self.ask(QueueOp::Retry { job: id }, None)?.count(0) > 0)
    }

    /// Retries every dead job, and returns how many there were.
    pub fn retry_all(&self) -> Result<u64> {
        // With the longest name, this many still fit a transaction of the smallest store.
        const AT_ONCE: usize = 256;
        let (mut dead, mut retried) = (self.dead(), 0);
        loop {
            let mut request = Request::default();
            for job in dead.by_ref().take(AT_ONCE) {
                self.push(&mut request, QueueOp::Retry { job: job?.id });
            }
            if request.ops.is_empty() {
                return Ok(retried);
            }
            let reply = self.db.request(&request)?;
            retried += (0..reply.len()).map(|op| reply.count(op)).sum::<u64>();
        }
    }

    /// Removes a job, whatever its state. Returns whether it was there.
    pub fn discard(&self, id: u64) -> Result<bool> {
        Ok(self.ask(QueueOp::Discard { job: id }, None)?.count(0) > 0)
    }

    pub(super) fn db(&self) -> &Db {
        &self.db
    }

    pub(super) fn push<'a>(&'a self, request: &mut Request<'a>, op: QueueOp<ValueRef<'a>>) {
        request.push_queue_op(self.keys().start(), self.keys().end(), op);
    }

    pub(super) fn ask(&self, op: QueueOp<ValueRef<'_>>, wait: Option<Wait>) -> Result<Reply> {
        let mut request = Request { wait, ..Request::default() };
        self.push(&mut request, op);
        self.db.request(&request)
    }

    fn pages(&self, state: Option<JobState>) -> impl Iterator<Item = Result<Reply>> + '_ {
        let mut next = Some(0);
        std::iter::from_fn(move || {
            let after = next.take()?;
            let page = self.ask(QueueOp::List { after, state }, None);
            Some(
                page.inspect(|reply| {
                    next = Some(reply.job_id(0)).filter(|&last| reply.more(0) && last > after)
                }),
            )
        })
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Queue({:?})", String::from_utf8_lossy(self.keys().start()))
    }
}
