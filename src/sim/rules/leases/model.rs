//! What the manual says that queues and locks do. It knows nothing of their keys, and shares no code with
//! the engine. Times are the store's.

use std::collections::BTreeMap;

use crate::model::{ErrorKind, JobCounts, Reply, Settlement};

pub const QUEUES: usize = 2;
pub const LOCKS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Put {
        queue: usize,
        value: i64,
        delay_ms: u64,
        max_attempts: u32,
    },
    Take {
        queue: usize,
        limit: u32,
        lease_ms: u64,
        max_attempts: u32,
    },
    Settle {
        queue: usize,
        job: u64,
        lease: u64,
        action: Settlement,
    },
    Retry {
        queue: usize,
        job: u64,
    },
    Discard {
        queue: usize,
        job: u64,
    },
    ListDead {
        queue: usize,
    },
    Acquire {
        lock: usize,
        ttl_ms: u64,
    },
    /// Releases it, without a time to live.
    Renew {
        lock: usize,
        fence: u64,
        ttl_ms: Option<u64>,
    },
    /// Adds to the stock, which must not fall below 0.
    Restock(i64),
}

impl Call {
    /// Whether, of two that wait, the later must not succeed first.
    pub fn competes_with(self, other: Self) -> bool {
        match (self, other) {
            (Self::Take { queue: a, .. }, Self::Take { queue: b, .. })
            | (Self::Acquire { lock: a, .. }, Self::Acquire { lock: b, .. }) => a == b,
            _ => self == other,
        }
    }
}

#[derive(Clone, Debug)]
struct Job {
    value: i64,
    /// When its delay or its lease ends.
    time: u64,
    attempts: u32,
    max_attempts: u32,
    is_taken: bool,
    is_last_attempt: bool,
    lease: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
struct Lock {
    until: u64,
    fence: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Model {
    queues: [BTreeMap<u64, Job>; QUEUES],
    locks: [Option<Lock>; LOCKS],
    stock: i64,
}

/// A time in a queue is reached once the milliseconds have wholly passed.
fn after(now: u64, ms: u64) -> u64 {
    now + ms + u64::from(ms > 0)
}

impl Model {
    /// Why the call would fail now, if it would.
    pub fn refusal(&self, call: Call, now: u64) -> Option<ErrorKind> {
        let holder = |lock: usize| self.locks[lock].filter(|lock| lock.until > now);
        let (fails, kind) = match call {
            Call::Take { queue, .. } => (self.ready(queue, now).is_empty(), ErrorKind::AssertFailed),
            Call::Acquire { lock, .. } => (holder(lock).is_some(), ErrorKind::AssertFailed),
            Call::Restock(change) => (self.stock + change < 0, ErrorKind::AssertFailed),
            Call::Settle { queue, job, lease, .. } => (
                self.queues[queue].get(&job).is_none_or(|job| job.lease != Some(lease)),
                ErrorKind::LeaseLost,
            ),
            Call::Renew { lock, fence, .. } => {
                (holder(lock).is_none_or(|lock| lock.fence != Some(fence)), ErrorKind::LeaseLost)
            }
            _ => return None,
        };
        fails.then_some(kind)
    }

    /// Carries out a call that succeeds, and holds the engine's reply against it. Ids, leases and fences
    /// are the engine's to choose.
    pub fn apply(&mut self, call: Call, now: u64, reply: &Reply) {
        match call {
            Call::Put { queue, value, delay_ms, max_attempts } => {
                let (time, id) = (after(now, delay_ms), reply.job_id(0));
                assert!(self.queues[queue].keys().all(|&other| other < id), "id {id} is not the highest");
                let job = Job {
                    value,
                    time,
                    attempts: 0,
                    max_attempts,
                    is_taken: false,
                    is_last_attempt: false,
                    lease: None,
                };
                self.queues[queue].insert(id, job);
            }
            Call::Take { queue, limit, lease_ms, max_attempts } => {
                let ready = self.ready(queue, now);
                assert!(
                    reply.jobs(0).map(|job| job.id).eq(ready.iter().copied().take(limit as usize)),
                    "{ready:?}"
                );
                for taken in reply.jobs(0) {
                    let job = self.queues[queue].get_mut(&taken.id).unwrap();
                    (job.time, job.is_taken, job.lease) = (after(now, lease_ms), true, Some(taken.lease));
                    job.attempts += 1;
                    job.is_last_attempt =
                        [max_attempts, job.max_attempts].iter().any(|&most| most > 0 && job.attempts >= most);
                    assert_eq!((taken.value.as_int(), taken.attempts), (Some(job.value), job.attempts));
                }
            }
            Call::Settle { queue, job: id, action, .. } => {
                let job = self.queues[queue].get_mut(&id).unwrap();
                match action {
                    Settlement::Check => {}
                    Settlement::Extend { lease_ms } => job.time = after(now, lease_ms),
                    Settlement::Release { delay_ms } => {
                        job.time = if job.is_last_attempt { now } else { after(now, delay_ms) };
                        (job.is_taken, job.lease) = (false, None);
                    }
                    Settlement::Done => drop(self.queues[queue].remove(&id)),
                }
            }
            Call::Retry { queue, job } => {
                let dead =
                    self.queues[queue].get_mut(&job).filter(|job| job.is_last_attempt && job.time <= now);
                assert_eq!(reply.count(0), u64::from(dead.is_some()));
                if let Some(job) = dead {
                    *job = Job {
                        time: now,
                        attempts: 0,
                        is_taken: false,
                        is_last_attempt: false,
                        lease: None,
                        ..*job
                    };
                }
            }
            Call::Discard { queue, job } => {
                assert_eq!(reply.count(0), u64::from(self.queues[queue].remove(&job).is_some()));
            }
            Call::ListDead { queue } => self.check_list(queue, now, reply),
            Call::Acquire { lock, ttl_ms } => {
                self.locks[lock] = Some(Lock { until: now + ttl_ms, fence: Some(reply.sum(0) as u64) });
            }
            Call::Renew { lock, fence, ttl_ms } => {
                self.locks[lock] = ttl_ms.map(|ttl_ms| Lock { until: now + ttl_ms, fence: Some(fence) });
            }
            Call::Restock(change) => {
                self.stock += change;
                assert_eq!(reply.sum(0), self.stock);
            }
        }
    }

    /// After a rollback every lease runs out as it would have, but nobody holds it.
    pub fn void_leases(&mut self) {
        self.queues.iter_mut().flat_map(BTreeMap::values_mut).for_each(|job| job.lease = None);
        self.locks.iter_mut().flatten().for_each(|lock| lock.fence = None);
    }

    /// For a move to a store whose clock is ahead by this much.
    pub fn shift(&mut self, ms: i64) {
        let jobs = self.queues.iter_mut().flat_map(BTreeMap::values_mut).map(|job| &mut job.time);
        let times = jobs.chain(self.locks.iter_mut().flatten().map(|lock| &mut lock.until));
        times.for_each(|time| *time = time.strict_add_signed(ms));
    }

    /// In the order in which they are offered.
    fn ready(&self, queue: usize, now: u64) -> Vec<u64> {
        let mut ready: Vec<_> =
            self.queues[queue].iter().filter(|(_, job)| !job.is_last_attempt && job.time <= now).collect();
        ready.sort_by_key(|(_, job)| job.time);
        ready.into_iter().map(|(id, _)| *id).collect()
    }

    fn check_list(&self, queue: usize, now: u64, reply: &Reply) {
        let (mut counts, mut dead) = (JobCounts::default(), Vec::new());
        for (id, job) in &self.queues[queue] {
            match (job.time <= now, job.is_last_attempt, job.is_taken) {
                (true, true, _) => dead.push((*id, Some(job.value), job.attempts)),
                (true, false, _) => {
                    counts.ready += 1;
                    counts.oldest = counts.oldest.max(std::time::Duration::from_millis(now - job.time));
                }
                (false, _, true) => counts.taken += 1,
                (false, _, false) => counts.delayed += 1,
            }
        }
        assert_eq!(reply.job_counts(0), Some(JobCounts { dead: dead.len() as u64, ..counts }));
        assert_eq!(Vec::from_iter(reply.jobs(0).map(|job| (job.id, job.value.as_int(), job.attempts))), dead);
    }
}
