//! One run of a transaction under its locks: a resend is answered as before, and otherwise the operations
//! run, and it commits, fails or is set aside to wait.

use super::engine::{Engine, Step};
use super::operations::{ReplyLimit, Run};
use super::overlay::{Overlay, PROVISIONAL};
use super::plan::Plan;
use super::tokens::Retry;
use super::waiting::Waiter;
use crate::model::{ErrorKind, Reply, Request, Revision};
use crate::storage::{Haste, Reader, Ticket, Waiting};

pub struct Execution<'a, 'q> {
    pub engine: &'a Engine,
    pub request: &'a Request<'q>,
    pub plan: &'a Plan<'q>,
    pub retry: Option<Retry>,
    pub limit: usize,
    pub haste: Haste,
    pub waiting: &'a mut Waiting,
    pub waiter: Option<&'a mut Waiter>,
    pub committed: bool,
}

impl Execution<'_, '_> {
    #[inline]
    pub fn run(&mut self, reader: &mut Reader<'_>, reply: &mut Reply) -> Step {
        reply.clear();
        let storage = &self.engine.storage;
        let overlay = Overlay::new(&self.plan.keys, storage.options().max_change_bytes());
        let mut run = Run {
            storage,
            reader,
            overlay,
            reply,
            reply_limit: ReplyLimit { bytes: self.limit, passed: false },
        };
        let ran = self.haste.run(|| {
            let replayed =
                self.retry.as_ref().map_or(Ok(false), |retry| retry.replay(&mut run, self.request));
            let is_new = replayed == Ok(false);
            (is_new, if is_new { run.all(self.request, self.plan) } else { replayed.map(drop) })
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
                self.engine.lines.note_commit(&entries);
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
