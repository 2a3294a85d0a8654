//! The only way to learn the time, so that a test can supply its own.

mod offset;
mod store_time;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::time::{ClockId, clock_gettime};
pub use offset::ClockOffset;
#[cfg(test)]
pub use store_time::LEAST_STEP_MS;
pub use store_time::StoreTime;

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
