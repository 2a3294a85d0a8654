//! A wait goes to the server in slices, so that a dead connection is noticed, and a resend always falls
//! within the retry window.

use std::time::{Duration, Instant};

use crate::model::Wait;

const LONGEST: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub struct Slice {
    /// When the whole wait began, and how long it may be.
    began: Instant,
    limit: Duration,
    /// These count from `began`.
    starts: Duration,
    ends: Duration,
    pub sent: Duration,
}

impl Slice {
    pub fn first(limit: Duration) -> Self {
        let zero = Duration::ZERO;
        Self { began: Instant::now(), limit, starts: zero, ends: LONGEST.min(limit), sent: zero }
    }

    /// The slice that follows a failed one, unless that was the last.
    pub fn next(self) -> Option<Self> {
        let starts = self.began.elapsed();
        (self.ends < self.limit).then_some(Self { starts, ends: (starts + LONGEST).min(self.limit), ..self })
    }

    /// What to ask for in a copy that is sent now.
    pub fn send(&mut self, retry_window: Duration) -> Wait {
        self.ends = self.ends.min(self.starts.saturating_add(retry_window / 4));
        self.sent = self.began.elapsed();
        Wait { limit: self.ends.saturating_sub(self.sent), waited: self.sent, more: self.ends < self.limit }
    }

    pub fn length(&self) -> Duration {
        self.ends.saturating_sub(self.starts)
    }
}
