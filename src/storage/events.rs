//! Telling other threads that something has happened.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use crate::sync::{Condvar, Mutex, RwLock, Unpoisoned};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A group is durable.
    Synced {
        took: Duration,
        transactions: u64,
        bytes: u64,
    },
    /// Commits that had to wait may try again.
    Room,
    Checkpointed {
        took: Duration,
    },
    /// The store has stopped writing, or was closed.
    Stopped,
}

pub type Listener = Box<dyn Fn(&Event) + Send + Sync>;

#[derive(Default)]
pub struct Events {
    /// Notified for every event.
    pub signal: Signal,
    listeners: RwLock<Vec<Listener>>,
}

impl Events {
    #[cfg(feature = "server")]
    pub fn subscribe(&self, listener: Listener) {
        self.listeners.write().unpoisoned().push(listener);
    }

    pub fn announce(&self, event: Event) {
        self.signal.notify();
        self.listeners.read().unpoisoned().iter().for_each(|listener| listener(&event));
    }
}

/// A count of notifications. Read it, check what you wait for, then wait for the count to move: that way
/// none is missed.
#[derive(Default)]
pub struct Signal {
    count: AtomicU64,
    sleepers: AtomicUsize,
    lock: Mutex<()>,
    moved: Condvar,
}

impl Signal {
    #[inline]
    pub fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    pub fn notify(&self) {
        self.count.fetch_add(1, SeqCst);
        if self.sleepers.load(SeqCst) > 0 {
            drop(self.lock.lock());
            self.moved.notify_all();
        }
    }

    pub fn wait(&self, seen: u64, timeout: Duration) {
        self.sleepers.fetch_add(1, SeqCst);
        drop(
            self.moved.wait_timeout_while(self.lock.lock().unpoisoned(), timeout, |()| self.count() == seen),
        );
        self.sleepers.fetch_sub(1, SeqCst);
    }
}
