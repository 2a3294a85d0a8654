//! The operations on locks and queues, and the jobs in their results.

use std::time::Duration;

use flatbuffers::WIPOffset;

use super::fb;
use super::frame::{Builder, bad_frame, member, unsupported};
use super::record::{build_value, read_value};
use super::txn_request::{Action, Ids};
use crate::model::{
    Error, JobCounts, JobRef, JobState, JobView, LockOp, Op, QueueOp, Result, Settlement, ValueRef,
};

const STATES: [(JobState, fb::JobState); 4] = [
    (JobState::Ready, fb::JobState::Ready),
    (JobState::Delayed, fb::JobState::Delayed),
    (JobState::Taken, fb::JobState::Taken),
    (JobState::Dead, fb::JobState::Dead),
];

pub fn build_lock_op(builder: &mut Builder, key: u32, op: LockOp) -> Action {
    match op {
        LockOp::Acquire { counter, ttl_ms } => {
            member!(builder, Action::Acquire, AcquireArgs { key, counter: counter as u32, ttl_ms })
        }
        LockOp::AssertHeld { fence } => member!(builder, Action::AssertHeld, AssertHeldArgs { key, fence }),
    }
}

pub fn build_queue_op(builder: &mut Builder, queue: u32, op: QueueOp<ValueRef<'_>>) -> Action {
    let mut update = |job, action, lease, ms| {
        member!(builder, Action::UpdateJob, UpdateJobArgs { queue, job, action, lease, ms })
    };
    match op {
        QueueOp::Settle { job, lease, action } => match action {
            Settlement::Check => update(job, fb::JobAction::Check, lease, 0),
            Settlement::Extend { lease_ms } => update(job, fb::JobAction::Extend, lease, lease_ms),
            Settlement::Release { delay_ms } => update(job, fb::JobAction::Release, lease, delay_ms),
            Settlement::Done => update(job, fb::JobAction::Done, lease, 0),
        },
        QueueOp::Retry { job } => update(job, fb::JobAction::Retry, 0, 0),
        QueueOp::Discard { job } => update(job, fb::JobAction::Discard, 0, 0),
        QueueOp::Enqueue { value, delay_ms, max_attempts } => {
            let (value_type, value) = build_value(builder, value);
            let value = Some(value);
            member!(
                builder,
                Action::Enqueue,
                EnqueueArgs { queue, value_type, value, delay_ms, max_attempts }
            )
        }
        QueueOp::Take { limit, lease_ms, max_attempts } => {
            member!(builder, Action::Take, TakeArgs { queue, limit, lease_ms, max_attempts })
        }
        QueueOp::List { after, state } => {
            let list = STATES.iter().find(|(own, _)| Some(*own) == state).map(|&(_, list)| list);
            member!(builder, Action::ListJobs, ListJobsArgs { queue, after, list })
        }
    }
}

/// Reads any operation but those on plain keys and ranges. `None` if its table is missing.
pub fn read_op<'a>(op: fb::Op<'a>, keys: &Ids, ranges: &Ids) -> Option<Result<Op<ValueRef<'a>>>> {
    let on_lock = |id, op| Ok(Op::Lock(keys.index(id)?, op));
    let on_queue = |id, op| Ok(Op::Queue(ranges.index(id)?, op));
    match op.action_type() {
        fb::Action::Acquire => op.action_as_acquire().map(|op| {
            on_lock(op.key(), LockOp::Acquire { counter: keys.index(op.counter())?, ttl_ms: op.ttl_ms() })
        }),
        fb::Action::AssertHeld => {
            op.action_as_assert_held().map(|op| on_lock(op.key(), LockOp::AssertHeld { fence: op.fence() }))
        }
        fb::Action::Enqueue => op.action_as_enqueue().map(|op| {
            let value = read_value!(op)?.ok_or_else(|| Error::bad_request("an Enqueue has no value"))?;
            on_queue(
                op.queue(),
                QueueOp::Enqueue { value, delay_ms: op.delay_ms(), max_attempts: op.max_attempts() },
            )
        }),
        fb::Action::Take => op.action_as_take().map(|op| {
            let (limit, lease_ms, max_attempts) = (op.limit(), op.lease_ms(), op.max_attempts());
            on_queue(op.queue(), QueueOp::Take { limit, lease_ms, max_attempts })
        }),
        fb::Action::UpdateJob => op.action_as_update_job().map(|op| on_queue(op.queue(), read_update(op)?)),
        fb::Action::ListJobs => op.action_as_list_jobs().map(|op| {
            on_queue(
                op.queue(),
                QueueOp::List { after: op.after(), state: op.list().map(read_state).transpose()? },
            )
        }),
        other => Some(Err(unsupported("action", other.0))),
    }
}

fn read_update<V>(op: fb::UpdateJob<'_>) -> Result<QueueOp<V>> {
    let action = match op.action() {
        fb::JobAction::Check => Settlement::Check,
        fb::JobAction::Extend => Settlement::Extend { lease_ms: op.ms() },
        fb::JobAction::Release => Settlement::Release { delay_ms: op.ms() },
        fb::JobAction::Done => Settlement::Done,
        fb::JobAction::Retry => return Ok(QueueOp::Retry { job: op.job() }),
        fb::JobAction::Discard => return Ok(QueueOp::Discard { job: op.job() }),
        other => return Err(unsupported("job action", other.0)),
    };
    Ok(QueueOp::Settle { job: op.job(), lease: op.lease(), action })
}

fn read_state(state: fb::JobState) -> Result<JobState> {
    let found = STATES.iter().find(|(_, listed)| *listed == state);
    found.map(|&(own, _)| own).ok_or_else(|| unsupported("job state", state.0))
}

pub fn build_job(builder: &mut Builder, job: JobView<'_>) -> WIPOffset<fb::Job<'static>> {
    let (value_type, value) = build_value(builder, job.value);
    let JobRef { id, attempts, lease, .. } = job;
    fb::Job::create(builder, &fb::JobArgs { id, value_type, value: Some(value), attempts, lease })
}

pub fn read_job(job: fb::Job<'_>) -> Result<JobView<'_>> {
    let value = read_value!(job)?.ok_or_else(|| bad_frame("a job has no value"))?;
    Ok(JobRef { id: job.id(), value, attempts: job.attempts(), lease: job.lease() })
}

pub fn build_counts(builder: &mut Builder, counts: JobCounts) -> WIPOffset<fb::JobCounts<'static>> {
    let JobCounts { ready, delayed, taken, dead, oldest } = counts;
    let oldest_ms = oldest.as_millis() as u64;
    fb::JobCounts::create(builder, &fb::JobCountsArgs { ready, delayed, taken, dead, oldest_ms })
}

pub fn read_counts(counts: fb::JobCounts<'_>) -> JobCounts {
    JobCounts {
        ready: counts.ready(),
        delayed: counts.delayed(),
        taken: counts.taken(),
        dead: counts.dead(),
        oldest: Duration::from_millis(counts.oldest_ms()),
    }
}
