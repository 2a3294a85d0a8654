//! Runs one transaction from its request to its commit, without ever waiting for the disk.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use super::counters::Counters;
use super::execution::{Execution, Step};
use super::locks::LockTable;
use super::plan::Plan;
use super::tokens::Retry;
use super::waiting::{Lines, Waiter};
use crate::model::{
    Durability, Error, ErrorKind, Info, KeyRange, Op, Options, Reply, Request, Result, Revision,
};
use crate::storage::{Haste, Storage, Ticket, View, Waiting};
use crate::watch::{Feed, Watches};

pub struct Engine {
    pub storage: Arc<Storage>,
    pub(super) locks: LockTable,
    pub(super) counters: Counters,
    pub(super) lines: Arc<Lines>,
    watches: Arc<Watches>,
    retry_window_ms: AtomicU64,
}

/// One request's circumstances, kept over all the attempts to run it.
pub struct Attempt {
    pub reply_limit: usize,
    pub view: Option<View>,
    pub haste: Haste,
    waiting: Waiting,
    most_jobs: usize,
    has_committed: bool,
    /// Without one, a request that asks to wait does not.
    pub waiter: Option<Box<Waiter>>,
}

impl Attempt {
    #[inline]
    pub fn new(reply_limit: usize) -> Self {
        Self {
            reply_limit,
            view: None,
            haste: Haste::Patient,
            waiting: Waiting::default(),
            most_jobs: usize::MAX,
            has_committed: false,
            waiter: None,
        }
    }
}

impl Engine {
    pub fn new(storage: Storage) -> Self {
        let storage = Arc::new(storage);
        Self {
            watches: Watches::start(&storage),
            lines: Lines::start(&storage),
            retry_window_ms: storage.options().retry_window_ms().into(),
            storage,
            locks: LockTable::default(),
            counters: Counters::default(),
        }
    }

    /// For a leader, whose followers have told their own clients how long they may resend. It never shortens that.
    #[cfg(feature = "cluster")]
    pub fn keep_retry_tokens_for(&self, window_ms: u64) {
        if window_ms > self.retry_window_ms.load(Relaxed) {
            self.retry_window_ms.store(window_ms, Relaxed);
        }
    }

    /// For the attempt of a request that may wait. The waker is woken under locks, so it must not block.
    #[inline]
    pub fn waiter(&self, request: &Request<'_>, waker: impl FnOnce() -> Waker) -> Option<Box<Waiter>> {
        Some(Box::new(Waiter::new(self.lines.clone(), request.wait?, self.storage.time().uptime(), waker())))
    }

    pub fn attempt(&self, request: &Request<'_>, attempt: &mut Attempt, reply: &mut Reply) -> Step {
        let _guard = StopOnPanic(&self.storage);
        match self
            .check_and_run(request, attempt, reply)
            .unwrap_or_else(|error| Step::Done(Err(error), Ticket::default()))
        {
            Step::Done(outcome, ticket) => {
                if outcome.is_err() {
                    self.counters.aborts.fetch_add(1, Relaxed);
                }
                attempt.waiter = None;
                let is_buffered =
                    request.durability == Durability::Buffered && !request.ops.iter().any(Op::grants_lease);
                // In a cluster, its own commit shows that this member still leads. For a view, the opening did.
                let is_vouched_for = std::mem::take(&mut attempt.has_committed) || attempt.view.is_some();
                let ticket = if is_vouched_for { ticket } else { ticket.max(self.storage.next_round()) };
                Step::Done(outcome, if is_buffered { Ticket::default() } else { ticket })
            }
            other => other,
        }
    }

    /// Runs a transaction to its end, waiting for its assertions, for room and for the disk.
    pub fn run(&self, request: &Request<'_>, view: Option<View>, reply: &mut Reply) -> Result<()> {
        let waiter = self.waiter(request, || Arc::new(Unpark(thread::current())).into());
        let mut attempt = Attempt { view, waiter, ..Attempt::new(usize::MAX) };
        let events = self.storage.events().signal();
        loop {
            let seen = events.count();
            match self.attempt(request, &mut attempt, reply) {
                Step::Done(outcome, ticket) => return self.wait(ticket).and(outcome),
                Step::Blocked | Step::ReplyTooLarge | Step::Slow => events.wait(seen, Duration::from_secs(1)),
                Step::Parked(sleep) => thread::park_timeout(sleep),
            }
        }
    }

    #[inline]
    pub fn wait(&self, ticket: Ticket) -> Result<()> {
        if self.reached(ticket)? {
            return Ok(());
        }
        let _guard = StopOnPanic(&self.storage);
        self.storage.wait(ticket)
    }

    #[inline]
    pub fn reached(&self, ticket: Ticket) -> Result<bool> {
        self.storage.reached(ticket)
    }

    pub fn feed(&self, range: KeyRange, after: Option<Revision>) -> Result<Feed> {
        Feed::new(self.storage.clone(), self.watches.clone(), range, after)
    }

    pub fn options(&self) -> &Options {
        self.storage.options()
    }

    pub fn info(&self) -> Info {
        Info {
            active_transactions: self.locks.len() as u64,
            waiting_transactions: self.lines.parked() as u64,
            ..self.counters.add_to(self.storage.info())
        }
    }

    #[inline]
    fn check_and_run(&self, request: &Request<'_>, attempt: &mut Attempt, reply: &mut Reply) -> Result<Step> {
        self.storage.check_open()?;
        let mut waited = Duration::ZERO;
        if let Some(waiter) = &mut attempt.waiter {
            let now = self.storage.time().uptime();
            if let Some(sleep) = waiter.rest(now) {
                return Ok(Step::Parked(sleep));
            }
            waited = waiter.waited(now);
        }
        if request.ops.len() > 1
            && let Some(step) = self.try_gets(request, attempt, reply)
        {
            return Ok(step);
        }
        let plan = Plan::new(request, request.snapshot.is_some() || attempt.view.is_some())?;
        let named =
            request.snapshot.map(|name| View::of_snapshot(self.storage.version(), name, None)).transpose()?;
        let view = named.as_ref().or(attempt.view.as_ref());
        let limit = attempt.reply_limit.min(self.options().frame_limit());
        let retry = request.token.filter(|_| plan.writes).map(|token| Retry::new(request, &token));
        let mut execution = Execution {
            retry_window_ms: self.retry_window_ms.load(Relaxed),
            storage: &self.storage,
            lines: &self.lines,
            request,
            plan: &plan,
            retry,
            limit,
            haste: attempt.haste,
            waiting: &mut attempt.waiting,
            waiter: attempt.waiter.as_deref_mut(),
            most_jobs: &mut attempt.most_jobs,
            committed: false,
        };

        // One read of one key is consistent without a lock. Not so if it finds the key expired: a
        // writer that saw it live a moment ago may be about to give it more time.
        let is_one_read = !plan.writes && request.ops.len() == 1 && request.ranges.is_empty();
        if view.is_some() || is_one_read && request.wait.is_none() {
            let mut reader = self.storage.reader(view);
            let step = execution.run(&mut reader, reply);
            if view.is_some() || reader.ticket.time_ms == 0 && !reader.is_outdated() {
                return Ok(step);
            }
        }
        let mut claim = plan.claim(request, execution.retry.as_ref().map(|retry| &*retry.key));
        claim.is_slow = execution.haste == Haste::Aside;
        let Some(_locks) = self.locks.lock_unless_slow(claim, execution.haste == Haste::Hurried) else {
            return Ok(Step::Slow);
        };
        loop {
            let mut reader = self.storage.reader(None);
            let step = execution.run(&mut reader, reply);
            // A rollback takes no locks. A commit is refused if one came between, and anything else is
            // run again, once for each rollback.
            if reader.is_outdated() && !execution.committed {
                continue;
            }
            if matches!(&step, Step::Done(Err(error), _) if error.kind() == ErrorKind::Full)
                && execution.takes_fewer(reply)
            {
                continue;
            }
            (reply.waited, attempt.has_committed) = (waited, execution.committed);
            if let Step::Parked(_) = step {
                attempt.waiting = Waiting::default();
                // It may have joined its line just after the closing woke everyone there.
                self.storage.check_open()?;
            }
            return Ok(step);
        }
    }
}

/// What the server needs beyond `attempt`.
#[cfg(feature = "server")]
impl Engine {
    pub fn request_sync(&self, ticket: Ticket) {
        self.storage.request_sync(ticket);
    }

    pub fn subscribe(&self, listener: Box<dyn Fn(&super::Event) + Send + Sync>) {
        self.storage.events().subscribe(listener);
    }

    pub fn memory(&self) -> &super::Memory {
        self.storage.memory()
    }

    pub fn disk_wait(&self) -> Duration {
        self.storage.device().longest_wait()
    }

    pub fn stopped(&self) -> Option<Error> {
        self.storage.device().failure().cloned()
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// A panic may leave memory half changed, and that must never reach the file.
pub struct StopOnPanic<'a>(pub &'a Storage);

impl Drop for StopOnPanic<'_> {
    #[inline]
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.stop(Error::new(ErrorKind::Internal, "a thread panicked inside the store"));
        }
    }
}
