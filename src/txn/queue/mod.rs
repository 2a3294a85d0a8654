//! Queues of jobs, kept as ordinary keys in a range that the transaction has locked.
//!
//! Ready, delayed and taken jobs stand in one order, by the time at which each is next on offer. A take
//! reads the front of it and moves the job to the end of its lease, so nothing has to happen when a lease
//! or a delay ends.

mod layout;
mod records;

use std::time::Duration;

use self::layout::{Keys, MAX_ID, State, Status};
use self::records::{Found, Records, Shown};
use super::assertions::failed;
use super::operations::Run;
use crate::model::limits::{MAX_JOBS_TAKEN, MAX_QUEUE_PREFIX_BYTES};
use crate::model::units::Size;
use crate::model::{
    Error, ErrorKind, JobCounts, JobRef, JobState, KeyRange, QueueOp, Quoted, RangeUse, Result, Settlement,
    ValueRef, successor,
};
use crate::storage::Span;

/// Ids follow the clock, so that they come neither twice after a rollback nor alike from two stores.
const IDS_PER_MS: u64 = 1000;
/// Offers without a job are left by deleting or importing parts of a queue. A take clears this many.
const MAX_STALE_OFFERS: usize = 1000;
const JOBS_PER_LIST: usize = 4096;
/// What the reply to a take may need beside the job's value.
const TAKE_REPLY_BYTES: usize = 1024;

/// Checks what can be told from the request alone.
pub fn check<V>(range: &RangeUse<'_>, op: &QueueOp<V>) -> Result<()> {
    let name = Quoted(range.start);
    let stem = range.start.strip_suffix(b"/");
    if stem.is_none() || stem != range.end.strip_suffix(b"0") {
        return Err(Error::bad_request(format!(
            "the range from {name} is no queue: that is all the keys under a prefix that ends in \"/\""
        )));
    }
    if range.start.len() > MAX_QUEUE_PREFIX_BYTES || str::from_utf8(range.start).is_err() {
        let message =
            format!("the queue {name} needs a prefix of up to {MAX_QUEUE_PREFIX_BYTES} bytes of UTF-8");
        return Err(Error::new(ErrorKind::InvalidKey, message));
    }
    if range.start.ends_with(b"//") {
        return Err(Error::bad_request("a queue needs a name"));
    }
    match *op {
        QueueOp::Take { lease_ms: 0, .. }
        | QueueOp::Settle { action: Settlement::Extend { lease_ms: 0 }, .. } => {
            Err(Error::bad_request("a lease needs a length"))
        }
        QueueOp::Take { limit, .. } if !(1..=MAX_JOBS_TAKEN).contains(&limit) => {
            Err(Error::bad_request(format!("a take is for 1 to {MAX_JOBS_TAKEN} jobs, not {limit}")))
        }
        _ => Ok(()),
    }
}

/// The keys whose change can let a take succeed.
pub fn offers_of(prefix: &[u8]) -> KeyRange {
    KeyRange::new(Keys(prefix).offer(0, 0), Keys(prefix).end_of_offers())
}

pub struct Queue<'q, 'r, 's, 'a>(Records<'q, 'r, 's, 'a>);

impl<'q, 'r, 's, 'a> Queue<'q, 'r, 's, 'a> {
    pub fn open(run: &'q mut Run<'r, 's, 'a>, prefix: &'q [u8]) -> Result<Self> {
        Records::open(run, prefix).map(Self)
    }

    pub fn apply(&mut self, op: QueueOp<ValueRef<'a>>) -> Result<()> {
        match op {
            QueueOp::Enqueue { value, delay_ms, max_attempts } => self.enqueue(value, delay_ms, max_attempts),
            QueueOp::Take { limit, lease_ms, max_attempts } => {
                self.take(self.0.run.most_jobs.min(limit as usize), lease_ms, max_attempts)
            }
            QueueOp::Settle { job, lease, action } => self.settle(job, lease, action),
            QueueOp::Retry { job } => self.retry(job),
            QueueOp::Discard { job } => self.discard(job),
            QueueOp::List { after, state } => self.list(after, state),
        }
    }

    /// For the resend of a take: puts a job in the reply again, unless it has passed on.
    pub fn show_again(&mut self, id: u64, lease: u64) -> Result<()> {
        let Ok(state) = self.held(id, lease)? else { return Ok(()) };
        self.0.show(JobRef { id, value: (), attempts: state.attempts, lease }, true).map(drop)
    }

    /// The store's time at which the next job comes on offer, if nothing changes.
    pub fn next_offer(&mut self) -> Result<Option<u64>> {
        let keys = self.0.keys;
        let later = Span { start: &keys.offer(self.0.now + 1, 0), end: &keys.end_of_offers() };
        Ok(self.0.offers(later, 1)?.first().map(|&(time, _)| self.0.store_time(time)))
    }

    fn enqueue(&mut self, value: ValueRef<'a>, delay_ms: u64, max_attempts: u32) -> Result<()> {
        let most = self.0.run.storage.options().frame_limit().saturating_sub(TAKE_REPLY_BYTES);
        if value.len() > most {
            let most = Size(most as u64);
            return Err(Error::too_large(format!("a job of over {most} would not fit the reply to a take")));
        }
        let mut id = (self.0.last_id + 1).max(self.0.now * IDS_PER_MS);
        // An import may have brought a clock that knows nothing of the jobs that were here.
        if self.0.state(id)?.is_some() {
            id = self.0.highest_id()? + 1;
        }
        if id > MAX_ID {
            return Err(Error::new(ErrorKind::Overflow, format!("{} has no ids left", self.name())));
        }
        self.0.run.reply.set_sum(id as i64);
        let time = self.0.after(delay_ms)?;
        self.0.add(id, value, State { status: Status::Queued, time, attempts: 0, max_attempts, lease: 0 })
    }

    fn take(&mut self, limit: usize, lease_ms: u64, max_attempts: u32) -> Result<()> {
        let (keys, until, revision) = (self.0.keys, self.0.after(lease_ms)?, self.0.run.next_revision());
        let (mut start, end) = (keys.offer(0, 0), keys.offer(self.0.now + 1, 0));
        let (mut taken, mut stale) = (0, 0);
        'pages: while taken < limit && stale < MAX_STALE_OFFERS {
            let offers = self.0.offers(Span { start: &start, end: &end }, limit - taken)?;
            let Some(&(time, id)) = offers.last() else { break };
            start = successor(&keys.offer(time, id));
            for (time, id) in offers {
                let found = self.0.find(id)?.filter(|found| found.state.offered_at() == Some(time));
                let Some(Found { state: old, age, .. }) = found else {
                    stale += 1;
                    self.0.withdraw_offer(time, id)?;
                    continue;
                };
                let attempts = old.attempts.saturating_add(1);
                let is_last =
                    [old.max_attempts, max_attempts].iter().any(|&most| (1..=attempts).contains(&most));
                // As with a fence, this is new after an import or a rollback too.
                let lease = revision.0.max(old.lease.wrapping_add(age));
                match self.0.show(JobRef { id, value: (), attempts, lease }, taken == 0)? {
                    Shown::NoRoom => break 'pages,
                    Shown::Gone => {
                        stale += 1;
                        self.0.remove(id, old)?;
                    }
                    Shown::Yes => {
                        taken += 1;
                        let status = if is_last { Status::Final } else { Status::Taken };
                        self.0.change(
                            id,
                            Some(old),
                            State { status, time: until, attempts, lease, ..old },
                        )?;
                    }
                }
            }
        }
        if taken == 0 && stale < MAX_STALE_OFFERS {
            return Err(failed(format!("{} has no job that is ready", self.name())));
        }
        Ok(())
    }

    fn settle(&mut self, id: u64, lease: u64, action: Settlement) -> Result<()> {
        let old = self.held(id, lease)?.map_err(|cause| {
            Error::new(ErrorKind::LeaseLost, format!("job {id} of {} has passed on: {cause}", self.name()))
        })?;
        let (status, time) = match action {
            Settlement::Check => return Ok(()),
            Settlement::Done => return self.0.remove(id, old),
            Settlement::Extend { lease_ms } => (old.status, self.0.after(lease_ms)?),
            Settlement::Release { .. } if old.status == Status::Final => (Status::Dead, self.0.now),
            Settlement::Release { delay_ms } => (Status::Queued, self.0.after(delay_ms)?),
        };
        self.0.change(id, Some(old), State { status, time, ..old })
    }

    /// The job's state, or why the lease is no good. One that has ended is good until the job is taken
    /// again: a worker that is merely slow need not do its work twice.
    fn held(&mut self, id: u64, lease: u64) -> Result<Result<State, &'static str>> {
        Ok(match self.0.find(id)? {
            None => Err("it is done, or was removed"),
            Some(Found { state, .. }) if state.lease != lease => Err("it was taken again"),
            Some(Found { state: State { status: Status::Queued | Status::Dead, .. }, .. }) => {
                Err("it was given back")
            }
            Some(Found { is_void: true, .. }) => Err("the store was rolled back or restored"),
            Some(Found { state, .. }) => Ok(state),
        })
    }

    fn retry(&mut self, id: u64) -> Result<()> {
        let Some(old) = self.0.state(id)?.filter(|state| self.judge(state) == JobState::Dead) else {
            return Ok(());
        };
        self.0.run.reply.set_count(1);
        self.0.change(id, Some(old), State { status: Status::Queued, time: self.0.now, attempts: 0, ..old })
    }

    fn discard(&mut self, id: u64) -> Result<()> {
        let Some(old) = self.0.state(id)? else { return Ok(()) };
        self.0.run.reply.set_count(1);
        self.0.remove(id, old)
    }

    /// It goes by id, which no change moves, so the pages together count no job twice.
    fn list(&mut self, after: u64, wanted: Option<JobState>) -> Result<()> {
        let states = if after < MAX_ID { self.0.states(after + 1, JOBS_PER_LIST + 1)? } else { Vec::new() };
        let (mut counts, mut counted, mut shown) = (JobCounts::default(), 0, 0);
        for &(id, state) in states.iter().take(JOBS_PER_LIST) {
            let judged = self.judge(&state);
            if wanted == Some(judged) {
                let job = JobRef { id, value: (), attempts: state.attempts, lease: 0 };
                match self.0.show(job, shown == 0)? {
                    Shown::NoRoom => break,
                    Shown::Gone => {}
                    Shown::Yes => shown += 1,
                }
            }
            match judged {
                JobState::Ready => {
                    counts.ready += 1;
                    counts.oldest = counts.oldest.max(Duration::from_millis(self.0.now - state.time));
                }
                JobState::Delayed => counts.delayed += 1,
                JobState::Taken => counts.taken += 1,
                JobState::Dead => counts.dead += 1,
            }
            counted += 1;
            self.0.run.reply.set_sum(id as i64);
        }
        self.0.run.reply.set_more(counted < states.len());
        self.0.run.reply.set_job_counts(counts);
        Ok(())
    }

    /// A time that a durable reply shows to have passed must stay so after a restart.
    fn judge(&mut self, state: &State) -> JobState {
        let has_passed = state.time <= self.0.now;
        if has_passed {
            let time_ms = self.0.store_time(state.time);
            let ticket = &mut self.0.run.reader.ticket;
            ticket.time_ms = ticket.time_ms.max(time_ms);
        }
        match (state.status, has_passed) {
            (Status::Dead, _) | (Status::Final, true) => JobState::Dead,
            (Status::Queued | Status::Taken, true) => JobState::Ready,
            (Status::Queued, false) => JobState::Delayed,
            (Status::Taken | Status::Final, false) => JobState::Taken,
        }
    }

    fn name(&self) -> String {
        format!("the queue {}", Quoted(self.0.keys.0))
    }
}
