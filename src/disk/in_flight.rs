//! The writes and syncs that have not returned yet, so that a disk which hangs can be told from an idle one.

use std::time::Instant;

use crate::sync::{Mutex, Unpoisoned};

/// When each began. There are no more of them than threads that write.
#[derive(Default)]
pub struct InFlight(Mutex<Vec<Instant>>);

impl InFlight {
    pub fn during<T>(&self, call: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        self.0.lock().unpoisoned().push(began);
        let outcome = call();
        let mut calls = self.0.lock().unpoisoned();
        if let Some(own) = calls.iter().position(|other| *other == began) {
            calls.swap_remove(own);
        }
        outcome
    }

    #[cfg(any(feature = "server", test))]
    pub fn oldest(&self) -> Option<Instant> {
        self.0.lock().unpoisoned().iter().min().copied()
    }
}

#[test]
fn a_call_that_hangs_shows_while_others_come_and_go() {
    let calls = InFlight::default();
    calls.during(|| {
        let hanging = calls.oldest().unwrap();
        assert_eq!(calls.during(|| calls.oldest()), Some(hanging));
        assert_eq!(calls.oldest(), Some(hanging));
    });
    assert_eq!(calls.oldest(), None);
}
