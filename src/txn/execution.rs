//! One run of a transaction under its locks: a resend is answered as before, and otherwise the operations
//! run, and it commits, fails or is set aside to wait.

use std::time::Duration;

use super::fences;
use super::operations::{ReplyLimit, Run};
use super::overlay::{Overlay, PROVISIONAL};
use super::plan::Plan;
use super::queue::Queue;
use super::tokens::Retry;
use super::waiting::{Lines, Waiter};
use crate::model::{ErrorKind, KeyOp, Op, QueueOp, Reply, Request, Result, Revision};
use crate::storage::{Haste, Reader, Span, Storage, Ticket, Waiting};

/// A shorter value fits in a reply under any settings.
const LEAST_CHECKED_BYTES: usize = 2048;

#[derive(Debug)]
pub enum Step {
    /// The answer, good or bad, which may be given once the ticket is reached.
    Done(Result<()>, Ticket),
    /// Nothing happened, for want of room. Attempt it again after the next event.
    Blocked,
    /// Nothing happened: the reply would pass the attempt's limit, though not the store's.
    ReplyTooLarge,
    /// Nothing happened: it is hurried, and would take long.
    Slow,
    /// Nothing happened, and it waits for its assertions to hold. Attempt it again when its waker is woken,
    /// or after this long.
    Parked(Duration),
}

pub struct Execution<'a, 'q> {
    pub storage: &'a Storage,
    pub lines: &'a Lines,
    pub request: &'a Request<'q>,
    pub plan: &'a Plan<'q>,
    pub retry: Option<Retry>,
    pub retry_window_ms: u64,
    pub limit: usize,
    pub haste: Haste,
    pub waiting: &'a mut Waiting,
    pub waiter: Option<&'a mut Waiter>,
    pub most_jobs: &'a mut usize,
    pub committed: bool,
}

impl Execution<'_, '_> {
    /// After `Full`: whether to run it again, because it took several jobs and half as many may fit.
    #[cold]
    pub fn takes_fewer(&mut self, reply: &Reply) -> bool {
        let ops = self.request.ops.iter().enumerate().take(reply.len());
        let takes = ops.filter(|(_, op)| matches!(op, Op::Queue(_, QueueOp::Take { .. })));
        let most = takes.map(|(index, _)| reply.jobs(index).len()).max().filter(|&most| most > 1);
        most.map(|most| *self.most_jobs = most / 2).is_some()
    }

    #[inline]
    pub fn run(&mut self, reader: &mut Reader<'_>, reply: &mut Reply) -> Step {
        reply.clear();
        let storage = self.storage;
        let overlay = Overlay::new(&self.plan.keys, storage.options().max_change_bytes());
        let mut run = Run {
            storage,
            reader,
            overlay,
            reply,
            reply_limit: ReplyLimit { bytes: self.limit, passed: false },
            most_jobs: *self.most_jobs,
        };
        let ran = self.haste.run(|| {
            let replayed =
                self.retry.as_ref().map_or(Ok(false), |retry| retry.replay(&mut run, self.request));
            let is_new = replayed == Ok(false);
            (
                is_new,
                if is_new { run_operations(&mut run, self.request, self.plan) } else { replayed.map(drop) },
            )
        });
        let Some((is_new, outcome)) = ran else { return Step::Slow };
        if run.reply_limit.passed && self.limit < storage.options().frame_limit() {
            return Step::ReplyTooLarge;
        }
        if !is_new {
            return Step::Done(outcome, run.reader.ticket);
        }
        match self.waiter.as_mut().map_or(Ok(None), |waiter| waiter.park(&mut run, self.request, &outcome)) {
            Ok(None) => {}
            Ok(Some(sleep)) => return Step::Parked(sleep),
            Err(error) => return Step::Done(Err(error), run.reader.ticket),
        }

        let Run { reader, overlay, reply, .. } = run;
        let record = self.retry.as_ref().and_then(|retry| match &outcome {
            Ok(()) => Some(retry.record_of_commit(self.request, reply)),
            Err(error) => retry.record_of_refusal(error),
        });
        let mut entries = if outcome.is_ok() { overlay.entries() } else { Default::default() };
        if let (Some(retry), Some(record)) = (&self.retry, &record) {
            let last_ms = storage.time().now_ms().saturating_add(self.retry_window_ms);
            entries.push(retry.entry(record, last_ms.saturating_add(1)));
        }
        if entries.is_empty() {
            reply.revision = reader.as_of.unwrap_or_else(|| storage.last_revision());
            return Step::Done(outcome, reader.ticket);
        }
        match storage.commit(&entries, reader.floor, self.request.durability, self.waiting) {
            Ok(None) => Step::Blocked,
            Ok(Some(revision)) => {
                (reply.revision, self.committed) = (revision, true);
                self.lines.note_commit(&entries);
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

#[inline]
fn run_operations<'a>(run: &mut Run<'_, '_, 'a>, request: &'a Request<'_>, plan: &Plan<'_>) -> Result<()> {
    for (index, op) in request.ops.iter().enumerate() {
        run.reply.begin_result();
        let outcome = match *op {
            Op::Key(key, op) => run.on_key(plan.slots[key] as usize, op),
            Op::Range(range, op) => {
                run.on_range(Span::of_user(request.ranges[range].start, request.ranges[range].end), op)
            }
            Op::Lock(key, op) => fences::run(run, plan, key, op),
            Op::Queue(range, op) => {
                Queue::open(run, request.ranges[range].start).and_then(|mut queue| queue.apply(op))
            }
        };
        outcome.and_then(|()| run.reply_limit.admit(run.reply, 0)).map_err(|error| error.at_op(index))?;
    }
    request.ops.iter().enumerate().try_for_each(|(index, op)| match *op {
        Op::Key(key, KeyOp::Set { value, .. }) if value.len() > LEAST_CHECKED_BYTES => {
            run.check_readable(plan.slots[key] as usize).map_err(|error| error.at_op(index))
        }
        _ => Ok(()),
    })
}
