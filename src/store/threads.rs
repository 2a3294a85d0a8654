//! A store's two threads. One writes the log for those who do not wait for it themselves, and the other
//! does the upkeep. When the last holder drops this, the store closes.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::model::{Error, Result};
use crate::storage::Storage;
use crate::sync::{Mutex, Unpoisoned};
use crate::txn::{Engine, StopOnPanic, Ticket, Upkeep};

pub struct Running {
    pub engine: Arc<Engine>,
    stopping: Arc<AtomicBool>,
    /// `None` once it is closed.
    threads: Mutex<Option<Vec<JoinHandle<()>>>>,
}

/// Works until told to stop. An error has stopped the store, and has been logged.
type Work = fn(&Engine, &AtomicBool) -> Result<()>;

impl Running {
    pub fn start(engine: Engine) -> Result<Self> {
        let running = Self {
            engine: Arc::new(engine),
            stopping: Arc::default(),
            threads: Mutex::new(Some(Vec::new())),
        };
        for (name, work) in [("jube-log", write_log as Work), ("jube-upkeep", keep_up)] {
            let (engine, stopping) = (running.engine.clone(), running.stopping.clone());
            let spawned = thread::Builder::new().name(name.into()).spawn(move || {
                let _guard = StopOnPanic(&engine.storage);
                let _ = work(&engine, &stopping);
            });
            let handle = spawned.map_err(|cause| Error::io("start a thread", &cause))?;
            running.threads.lock().unpoisoned().get_or_insert_default().push(handle);
        }
        Ok(running)
    }

    pub fn close(&self) -> Result<()> {
        let mut threads = self.threads.lock().unpoisoned();
        let Some(handles) = threads.take() else { return Ok(()) };
        let storage = &self.engine.storage;
        self.stopping.store(true, SeqCst);
        storage.demands.of_log.notify();
        storage.demands.of_upkeep.notify();
        // A thread that panicked has stopped the store, which closing then reports.
        handles.into_iter().for_each(|handle| drop(handle.join()));
        storage.close()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::error!("the store did not close cleanly, and will recover when it is opened: {error}");
        }
    }
}

fn write_log(engine: &Engine, stopping: &AtomicBool) -> Result<()> {
    let storage: &Storage = &engine.storage;
    let demands = &storage.demands;
    // Half the time allowed goes to gathering buffered commits, and half is left for writing them.
    let gathering = storage.options.group_commit_max_latency / 2;
    let mut due = None;
    loop {
        let seen = demands.of_log.count();
        if stopping.load(SeqCst) {
            return Ok(());
        }
        let now = storage.time.uptime();
        if demands.buffered.swap(false, SeqCst) {
            due = due.or(Some(now.saturating_add(gathering)));
        }
        let mut wanted = demands.sync.get();
        if due.take_if(|due| *due <= now).is_some() {
            wanted = wanted.max(Ticket::of_revision(storage.last_revision()));
        }
        if storage.reached(wanted)? {
            demands.of_log.wait(seen, due.map_or(Duration::from_secs(60), |due| due - now));
        } else if !storage.sync(wanted)? {
            // The ring is full, and a checkpoint is on its way.
            demands.of_log.wait(seen, Duration::from_millis(1));
        }
    }
}

fn keep_up(engine: &Engine, stopping: &AtomicBool) -> Result<()> {
    let signal = &engine.storage.demands.of_upkeep;
    let mut upkeep = Upkeep::default();
    loop {
        let seen = signal.count();
        if stopping.load(SeqCst) {
            return Ok(());
        }
        signal.wait(seen, upkeep.step(engine)?);
    }
}
