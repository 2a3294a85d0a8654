//! Waking threads that wait for something to change.

use std::time::Duration;

use super::sync::atomic::Ordering::SeqCst;
use super::sync::atomic::{AtomicU64, AtomicUsize};
use super::sync::{Condvar, Mutex, Unpoisoned};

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
