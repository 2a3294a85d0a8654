//! The lock table and the signal under `shuttle`, which tries their threads in many orders
//! and reports a deadlock. Their own source files are compiled here a second time, on its primitives.

#![allow(clippy::duplicate_mod)]

#[path = "../../txn/locks.rs"]
mod locks;
#[path = "../../storage/events/signal.rs"]
mod signal;

mod sync {
    pub use shuttle::sync::{Condvar, Mutex, atomic};

    pub use crate::sync::Unpoisoned;
}

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, Runner, thread};
use sync::atomic::{AtomicI32, AtomicU64};

use crate::model::Mode::{self, Read, Write};
use crate::storage::Span;

const SCHEDULES: usize = 1000;

fn explore(scenario: fn()) {
    Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), Config::new()).run(scenario);
    Runner::new(PctScheduler::new_from_seed(1, 3, SCHEDULES), Config::new()).run(scenario);
}

/// Runs `work` on as many threads, and returns what they shared.
fn together<S: Send + Sync + 'static>(threads: usize, shared: S, work: fn(&S, usize)) -> Arc<S> {
    let shared = Arc::new(shared);
    let spawn = |number| {
        let shared = shared.clone();
        thread::spawn(move || work(&shared, number))
    };
    (0..threads).map(spawn).collect::<Vec<_>>().into_iter().for_each(|thread| thread.join().unwrap());
    shared
}

fn claim(keys: &[u8], as_range: bool, mode: Mode) -> locks::Claim {
    let mut claim = locks::Claim::default();
    match as_range {
        true => claim.add_range(Span { start: &keys[..1], end: &[keys[keys.len() - 1] + 1] }, mode),
        false => keys.iter().for_each(|key| claim.add_key(&[*key], mode)),
    }
    claim
}

#[test]
fn a_writer_shares_its_keys_with_nobody_and_every_claim_is_granted() {
    const CLAIMS: [(&[u8], bool, Mode); 5] = [
        (&[0, 2], false, Write),
        (&[1, 2], false, Write),
        (&[0], false, Read),
        (&[0, 1], true, Read),
        (&[1, 2], true, Write),
    ];
    explore(|| {
        let shared = (locks::LockTable::default(), [0; 3].map(AtomicI32::new));
        let shared = together(CLAIMS.len(), shared, |(table, holders), number| {
            let (keys, as_range, mode) = CLAIMS[number];
            let _locks = table.lock(claim(keys, as_range, mode));
            // Readers count up, and a writer far down.
            let weight = if mode == Write { -100 } else { 1 };
            for key in keys {
                let others = holders[usize::from(*key)].fetch_add(weight, SeqCst);
                assert!(others == 0 || others > 0 && mode == Read, "{mode:?} met {others} on key {key}");
            }
            for key in keys {
                holders[usize::from(*key)].fetch_sub(weight, SeqCst);
            }
        });
        assert_eq!(shared.0.len(), 0);
    });
}

#[test]
fn readers_share_a_key_but_do_not_overtake_a_waiting_writer() {
    Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), Config::new()).run(|| {
        together(3, (locks::LockTable::default(), AtomicU64::new(0)), |(table, writes), number| {
            let lock = |mode| table.lock(claim(&[0], false, mode));
            let await_claims = |count| {
                while table.len() < count {
                    thread::yield_now();
                }
            };
            match number {
                0 => {
                    let _both = (lock(Read), lock(Read));
                    await_claims(4);
                }
                1 => {
                    await_claims(2);
                    let _locks = lock(Write);
                    writes.fetch_add(1, SeqCst);
                }
                _ => {
                    await_claims(3);
                    let _locks = lock(Read);
                    assert_eq!(writes.load(SeqCst), 1);
                }
            }
        });
    });
}

/// Under `shuttle` no wait times out, so a missed notification is a deadlock.
#[test]
fn no_notification_is_missed() {
    explore(|| {
        let shared = together(3, (signal::Signal::default(), AtomicU64::new(0)), |(signal, turn), number| {
            loop {
                let seen = signal.count();
                if turn.load(SeqCst) == 2 - number as u64 {
                    break;
                }
                signal.wait(seen, Duration::MAX);
            }
            turn.fetch_add(1, SeqCst);
            signal.notify();
        });
        assert_eq!(shared.0.count(), 3);
    });
}
