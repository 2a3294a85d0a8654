//! Telling other threads that something has happened.

mod signal;

use std::time::Duration;

pub use signal::Signal;

use crate::sync::{self, RwLock, Unpoisoned};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A group is durable.
    Synced {
        took: Duration,
        transactions: u64,
    },
    /// The log goes on from a new superblock: after a rollback, a move of the ring, or a recovery that had stalled.
    LogRestarted,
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
    signal: Signal,
    listeners: RwLock<Vec<Listener>>,
}

impl Events {
    /// Notified for every event.
    pub fn signal(&self) -> &Signal {
        &self.signal
    }

    pub fn subscribe(&self, listener: Listener) {
        self.listeners.write().unpoisoned().push(listener);
    }

    pub fn announce(&self, event: Event) {
        self.signal.notify();
        self.listeners.read().unpoisoned().iter().for_each(|listener| listener(&event));
    }
}
