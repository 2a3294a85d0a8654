//! Runs what is too slow for a worker on a few threads beside them.
//!
//! A connection has one task at a time and runs nothing else meanwhile, which keeps its order.

use super::notifier::Callback;
use super::pool::{Pool, Promise};
use crate::model::{AdminReply, AdminRequest, Result};
use crate::store::Store;
use crate::txn::View;

pub enum Task {
    Admin(AdminRequest),
    OpenSnapshot(String),
    /// With its number on the connection, unless it has none yet.
    CountView(View, Option<u64>),
}

pub enum Outcome {
    Admin(AdminReply),
    View { view: View, number: Option<u64>, keys: u64 },
}

/// Separate pools, so that `info` never waits for a checkpoint, a checkpoint for a validation, or a get for a lock.
pub struct Background {
    store: Store,
    reports: Pool,
    validations: Pool,
    others: Pool,
    /// For the pages that gets need from the disk.
    pub reads: Pool,
    /// For transactions that wait for the disk, walk a large range, or need a lock that such a one holds.
    pub transactions: Pool,
}

impl Background {
    pub fn start(store: &Store) -> Result<Self> {
        Ok(Self {
            store: store.clone(),
            reports: Pool::start(1)?,
            validations: Pool::start(1)?,
            others: Pool::start(4)?,
            reads: Pool::start(16)?,
            transactions: Pool::start(16)?,
        })
    }

    pub fn submit(&self, task: Task, callback: Callback) -> Result<Promise<Result<Outcome>>> {
        let pool = match task {
            Task::Admin(AdminRequest::Info | AdminRequest::Manifest) => &self.reports,
            Task::Admin(AdminRequest::Validate) => &self.validations,
            _ => &self.others,
        };
        let store = self.store.clone();
        pool.submit(move || task.run(&store), callback)
    }
}

impl Task {
    fn run(self, store: &Store) -> Result<Outcome> {
        let count = |view, number| {
            store.engine().storage.count_view(&view).map(|keys| Outcome::View { view, number, keys })
        };
        match self {
            Self::Admin(request) => store.admin(request).map(Outcome::Admin),
            Self::OpenSnapshot(name) => store.view_of_snapshot(&name).and_then(|view| count(view, None)),
            Self::CountView(view, number) => count(view, number),
        }
    }
}
