//! A store's two threads. The writer makes every write and sync, from the file's creation to its closing. The
//! other does the upkeep. When the last holder drops this, the store closes.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::bounded;

use crate::model::{Error, ErrorKind, Result};
use crate::storage::Storage;
use crate::sync::{Mutex, Unpoisoned};
use crate::txn::{Engine, StopOnPanic, Upkeep};

pub struct Running {
    pub engine: Arc<Engine>,
    stopping: Arc<AtomicBool>,
    /// `None` once it is closed.
    threads: Mutex<Option<Threads>>,
}

struct Threads {
    writer: JoinHandle<()>,
    upkeep: Option<JoinHandle<()>>,
}

impl Running {
    /// For an engine whose threads, and whose closing, are someone else's.
    #[cfg(feature = "server")]
    pub fn elsewhere(engine: Arc<Engine>) -> Self {
        Self { engine, stopping: Arc::default(), threads: Mutex::new(None) }
    }

    /// `open` runs on the writer's thread.
    pub fn start(open: impl FnOnce() -> Result<Storage> + Send + 'static) -> Result<Self> {
        let (opened, awaited) = bounded(1);
        let writer = spawn("jube-writer", move || {
            let engine = open().map(|storage| Arc::new(Engine::new(storage)));
            let running = engine
                .as_ref()
                .ok()
                .and_then(|engine| Some((engine.storage.take_writer()?, engine.storage.clone())));
            if let (Ok(()), Some((writer, storage))) = (opened.send(engine), running) {
                let _guard = StopOnPanic(&storage);
                writer.run();
            }
        })?;
        let engine =
            awaited.recv().map_err(|_| Error::new(ErrorKind::Internal, "opening the store panicked"))??;
        let running = Self {
            engine: engine.clone(),
            stopping: Arc::default(),
            threads: Mutex::new(Some(Threads { writer, upkeep: None })),
        };
        let stopping = running.stopping.clone();
        // An error has stopped the store, and has been logged.
        let upkeep = spawn("jube-upkeep", move || {
            let mut upkeep = Upkeep::default();
            drop(keep_up(&engine, &stopping, || upkeep.step(&engine)))
        })?;
        if let Some(threads) = &mut *running.threads.lock().unpoisoned() {
            threads.upkeep = Some(upkeep);
        }
        Ok(running)
    }

    pub fn close(&self) -> Result<()> {
        let mut threads = self.threads.lock().unpoisoned();
        let Some(Threads { writer, upkeep }) = threads.take() else { return Ok(()) };
        self.stopping.store(true, SeqCst);
        self.engine.storage.upkeep_signal().notify();
        // A thread that panicked has stopped the store, which closing then reports.
        drop(upkeep.map(JoinHandle::join));
        let closed = self.engine.storage.close();
        drop(writer.join());
        closed
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::error!("the store did not close cleanly, and will recover when it is opened: {error}");
        }
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(work).map_err(|cause| Error::io("start a thread", &cause))
}

/// Runs `step`, which says how long to pause after it, until `stopping` is set and the upkeep notified.
pub fn keep_up(
    engine: &Engine,
    stopping: &AtomicBool,
    mut step: impl FnMut() -> Result<Duration>,
) -> Result<()> {
    let _guard = StopOnPanic(&engine.storage);
    let signal = engine.storage.upkeep_signal();
    loop {
        let seen = signal.count();
        if stopping.load(SeqCst) {
            return Ok(());
        }
        signal.wait(seen, step()?);
    }
}
