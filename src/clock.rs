//! The only way to learn the time, so that a test can supply its own.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::time::{ClockId, clock_gettime};

pub trait Clock: Send + Sync {
    /// Unix time in microseconds. It may jump either way.
    fn wall_micros(&self) -> u64;

    /// Time since some fixed moment. It never goes back, and runs on while the machine sleeps.
    fn elapsed(&self) -> Duration;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn wall_micros(&self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
    }

    fn elapsed(&self) -> Duration {
        clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has had CLOCK_BOOTTIME since 2.6.39").into()
    }
}

/// The time by which expiry is judged: Unix time at opening, and monotonic from then on.
pub struct StoreTime {
    clock: Arc<dyn Clock>,
    opened_at_micros: u64,
    opened_at: Duration,
}

impl StoreTime {
    /// Starts from the later of the wall clock and the last time persisted.
    pub fn start(clock: Arc<dyn Clock>, persisted_ms: u64) -> Self {
        let opened_at_micros = clock.wall_micros().max(persisted_ms.saturating_mul(1000));
        Self { opened_at_micros, opened_at: clock.elapsed(), clock }
    }

    pub fn now_ms(&self) -> u64 {
        self.opened_at_micros.saturating_add(self.uptime().as_micros() as u64) / 1000
    }

    pub fn uptime(&self) -> Duration {
        self.clock.elapsed().saturating_sub(self.opened_at)
    }

    pub fn ahead_of_wall(&self) -> Duration {
        Duration::from_millis(self.now_ms().saturating_sub(self.clock.wall_micros() / 1000))
    }
}
