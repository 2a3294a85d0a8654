//! What all the server's threads have in common.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tracing::warn;

use super::background::Background;
use super::budget::Budget;
use super::metrics::{Metrics, QueueDepth};
use super::settings::Policy;
use crate::model::{Info, Result};
use crate::store::Store;
use crate::sync::{Mutex, Unpoisoned};

pub struct Shared {
    pub store: Store,
    pub budget: Budget,
    pub background: Background,
    /// Kept only if there is somewhere to serve them.
    pub metrics: Option<Arc<Metrics>>,
    pub policy: Mutex<Arc<Policy>>,
    /// Each worker's open connections.
    pub loads: Vec<AtomicUsize>,
}

impl Shared {
    pub fn connections(&self) -> usize {
        self.loads.iter().map(|load| load.load(Relaxed)).sum()
    }

    /// A queue that cannot be counted is left out, so that it does not take the other metrics with it.
    pub fn queue_depths(&self) -> Vec<QueueDepth> {
        let policy = self.policy.lock().unpoisoned().clone();
        let depth = |(prefix, name): &(String, String)| {
            let counts = self.store.queue(name).prefix(prefix).counts();
            let counts =
                counts.inspect_err(|error| warn!("a queue is missing from the metrics: {error}")).ok()?;
            Some(QueueDepth { prefix: prefix.clone(), name: name.clone(), counts })
        };
        policy.metrics_queues.iter().filter_map(depth).collect()
    }

    pub fn info(&self) -> Result<Info> {
        Ok(Info { connections: self.connections() as u64, ..self.store.info()? })
    }
}
