//! What all the server's threads have in common.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::background::Background;
use super::budget::Budget;
use super::metrics::Metrics;
use super::settings::Policy;
use crate::model::{Info, Result};
use crate::store::Store;
use crate::sync::Mutex;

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

    pub fn info(&self) -> Result<Info> {
        Ok(Info { connections: self.connections() as u64, ..self.store.info()? })
    }
}
