//! What transactions and the sweeper count.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::model::Info;
use crate::sync::{Mutex, Unpoisoned};

const RATE_SAMPLES: usize = 5;

#[derive(Default)]
pub struct Counters {
    pub aborts: AtomicU64,
    pub sweeps: AtomicU64,
    pub swept_keys: AtomicU64,
    /// Uptime, commits and aborts, about a second apart.
    samples: Mutex<VecDeque<(Duration, u64, u64)>>,
}

impl Counters {
    /// To be called about once a second.
    pub fn sample_rates(&self, uptime: Duration, commits: u64) {
        let mut samples = self.samples.lock().unpoisoned();
        if samples.len() == RATE_SAMPLES {
            samples.pop_front();
        }
        samples.push_back((uptime, commits, self.aborts.load(Relaxed)));
    }

    pub fn add_to(&self, info: Info) -> Info {
        let (since, commits_then, aborts_then) =
            self.samples.lock().unpoisoned().front().copied().unwrap_or_default();
        let seconds = Duration::from_millis(info.uptime_ms).saturating_sub(since).as_secs_f64().max(1.0);
        let aborts = self.aborts.load(Relaxed);
        Info {
            aborts,
            commits_per_second: info.commits.saturating_sub(commits_then) as f64 / seconds,
            aborts_per_second: aborts.saturating_sub(aborts_then) as f64 / seconds,
            sweeps: self.sweeps.load(Relaxed),
            swept_keys: self.swept_keys.load(Relaxed),
            ..info
        }
    }
}
