//! The clock by which a store judges expiry. It runs steadily, whatever the wall clock does, so no step of
//! that changes how long anything lives. A step changes only the offset by which the times in requests and
//! replies are converted. A member of a cluster is steered instead, and takes both from its leader.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Duration;

use super::{Clock, ClockOffset};
use crate::model::Record;
use crate::sync::{Mutex, Unpoisoned};

/// A smaller difference is left alone until it has grown to this.
pub const LEAST_STEP_MS: u64 = 100;
/// If reading both clocks takes longer, the thread was interrupted between them.
const LONGEST_READING_MICROS: u64 = 500;
const READING_ATTEMPTS: usize = 3;

pub struct StoreTime {
    clock: Arc<dyn Clock>,
    opened_at_micros: AtomicU64,
    opened_at: Duration,
    followed: Mutex<Followed>,
    /// A copy of the offset, and the millisecond for which it holds.
    offset_ms: AtomicI64,
    looked_at_ms: AtomicU64,
}

struct Followed {
    offset: ClockOffset,
    /// The wall clock less the store's, until the next step. It is the offset, unless the store was opened
    /// under a wall clock behind its own.
    gap_ms: i64,
    is_steered: bool,
}

impl StoreTime {
    /// Starts from the later of the wall clock and the last time persisted.
    pub fn start(clock: Arc<dyn Clock>, persisted_ms: u64, offset: ClockOffset) -> Self {
        let (wall_micros, opened_at) =
            read_both(&*clock).unwrap_or_else(|| (clock.wall_micros(), clock.elapsed()));
        let opened_at_micros = wall_micros
            .saturating_add_signed(offset.ms.saturating_mul(-1000))
            .max(persisted_ms.saturating_mul(1000));
        let gap_ms = difference_ms(wall_micros, opened_at_micros);
        Self {
            clock,
            opened_at_micros: opened_at_micros.into(),
            opened_at,
            followed: Mutex::new(Followed { offset, gap_ms, is_steered: false }),
            offset_ms: AtomicI64::new(offset.ms),
            looked_at_ms: AtomicU64::new(0),
        }
    }

    pub fn now_ms(&self) -> u64 {
        self.micros_at(self.clock.elapsed()) / 1000
    }

    /// Sets the time, either way, and the offset. From then on the wall clock changes neither.
    pub fn steer(&self, now_ms: u64, offset: ClockOffset) {
        let mut followed = self.followed.lock().unpoisoned();
        (followed.offset, followed.is_steered) = (offset, true);
        self.offset_ms.store(offset.ms, Release);
        let uptime = self.uptime().as_micros() as u64;
        self.opened_at_micros.store(now_ms.saturating_mul(1000).saturating_sub(uptime), Relaxed);
    }

    /// The wall clock less the store's.
    pub fn wall_gap_ms(&self) -> i64 {
        let (wall_micros, elapsed) =
            read_both(&*self.clock).unwrap_or_else(|| (self.clock.wall_micros(), self.clock.elapsed()));
        difference_ms(wall_micros, self.micros_at(elapsed))
    }

    pub fn uptime(&self) -> Duration {
        self.clock.elapsed().saturating_sub(self.opened_at)
    }

    pub fn unix_now_ms(&self) -> u64 {
        self.offset().to_unix(self.now_ms())
    }

    /// Above zero only if the wall clock went back while the store was not running.
    pub fn ahead_of_wall(&self) -> Duration {
        Duration::from_millis(self.unix_now_ms().saturating_sub(self.clock.wall_micros() / 1000))
    }

    /// Looks at the wall clock, and follows it if it has been stepped.
    pub fn offset(&self) -> ClockOffset {
        let mut followed = self.followed.lock().unpoisoned();
        let Some((wall_micros, elapsed)) = read_both(&*self.clock) else { return followed.offset };
        let now_micros = self.micros_at(elapsed);
        let gap_ms = difference_ms(wall_micros, now_micros);
        if gap_ms.abs_diff(followed.gap_ms) >= LEAST_STEP_MS && !followed.is_steered {
            // A clock that is put right again makes deadlines read as they did before.
            let gap_ms = if gap_ms.unsigned_abs() < LEAST_STEP_MS { 0 } else { gap_ms };
            (followed.offset, followed.gap_ms) = (followed.offset.changed_to(gap_ms), gap_ms);
            self.offset_ms.store(gap_ms, Release);
        }
        self.looked_at_ms.store(now_micros / 1000, Release);
        followed.offset
    }

    /// An offset to convert by at `now_ms`. It looks at the wall clock once in a millisecond.
    #[inline]
    pub fn offset_at(&self, now_ms: u64) -> ClockOffset {
        if self.looked_at_ms.load(Acquire) < now_ms {
            return self.offset();
        }
        ClockOffset { ms: self.offset_ms.load(Acquire), changes: 0 }
    }

    /// A stored record as a user is to see it.
    #[inline]
    pub fn unix_record<V>(&self, record: Record<V>) -> Record<V> {
        let to_unix = |deadline| self.offset_at(self.now_ms()).to_unix(deadline);
        Record { expires_at_ms: record.expires_at_ms.map(to_unix), ..record }
    }

    fn micros_at(&self, elapsed: Duration) -> u64 {
        self.opened_at_micros
            .load(Relaxed)
            .saturating_add(elapsed.saturating_sub(self.opened_at).as_micros() as u64)
    }
}

/// The wall clock and the elapsed time at one moment.
fn read_both(clock: &dyn Clock) -> Option<(u64, Duration)> {
    (0..READING_ATTEMPTS).find_map(|_| {
        let (before, wall_micros, after) = (clock.elapsed(), clock.wall_micros(), clock.elapsed());
        let took = after.saturating_sub(before);
        (took <= Duration::from_micros(LONGEST_READING_MICROS)).then(|| (wall_micros, before + took / 2))
    })
}

/// Rounded to the nearest.
fn difference_ms(micros: u64, less_micros: u64) -> i64 {
    (i128::from(micros) - i128::from(less_micros) + 500).div_euclid(1000) as i64
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Loses `stall_ms` just before each reading of the wall clock, as a thread that is interrupted does.
    #[derive(Default)]
    struct Stalling {
        elapsed_ms: AtomicU64,
        stall_ms: AtomicU64,
    }

    impl Clock for Stalling {
        fn wall_micros(&self) -> u64 {
            self.elapsed_ms.fetch_add(self.stall_ms.load(Relaxed), Relaxed);
            (1_800_000_000_000 + self.elapsed_ms.load(Relaxed)) * 1000
        }

        fn elapsed(&self) -> Duration {
            Duration::from_millis(self.elapsed_ms.load(Relaxed))
        }
    }

    #[test]
    fn a_stall_between_the_two_clocks_is_no_step() {
        let clock = Arc::new(Stalling::default());
        let time = StoreTime::start(clock.clone(), 0, ClockOffset::default());
        for stall_ms in [0, 1, 300, 60_000, 0] {
            clock.stall_ms.store(stall_ms, Relaxed);
            assert_eq!(time.offset(), ClockOffset::default());
        }
    }
}
