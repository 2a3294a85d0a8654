//! The upkeep thread of one of a member's engines.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;

use super::{Cluster, Order};
use crate::cluster::MemberUpkeep;
use crate::model::Result;
use crate::server::threads;
use crate::store::keep_up;
use crate::txn::Engine;

pub struct Upkeeper {
    stopping: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Upkeeper {
    pub fn start(engine: Arc<Engine>, cluster: Arc<Cluster>, least_size: u64) -> Result<Self> {
        let stopping = Arc::<AtomicBool>::default();
        let own = stopping.clone();
        let thread = threads::spawn("jube-upkeep", move || {
            let mut upkeep = MemberUpkeep::new(least_size);
            // An error has stopped the store, and has been logged.
            let _ =
                keep_up(&engine, &own, || upkeep.step(&engine, |request| cluster.order(Order::Ask(request))));
        })?;
        Ok(Self { stopping, thread })
    }

    pub fn stop(self, engine: &Engine) {
        self.stopping.store(true, SeqCst);
        engine.storage.upkeep_signal().notify();
        self.thread.join().expect("a panic would have ended the process");
    }
}
