//! What all the server's threads have in common.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use tracing::warn;

use super::background::Background;
use super::budget::Budget;
use super::cluster::Cluster;
use super::metrics::{Metrics, QueueDepth};
use super::settings::Policy;
use crate::cluster::Leadership;
use crate::model::{Info, Result};
use crate::store::Store;
use crate::sync::{Mutex, Unpoisoned};

/// For so long after its start, a store that was empty then counts as new, whatever has been written to it.
const NEW_FOR: Duration = Duration::from_secs(60);

/// What the server's supervisor is told.
pub enum Notice {
    /// The store has become a member's, and must be opened as one. The channel has one message, and ends with the reply.
    Founded(Receiver<()>),
    /// A cluster has greeted a new store as one of its members.
    TakenForMember,
    /// A signal has come, or the member has ended.
    Stop,
}

/// It lasts as long as one engine.
pub struct Shared {
    pub store: Store,
    pub was_empty: bool,
    pub cluster: Option<Arc<Cluster>>,
    /// How other members would reach this server.
    pub addr: Result<String>,
    pub notices: Sender<Notice>,
    pub budget: Budget,
    pub background: Background,
    /// Kept only if there is somewhere to serve them.
    pub metrics: Option<Arc<Metrics>>,
    pub policy: Arc<Mutex<Arc<Policy>>>,
    /// Each worker's open connections.
    pub loads: Vec<AtomicUsize>,
}

impl Shared {
    pub fn policy(&self) -> Arc<Policy> {
        self.policy.lock().unpoisoned().clone()
    }

    pub fn leadership(&self) -> Leadership {
        self.cluster.as_ref().map_or(Leadership::Own { term: 0 }, |cluster| cluster.seen().leadership.clone())
    }

    pub fn is_becoming_member(&self) -> bool {
        self.cluster.is_none() && self.store.engine().storage.version().superblock.member.is_some()
    }

    /// Whether it looks like what a server makes where a member's disk was lost.
    pub fn is_new_store(&self) -> bool {
        let storage = &self.store.engine().storage;
        self.was_empty && (storage.status().commits == 0 || storage.time().uptime() < NEW_FOR)
    }

    pub fn connections(&self) -> usize {
        self.loads.iter().map(|load| load.load(Relaxed)).sum()
    }

    /// A queue that cannot be counted is left out, so that it does not take the other metrics with it. In a cluster only
    /// the leader counts them.
    pub fn queue_depths(&self) -> Vec<QueueDepth> {
        let (policy, leads) = (self.policy(), matches!(self.leadership(), Leadership::Own { .. }));
        let depth = |(prefix, name): &(String, String)| {
            let counts = self.store.queue(name).prefix(prefix).counts();
            let counts =
                counts.inspect_err(|error| warn!("a queue is missing from the metrics: {error}")).ok()?;
            Some(QueueDepth { prefix: prefix.clone(), name: name.clone(), counts })
        };
        policy.metrics_queues.iter().filter(|_| leads).filter_map(depth).collect()
    }

    pub fn info(&self) -> Result<Info> {
        Ok(Info { connections: self.connections() as u64, ..self.store.info()? })
    }
}
