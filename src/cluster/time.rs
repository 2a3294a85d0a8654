//! The cluster's clock. Only the leader judges expiry. A follower's clock never runs ahead of its leader's, so one
//! that takes over may end a lease late, but never early.
//!
//! | A member that | goes by |
//! |---|---|
//! | has heard a leader | that leader's time, carried on by its own monotonic clock |
//! | has not, since it started | its wall clock, less the gap that it last saved |
//! | is elected before it hears one | the least such estimate among those who vote for it |

use super::envelope::Report;
use crate::clock::StoreTime;

/// A saved gap is this much too large, so that small changes need not be saved.
pub const GAP_MARGIN_MS: i64 = 100;
/// Wall clocks this close agree, and Unix times follow them once they are this far off.
const TOLERANCE_MS: u64 = 500;
const WARN_FROM_MS: u64 = 1000;

#[derive(Clone, Copy, Default)]
pub struct Timekeeper {
    /// The term whose leader's time this has, or 0 for an estimate.
    term: u64,
    /// A late message says little, so within a term the clock goes back by only a millisecond for each tick.
    /// That is enough to make up for drift.
    may_go_back: bool,
    has_warned: bool,
}

impl Timekeeper {
    pub fn term(&self) -> u64 {
        self.term
    }

    pub fn hear_leader(&mut self, time: &StoreTime, term: u64, report: &Report) {
        let (now_ms, is_new) = (time.now_ms(), std::mem::replace(&mut self.term, term) != term);
        if planted!(OwnClockTrusted) {
            time.steer(now_ms.saturating_add_signed(time.wall_gap_ms().max(0)), report.clock_offset);
        } else if is_new || report.time_ms > now_ms {
            time.steer(report.time_ms, report.clock_offset);
        } else if std::mem::take(&mut self.may_go_back) {
            time.steer(report.time_ms.max(now_ms.saturating_sub(1)), report.clock_offset);
        }
    }

    pub fn hear_voter(&self, time: &StoreTime, report: &Report) {
        if self.term == 0 && report.time_ms < time.now_ms() {
            time.steer(report.time_ms, time.offset());
        }
    }

    /// What a reply has shown as expired stays so, since the time of that is in the log.
    pub fn take_over(&mut self, time: &StoreTime, term: u64, log_time_ms: u64) {
        self.term = term;
        time.steer(time.now_ms().max(log_time_ms), time.offset());
    }

    /// The gap to save in the place of `saved`, which must never be less than the true one.
    pub fn gap_to_save(&self, time: &StoreTime, saved: i64) -> i64 {
        let gap = time.wall_gap_ms();
        let is_good = (0..=3 * GAP_MARGIN_MS).contains(&saved.saturating_sub(gap));
        if self.term == 0 || is_good { saved } else { gap.saturating_add(GAP_MARGIN_MS) }
    }

    pub fn tick(&mut self, time: &StoreTime) {
        self.may_go_back = true;
        let off_ms = time.wall_gap_ms().abs_diff(time.offset().ms);
        if self.term != 0 && off_ms >= WARN_FROM_MS && !self.has_warned {
            tracing::warn!(
                "the system clock is {off_ms} ms from the cluster's time; check this machine's NTP"
            );
        }
        self.has_warned =
            self.term != 0 && off_ms >= if self.has_warned { TOLERANCE_MS } else { WARN_FROM_MS };
    }
}

/// For the leader: Unix times follow the wall clocks once a `quorum` of their `gaps` agree on a correction.
pub fn follow_wall_clocks(time: &StoreTime, mut gaps: Vec<i64>, quorum: usize) {
    gaps.sort_unstable();
    let offset = time.offset();
    let agreed = gaps.windows(quorum).find(|gaps| gaps[0].abs_diff(gaps[quorum - 1]) <= TOLERANCE_MS);
    if let Some(gaps) = agreed.filter(|gaps| gaps.iter().all(|gap| gap.abs_diff(offset.ms) >= TOLERANCE_MS)) {
        time.steer(time.now_ms(), offset.changed_to(gaps[quorum / 2]));
    }
}
