//! The operations on queues and locks, and what they return.

use std::time::Duration;

use super::ValueRef;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockOp {
    /// `counter` is the index of the key that keeps fences rising.
    Acquire {
        counter: usize,
        ttl_ms: u64,
    },
    AssertHeld {
        fence: u64,
    },
}

/// A `max_attempts` of 0 is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueOp<V> {
    Enqueue {
        value: V,
        delay_ms: u64,
        max_attempts: u32,
    },
    Take {
        limit: u32,
        lease_ms: u64,
        max_attempts: u32,
    },
    /// What only the holder of the job's latest lease may do.
    Settle {
        job: u64,
        lease: u64,
        action: Settlement,
    },
    Retry {
        job: u64,
    },
    Discard {
        job: u64,
    },
    List {
        after: u64,
        state: Option<JobState>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settlement {
    Check,
    Extend { lease_ms: u64 },
    Release { delay_ms: u64 },
    Done,
}

impl<V> QueueOp<V> {
    pub fn writes(&self) -> bool {
        !matches!(self, Self::List { .. } | Self::Settle { action: Settlement::Check, .. })
    }
}

/// Where a job stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobState {
    /// A take would get it.
    Ready,
    /// It was put or released with a delay that has not ended.
    Delayed,
    /// A worker's lease on it is running.
    Taken,
    /// Its last attempt has failed.
    Dead,
}

/// A job in a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobRef<V> {
    pub id: u64,
    pub value: V,
    pub attempts: u32,
    /// 0 in a list.
    pub lease: u64,
}

impl<V> JobRef<V> {
    pub fn with_value<W>(&self, value: W) -> JobRef<W> {
        JobRef { id: self.id, value, attempts: self.attempts, lease: self.lease }
    }
}

pub type JobView<'a> = JobRef<ValueRef<'a>>;

/// How many jobs a queue holds, by their state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct JobCounts {
    /// Jobs that a take would get.
    pub ready: u64,
    /// Jobs whose delay has not ended.
    pub delayed: u64,
    /// Jobs whose lease is running.
    pub taken: u64,
    /// Jobs whose last attempt has failed.
    pub dead: u64,
    /// For how long the first of the ready jobs has been ready; zero if there is none.
    pub oldest: Duration,
}

impl JobCounts {
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            ready: self.ready.saturating_add(other.ready),
            delayed: self.delayed.saturating_add(other.delayed),
            taken: self.taken.saturating_add(other.taken),
            dead: self.dead.saturating_add(other.dead),
            oldest: self.oldest.max(other.oldest),
        }
    }
}
