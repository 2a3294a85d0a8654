//! The versions that views hold. Any reader keeps the pages of its version from being reused, but a view may do so
//! for long. So a checkpoint does not wait for it, and the space budget counts its pages as taken.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Version;
use crate::sync::{Mutex, Unpoisoned};

#[derive(Default)]
pub struct Pins {
    versions: Mutex<Vec<Weak<Pinned>>>,
    /// Every open view, though one pins no version until a checkpoint overtakes it.
    views: Mutex<Vec<Weak<Duration>>>,
}

struct Pinned {
    version: Arc<Version>,
    memory: usize,
}

/// A version counts as pinned until this and its clones are dropped.
#[derive(Clone)]
pub struct Pin(Arc<Pinned>);

/// A view counts as open until this and its clones are dropped.
#[derive(Clone)]
pub struct Opened(#[expect(dead_code, reason = "it is read through a weak pointer")] Arc<Duration>);

impl Pin {
    pub fn version(&self) -> &Version {
        &self.0.version
    }
}

impl Pins {
    /// Only the checkpointer may, since it must measure the budget anew. `memory` is what the holder keeps beside it.
    pub fn pin(&self, version: &Arc<Version>, memory: usize) -> Pin {
        Pin(enlist(&self.versions, Pinned { version: version.clone(), memory }))
    }

    pub fn note_view(&self, uptime: Duration) -> Opened {
        Opened(enlist(&self.views, uptime))
    }

    /// One for each pin.
    pub fn versions(&self) -> Vec<Arc<Version>> {
        living(&self.versions, |pinned| pinned.version.clone())
    }

    /// What the holders keep beside their versions.
    pub fn memory(&self) -> usize {
        living(&self.versions, |pinned| pinned.memory).iter().sum()
    }

    /// The uptime at which each view was opened.
    pub fn opened_at(&self) -> Vec<Duration> {
        living(&self.views, |since| *since)
    }
}

fn enlist<T>(list: &Mutex<Vec<Weak<T>>>, item: T) -> Arc<T> {
    let (item, mut list) = (Arc::new(item), list.lock().unpoisoned());
    if list.len() == list.capacity() {
        list.retain(|other| other.strong_count() > 0);
        let living = list.len();
        list.reserve(living);
    }
    list.push(Arc::downgrade(&item));
    item
}

fn living<T, D>(list: &Mutex<Vec<Weak<T>>>, describe: impl Fn(&T) -> D) -> Vec<D> {
    list.lock().unpoisoned().iter().filter_map(Weak::upgrade).map(|item| describe(&item)).collect()
}
