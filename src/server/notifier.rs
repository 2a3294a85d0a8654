//! How other threads wake a worker, and only when it has a reason to wake.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::Wake;

use mio::{Registry, Token, Waker};

use crate::sync::{Mutex, Unpoisoned};

pub struct Notifier {
    waker: Waker,
    /// The connections for which something is ready. A needless entry only costs a turn.
    called: Mutex<Vec<usize>>,
    engine_events: AtomicU64,
    awaits_engine: AtomicBool,
}

/// Gives one connection another turn.
#[derive(Clone)]
pub struct Callback {
    pub notifier: Arc<Notifier>,
    pub slot: usize,
}

impl Callback {
    pub fn call(&self) {
        let mut called = self.notifier.called.lock().unpoisoned();
        called.push(self.slot);
        // The worker takes them all at once, so only the first has to wake it.
        let is_first = called.len() == 1;
        drop(called);
        if is_first {
            self.notifier.notify();
        }
    }
}

impl Wake for Callback {
    fn wake(self: Arc<Self>) {
        self.call();
    }
}

impl Notifier {
    pub const TOKEN: Token = Token(usize::MAX);

    pub fn new(registry: &Registry) -> io::Result<Self> {
        Ok(Self {
            waker: Waker::new(registry, Self::TOKEN)?,
            called: Mutex::default(),
            engine_events: AtomicU64::new(0),
            awaits_engine: AtomicBool::new(false),
        })
    }

    pub fn notify(&self) {
        self.waker.wake().expect("an open eventfd can be written");
    }

    pub fn take_called(&self) -> Vec<usize> {
        std::mem::take(&mut self.called.lock().unpoisoned())
    }

    pub fn note_engine_event(&self) {
        self.engine_events.fetch_add(1, SeqCst);
        if self.awaits_engine.swap(false, SeqCst) {
            self.notify();
        }
    }

    pub fn engine_events(&self) -> u64 {
        self.engine_events.load(SeqCst)
    }

    /// Asks to be woken by the engine's next event. False if one has come since the count was `seen`.
    pub fn await_engine(&self, seen: u64) -> bool {
        self.awaits_engine.store(true, SeqCst);
        self.engine_events() == seen
    }

    pub fn stop_awaiting_engine(&self) {
        self.awaits_engine.store(false, SeqCst);
    }
}
