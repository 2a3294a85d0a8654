//! Runs what is too slow for a worker on a few threads beside them.
//!
//! A connection has one task at a time and runs nothing else meanwhile, which keeps its order.

use std::sync::{Arc, Weak};

use crossbeam_channel::{Sender, bounded};

use super::notifier::Callback;
use super::threads;
use crate::model::{AdminReply, AdminRequest, Error, ErrorKind, Result};
use crate::store::Store;
use crate::sync::{Mutex, Unpoisoned};
use crate::txn::View;

const QUEUED_TASKS: usize = 4096;

pub enum Task {
    Admin(AdminRequest),
    OpenView(Option<String>),
}

pub enum Outcome {
    Admin(AdminReply),
    View(View),
}

type Slot = Mutex<Option<Result<Outcome>>>;

/// Where a task's outcome will be. If it is dropped before the task starts, the task is skipped.
pub struct Promise(Arc<Slot>);

impl Promise {
    pub fn take(&self) -> Option<Result<Outcome>> {
        self.0.lock().unpoisoned().take()
    }
}

struct Job {
    task: Task,
    slot: Weak<Slot>,
    callback: Callback,
}

/// Separate queues, so that `info` never waits for a checkpoint, nor a checkpoint for a validation.
pub struct Background {
    reports: Sender<Job>,
    validations: Sender<Job>,
    others: Sender<Job>,
}

impl Background {
    pub fn start(store: &Store) -> Result<Self> {
        Ok(Self { reports: queue(store, 1)?, validations: queue(store, 1)?, others: queue(store, 4)? })
    }

    pub fn submit(&self, task: Task, callback: Callback) -> Result<Promise> {
        let queue = match task {
            Task::Admin(AdminRequest::Info | AdminRequest::Manifest) => &self.reports,
            Task::Admin(AdminRequest::Validate) => &self.validations,
            _ => &self.others,
        };
        let slot = Arc::default();
        match queue.try_send(Job { task, slot: Arc::downgrade(&slot), callback }) {
            Ok(()) => Ok(Promise(slot)),
            Err(_) => Err(Error::new(
                ErrorKind::Busy,
                format!("{QUEUED_TASKS} requests of this kind are waiting already; try again later"),
            )),
        }
    }
}

fn queue(store: &Store, threads: usize) -> Result<Sender<Job>> {
    let (sender, jobs) = bounded::<Job>(QUEUED_TASKS);
    for _ in 0..threads {
        let (jobs, store) = (jobs.clone(), store.clone());
        threads::spawn("jube-background", move || jobs.iter().for_each(|job| job.run(&store)))?;
    }
    Ok(sender)
}

impl Job {
    fn run(self, store: &Store) {
        let Some(slot) = self.slot.upgrade() else { return };
        let outcome = match self.task {
            Task::Admin(request) => store.admin(request).map(Outcome::Admin),
            Task::OpenView(snapshot) => store.view(snapshot.as_deref()).map(Outcome::View),
        };
        *slot.lock().unpoisoned() = Some(outcome);
        self.callback.call();
    }
}
