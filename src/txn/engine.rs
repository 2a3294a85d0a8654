//! Runs one transaction from its request to its commit, without ever waiting for the disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::counters::Counters;
use super::locks::LockTable;
use super::operations::{ReplyLimit, Run};
use super::overlay::{Overlay, PROVISIONAL};
use super::plan::Plan;
use super::tokens::Retry;
use crate::model::limits::MAX_KEY_BYTES;
use crate::model::{
    Durability, Error, ErrorKind, Info, KeyRange, Options, Record, Reply, Request, Result, Revision,
};
use crate::storage::{Lookup, Reader, Storage, Ticket, View, Waiting};
use crate::watch::{Feed, Watches};

pub struct Engine {
    pub storage: Arc<Storage>,
    pub(super) locks: LockTable,
    pub(super) counters: Counters,
    watches: Arc<Watches>,
}

/// One request's circumstances, kept over all the attempts to run it.
pub struct Attempt {
    pub reply_limit: usize,
    pub view: Option<View>,
    waiting: Waiting,
}

impl Attempt {
    #[inline]
    pub fn new(reply_limit: usize) -> Self {
        Self { reply_limit, view: None, waiting: Waiting::default() }
    }
}

#[derive(Debug)]
pub enum Step {
    /// The answer, good or bad, which may be given once the ticket is reached.
    Done(Result<()>, Ticket),
    /// Nothing happened, for want of room. Attempt it again after the next event.
    Blocked,
    /// Nothing happened: the reply would pass the attempt's limit, though not the store's.
    ReplyTooLarge,
}

impl Engine {
    pub fn new(storage: Storage) -> Self {
        let storage = Arc::new(storage);
        Self {
            watches: Watches::start(&storage),
            storage,
            locks: LockTable::default(),
            counters: Counters::default(),
        }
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
                Step::Done(
                    outcome,
                    if request.durability == Durability::Buffered { Ticket::default() } else { ticket },
                )
            }
            other => other,
        }
    }

    /// Runs a transaction to its end, waiting for room and for the disk.
    pub fn run(&self, request: &Request<'_>, view: Option<View>, reply: &mut Reply) -> Result<()> {
        let mut attempt = Attempt { view, ..Attempt::new(usize::MAX) };
        let events = self.storage.events().signal();
        loop {
            let seen = events.count();
            match self.attempt(request, &mut attempt, reply) {
                Step::Done(outcome, ticket) => return self.wait(ticket).and(outcome),
                Step::Blocked | Step::ReplyTooLarge => events.wait(seen, Duration::from_secs(1)),
            }
        }
    }

    /// A durable read of one key, without the work of a transaction. `None` if it takes one after all, as
    /// whatever is out of the ordinary does.
    #[inline]
    pub fn try_get(&self, key: &str, view: Option<&View>) -> Option<Option<Record>> {
        self.storage.check_open().ok().filter(|()| (1..=MAX_KEY_BYTES).contains(&key.len()))?;
        let _guard = StopOnPanic(&self.storage);
        let mut reader = self.storage.reader(view);
        let record = match &reader.get(key.as_bytes()).ok()? {
            Lookup::Live(held) => {
                let entry = held.entry();
                reader.value_len(&entry).ok().filter(|&len| len <= self.options().frame_limit() / 2)?;
                Some(reader.unix_record(entry.owned_record(reader.value(&entry, false).ok()?.into_owned())?))
            }
            Lookup::Tombstone | Lookup::Absent => None,
            Lookup::Expired => return None,
        };
        (!reader.is_outdated() && self.wait(reader.ticket).is_ok()).then_some(record)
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
        Info { active_transactions: self.locks.len() as u64, ..self.counters.add_to(self.storage.info()) }
    }

    #[inline]
    fn check_and_run(&self, request: &Request<'_>, attempt: &mut Attempt, reply: &mut Reply) -> Result<Step> {
        self.storage.check_open()?;
        let plan = Plan::new(request, request.snapshot.is_some() || attempt.view.is_some())?;
        let named =
            request.snapshot.map(|name| View::of_version(self.storage.version(), Some(name))).transpose()?;
        let view = named.as_ref().or(attempt.view.as_ref());
        let limit = attempt.reply_limit.min(self.options().frame_limit());
        let retry = request.token.filter(|_| plan.writes).map(|token| Retry::new(request, &token));
        let mut execution = Execution {
            engine: self,
            request,
            plan: &plan,
            retry,
            limit,
            waiting: &mut attempt.waiting,
            committed: false,
        };

        // One read of one key is consistent without a lock. Not so if it finds the key expired: a
        // writer that saw it live a moment ago may be about to give it more time.
        if view.is_some() || !plan.writes && request.ops.len() == 1 && request.ranges.is_empty() {
            let mut reader = self.storage.reader(view);
            let step = execution.run(&mut reader, reply);
            if view.is_some() || reader.ticket.time_ms == 0 && !reader.is_outdated() {
                return Ok(step);
            }
        }
        let _locks = self.locks.lock(plan.claim(request, execution.retry.as_ref().map(|retry| &*retry.key)));
        loop {
            let mut reader = self.storage.reader(None);
            let step = execution.run(&mut reader, reply);
            // A rollback takes no locks. A commit is refused if one came between, and anything else is
            // run again, once for each rollback.
            if !reader.is_outdated() || execution.committed {
                return Ok(step);
            }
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

struct Execution<'a, 'q> {
    engine: &'a Engine,
    request: &'a Request<'q>,
    plan: &'a Plan<'q>,
    retry: Option<Retry>,
    limit: usize,
    waiting: &'a mut Waiting,
    committed: bool,
}

impl Execution<'_, '_> {
    #[inline]
    fn run(&mut self, reader: &mut Reader<'_>, reply: &mut Reply) -> Step {
        reply.clear();
        let replayed = self
            .retry
            .as_ref()
            .map_or(Ok(false), |retry| retry.replay(reader, self.request.ops.len(), reply));
        if replayed != Ok(false) {
            return Step::Done(replayed.map(drop), reader.ticket);
        }
        let storage = &self.engine.storage;
        let overlay = Overlay::new(&self.plan.keys, storage.options().max_change_bytes());
        let mut run =
            Run { reader, overlay, reply, reply_limit: ReplyLimit { bytes: self.limit, passed: false } };
        let outcome = run.all(self.request, self.plan);
        if run.reply_limit.passed && self.limit < storage.options().frame_limit() {
            return Step::ReplyTooLarge;
        }

        let Run { reader, overlay, reply, .. } = run;
        let record = self.retry.as_ref().and_then(|retry| match &outcome {
            Ok(()) => Some(retry.record_of_commit(reply)),
            Err(error) => retry.record_of_refusal(error),
        });
        let mut entries = if outcome.is_ok() { overlay.entries() } else { Default::default() };
        if let (Some(retry), Some(record)) = (&self.retry, &record) {
            let window = u64::try_from(storage.options().retry_window.as_millis()).unwrap_or(u64::MAX);
            entries
                .push(retry.entry(record, storage.time().now_ms().saturating_add(window).saturating_add(1)));
        }
        if entries.is_empty() {
            reply.revision = reader.as_of.unwrap_or_else(|| storage.last_revision());
            return Step::Done(outcome, reader.ticket);
        }
        match storage.commit(&entries, reader.floor, self.request.durability, self.waiting) {
            Ok(None) => Step::Blocked,
            Ok(Some(revision)) => {
                (reply.revision, self.committed) = (revision, true);
                reply.replace_revision(PROVISIONAL, revision);
                let own = if planted!(ReplyBeforeSync) { Revision(0) } else { revision };
                Step::Done(outcome, reader.ticket.max(Ticket::of_revision(own)))
            }
            // A store that has stopped will never reach the ticket, and this is the clearer answer.
            Err(error) if error.kind() == ErrorKind::ReadOnly => Step::Done(Err(error), Ticket::default()),
            Err(error) => Step::Done(Err(error), reader.ticket),
        }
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
