//! A clock that moves only when told to.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::clock::Clock;

pub const START_MS: u64 = 1_800_000_000_000;

#[derive(Default)]
pub struct SimClock {
    elapsed_ms: AtomicU64,
    /// Wraps, so that it can be negative.
    wall_offset_ms: AtomicU64,
}

impl SimClock {
    pub fn advance(&self, ms: u64) {
        self.elapsed_ms.fetch_add(ms, Relaxed);
    }

    /// Moves the wall clock alone.
    pub fn jump(&self, ms: i64) {
        self.wall_offset_ms.fetch_add(ms as u64, Relaxed);
    }

    pub fn wall_ms(&self) -> u64 {
        (START_MS + self.elapsed_ms.load(Relaxed)).wrapping_add(self.wall_offset_ms.load(Relaxed))
    }
}

impl Clock for SimClock {
    fn wall_micros(&self) -> u64 {
        self.wall_ms() * 1000
    }

    fn elapsed(&self) -> Duration {
        Duration::from_millis(self.elapsed_ms.load(Relaxed))
    }
}
