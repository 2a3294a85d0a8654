//! Pauses between attempts: random, so that rivals part, and doubling up to a bound.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

pub struct Backoff {
    ceiling: Duration,
    longest: Duration,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        Self { ceiling: first, longest }
    }

    pub fn next_pause(&mut self) -> Duration {
        let share = RandomState::new().hash_one(()) as f64 / u64::MAX as f64;
        let pause = self.ceiling.mul_f64(share);
        self.ceiling = (self.ceiling * 2).min(self.longest);
        pause
    }
}
