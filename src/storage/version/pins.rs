//! The versions that views hold. Any reader keeps the pages of its version from being reused, but a view may do so
//! for long. So a checkpoint does not wait for it, and the space budget counts its pages as taken.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Version;
use crate::sync::{Mutex, Unpoisoned};

#[derive(Default)]
pub struct Pins(Mutex<Vec<Pinned>>);

struct Pinned {
    version: Weak<Version>,
    holders: Weak<()>,
    since: Duration,
}

/// A version counts as pinned until this and its clones are dropped.
#[derive(Clone)]
pub struct Pin(#[expect(dead_code, reason = "only its count is read")] Arc<()>);

impl Pins {
    pub fn pin(&self, version: &Arc<Version>, uptime: Duration) -> Pin {
        let (holders, mut all) = (Arc::new(()), self.0.lock().unpoisoned());
        all.retain(|pinned| pinned.holders.strong_count() > 0);
        all.push(Pinned {
            version: Arc::downgrade(version),
            holders: Arc::downgrade(&holders),
            since: uptime,
        });
        Pin(holders)
    }

    /// One for each view.
    pub fn versions(&self) -> Vec<Arc<Version>> {
        self.held(|pinned| pinned.version.upgrade())
    }

    /// The uptime at which each view was opened.
    pub fn opened_at(&self) -> Vec<Duration> {
        self.held(|pinned| Some(pinned.since))
    }

    fn held<T>(&self, describe: impl Fn(&Pinned) -> Option<T>) -> Vec<T> {
        let all = self.0.lock().unpoisoned();
        all.iter().filter(|pinned| pinned.holders.strong_count() > 0).filter_map(describe).collect()
    }
}
