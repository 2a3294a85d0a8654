//! Threads that run jobs for the workers. There is one at first, and more come while all are busy.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};
use std::sync::{Arc, Weak};

use crossbeam_channel::{Receiver, Sender, bounded};

use super::notifier::Callback;
use super::threads;
use crate::model::{Error, ErrorKind, Result};
use crate::sync::{Mutex, Unpoisoned};

const QUEUED_JOBS: usize = 4096;

pub struct Pool {
    jobs: Sender<Weak<dyn Job>>,
    queue: Receiver<Weak<dyn Job>>,
    /// Threads less the jobs that are queued or running.
    idle: Arc<AtomicIsize>,
    threads_to_come: AtomicUsize,
}

/// Where a job's outcome will be. If it is dropped before the job starts, the job is skipped.
pub struct Promise<T>(Arc<Slot<T>>);

struct Slot<T> {
    work: Mutex<Option<Box<dyn FnOnce() -> T + Send>>>,
    outcome: Mutex<Option<T>>,
    callback: Callback,
}

trait Job: Send + Sync {
    fn run(&self);
}

impl Pool {
    pub fn start(most_threads: usize) -> Result<Self> {
        let (jobs, queue) = bounded(QUEUED_JOBS);
        let pool =
            Self { jobs, queue, idle: Arc::default(), threads_to_come: AtomicUsize::new(most_threads - 1) };
        pool.add_thread().map(|()| pool)
    }

    /// Leaves a margin, for workers that ask at the same time.
    pub fn has_room(&self) -> bool {
        self.jobs.len() < QUEUED_JOBS / 2
    }

    pub fn submit<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
        callback: Callback,
    ) -> Result<Promise<T>> {
        let slot =
            Arc::new(Slot { work: Mutex::new(Some(Box::new(work))), outcome: Mutex::new(None), callback });
        self.jobs.try_send(Arc::<Slot<T>>::downgrade(&slot)).map_err(|_| {
            let message = format!("{QUEUED_JOBS} requests of this kind are waiting already; try again later");
            Error::new(ErrorKind::Busy, message)
        })?;
        if self.idle.fetch_sub(1, Relaxed) <= 0
            && self.threads_to_come.fetch_update(Relaxed, Relaxed, |more| more.checked_sub(1)).is_ok()
        {
            // Those that there are will get to it.
            let _ = self.add_thread();
        }
        Ok(Promise(slot))
    }

    fn add_thread(&self) -> Result<()> {
        let (queue, idle) = (self.queue.clone(), self.idle.clone());
        threads::spawn_small("jube-background", move || {
            for job in queue {
                job.upgrade().inspect(|job| job.run());
                idle.fetch_add(1, Relaxed);
            }
        })?;
        self.idle.fetch_add(1, Relaxed);
        Ok(())
    }
}

impl<T> Promise<T> {
    pub fn take(&self) -> Option<T> {
        self.0.outcome.lock().unpoisoned().take()
    }
}

impl<T: Send> Job for Slot<T> {
    fn run(&self) {
        let work = self.work.lock().unpoisoned().take();
        let outcome = work.map(|work| work());
        *self.outcome.lock().unpoisoned() = outcome;
        self.callback.call();
    }
}
