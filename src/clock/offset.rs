//! The difference between Unix time and a store's own clock, and conversions by it.

/// Times from here on are millions of years away. They stand for "never", and are not converted, so that
/// a deadline such as `u64::MAX` reads back as it was given.
const BEYOND_ANY_CLOCK: u64 = 3 << 59;

/// Of two offsets of one store, the greater is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClockOffset {
    /// How often it has changed.
    pub changes: u64,
    /// Unix time less the store's.
    pub ms: i64,
}

impl ClockOffset {
    pub fn changed_to(self, ms: i64) -> Self {
        Self { changes: self.changes.saturating_add(u64::from(ms != self.ms)), ms }
    }

    #[inline]
    pub fn to_unix(self, store_ms: u64) -> u64 {
        shift(store_ms, self.ms)
    }

    #[inline]
    pub fn to_store(self, unix_ms: u64) -> u64 {
        shift(unix_ms, self.ms.saturating_neg())
    }
}

/// Never gives 0, which as a deadline would mean that there is none.
#[inline]
fn shift(time_ms: u64, by_ms: i64) -> u64 {
    if time_ms >= BEYOND_ANY_CLOCK { time_ms } else { time_ms.saturating_add_signed(by_ms).max(1) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_comes_back_as_it_went_in() {
        for ms in [0, 1, -86_400_000, 1_700_000_000_000] {
            let offset = ClockOffset::default().changed_to(ms);
            for deadline in [1_800_000_000_123, 1 << 48, 1 << 53, 1 << 62, i64::MAX as u64, u64::MAX] {
                assert_eq!(offset.to_unix(offset.to_store(deadline)), deadline, "{offset:?}");
            }
        }
    }

    #[test]
    fn a_deadline_from_before_the_store_began_is_still_a_deadline() {
        let offset = ClockOffset::default().changed_to(5000);
        assert_eq!([0, 4999, 5000, 5002].map(|unix_ms| offset.to_store(unix_ms)), [1, 1, 1, 2]);
    }
}
