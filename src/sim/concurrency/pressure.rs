//! Real threads on a file that is full most of the time, while snapshots and views come and go. What was
//! accepted must always fit, and nobody may wait for ever.

use std::thread;

use fastrand::Rng;

use super::small_store;
use crate::model::{Durability, ErrorKind, Result};
use crate::sim::workload::{TEXT, pick};
use crate::{SetOptions, Store, Txn};

const WRITERS: u64 = 3;
const TRANSACTIONS: usize = 250;

/// Whether there was no room, which is the only error allowed.
fn is_full<T>(outcome: Result<T>) -> bool {
    outcome.is_err_and(|error| {
        assert_eq!(error.kind(), ErrorKind::Full, "{error}");
        true
    })
}

/// Returns how often it met a full file.
fn write(store: &Store, mut rng: Rng) -> usize {
    let mut transact = || {
        let mut txn = Txn::new();
        for _ in 0..8 {
            let (key, len) = (format!("{:0500}", rng.u32(..2000)), pick(&mut rng, &[10, 1500, 9000, 60_000]));
            let ttl = std::time::Duration::from_millis(pick(&mut rng, &[20, 600_000, 600_000, 600_000]));
            match rng.u8(..6) {
                0 => txn.del(key),
                _ => txn.set_with(key, &TEXT[..len], SetOptions::new().ttl(ttl)),
            };
        }
        store.run(txn.durability(Durability::Buffered))
    };
    (0..TRANSACTIONS).filter(|_| is_full(transact())).count()
}

#[test]
fn a_full_store_keeps_going_under_writers_snapshots_and_views() {
    let (_folder, store) = small_store();
    let refused: usize = thread::scope(|scope| {
        let store = &store;
        let spawn = |seed| scope.spawn(move || write(store, Rng::with_seed(seed)));
        let writers: Vec<_> = (0..WRITERS).map(spawn).collect();
        while !writers.iter().all(|writer| writer.is_finished()) {
            let view = store.snapshot().unwrap();
            let rows = view.scan(..).keys().map(Result::unwrap).count();
            assert!(rows as u64 <= view.key_count());
            let taken = !is_full(store.create_snapshot("held"));
            drop(view);
            store.checkpoint().unwrap();
            if taken {
                store.drop_snapshot("held").unwrap();
            }
        }
        writers.into_iter().map(|writer| writer.join().unwrap()).sum()
    });
    assert!(refused > 0, "the file never filled");
    assert_eq!(store.validate().unwrap().faults, []);
    store.close().unwrap();
}
