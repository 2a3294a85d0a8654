//! What unnamed snapshots cost: no write while they are short, and no memory once they are old.

use std::collections::BTreeMap;

use jube::{Db, Durability, KeyRange, Snapshot, Txn, Value};

use super::{for_each, on_both};
use crate::support::store::TempStore;

type Rows = BTreeMap<String, Value>;

fn assert_holds(view: &Snapshot, rows: &Rows) {
    let row =
        |found: jube::Result<(String, jube::Record)>| found.map(|(key, record)| (key, record.value)).unwrap();
    assert!(view.scan(..).map(row).eq(rows.clone()));
    assert!(view.scan(..).reverse().map(row).eq(rows.clone().into_iter().rev()));
    assert!(rows.iter().step_by(7).all(|(key, value)| view.get(key).unwrap().as_ref() == Some(value)));
    assert_eq!(view.try_key_count(), Ok(rows.len() as u64));
}

/// Writes, deletes and deletes ranges among `keys` keys, in `db` and in `rows`.
fn change(db: &Db, rows: &mut Rows, rng: &mut fastrand::Rng, (keys, changes): (u32, usize)) {
    let mut txn = Txn::new();
    for _ in 0..changes {
        let key = format!("{:05}", rng.u32(..keys));
        match rng.u8(..100) {
            0 => {
                txn.del_range(KeyRange::prefix(&key[..4]));
                rows.retain(|other, _| other[..4] != key[..4]);
            }
            1..10 => {
                txn.del(&key);
                rows.remove(&key);
            }
            size => {
                let value = vec![rng.u8(..); if size == 10 { 9000 } else { rng.usize(..600) }];
                txn.set(&key, &value[..]);
                rows.insert(key, value.into());
            }
        }
    }
    db.run(txn.durability(Durability::Buffered)).unwrap();
}

#[test]
fn views_between_commits_write_nothing_and_each_keeps_its_own_state() {
    on_both(|db| {
        let (mut rows, mut rng) = (Rows::new(), fastrand::Rng::with_seed(0));
        change(db, &mut rows, &mut rng, (60, 100));
        db.runner().checkpoint().unwrap();
        let written =
            || db.runner().info().map(|info| (info.checkpoints, info.checkpoint_bytes_written)).unwrap();
        let (before, mut views) = (written(), Vec::new());
        for _ in 0..60 {
            change(db, &mut rows, &mut rng, (60, 20));
            views.push((db.snapshot().unwrap(), rows.clone()));
        }
        views.iter().step_by(2).for_each(|(view, rows)| assert_holds(view, rows));
        assert_eq!(written(), before);
        db.runner().checkpoint().unwrap();
        views.iter().for_each(|(view, rows)| assert_holds(view, rows));
    });
}

#[test]
fn views_that_are_closed_before_the_next_commit_take_no_memory() {
    let store = TempStore::new();
    let count = || store.run(Txn::new().add("counter", 1).durability(Durability::Buffered)).unwrap();
    count();
    let before = store.info().unwrap().pending_bytes;
    for _ in 0..5000 {
        drop(store.snapshot().unwrap());
        count();
    }
    let info = store.info().unwrap();
    assert_eq!((info.pending_bytes, info.checkpoints, info.open_views), (before, 0, 0));
}

#[test]
fn forgotten_views_leave_the_memory_to_writers() {
    const MEMORY: u64 = 8 << 20;
    let store = TempStore::with(|options| (options.memory_limit, options.layout.size) = (MEMORY, 256 << 20));
    let (mut rows, mut rng, mut views) = (Rows::new(), fastrand::Rng::with_seed(0), Vec::new());
    let mut seen_in_memory = 0;
    for round in 1..=400 {
        change(&store, &mut rows, &mut rng, (10_000, 200));
        if round % 25 == 0 {
            views.push((store.snapshot().unwrap(), rows.clone()));
            seen_in_memory += store.info().unwrap().pending_bytes;
        }
    }
    assert!(seen_in_memory > MEMORY, "the views saw only {seen_in_memory} bytes of pending changes");
    let before = store.info().unwrap().free_bytes;
    // They are read from the disk, whose free pages are then written over.
    for round in 0..3 {
        store.run(&for_each(0..100, |txn, key| txn.set(format!("{key:05}"), [round; 9000]))).unwrap();
        store.checkpoint().unwrap();
    }
    assert!(store.info().unwrap().pending_bytes < MEMORY / 8);
    views.drain(..).for_each(|(view, rows)| assert_holds(&view, &rows));
    assert!(store.info().unwrap().free_bytes > before + MEMORY);
}

#[test]
fn a_forgotten_view_keeps_no_later_ranges_at_the_cost_of_other_views() {
    let store = TempStore::with(|options| options.memory_limit = 8 << 20);
    store.set("seen", 1).unwrap();
    let forgotten = store.snapshot().unwrap();
    // More than all spills may keep in memory.
    for round in 0..300 {
        let keys = round * 10..round * 10 + 10;
        store.run(&for_each(keys.clone(), |txn, key| txn.set(format!("{key:05}/"), 1))).unwrap();
        store.run(&for_each(keys, |txn, key| txn.del_range(KeyRange::prefix(format!("{key:05}"))))).unwrap();
    }
    store.checkpoint().unwrap();
    let before = store.info().unwrap().checkpoints;
    for round in 0..20 {
        store.set("seen", round).unwrap();
        let _short = store.snapshot().unwrap();
        store.set("unseen", round).unwrap();
    }
    assert!(store.info().unwrap().checkpoints - before < 5);
    assert_holds(&forgotten, &Rows::from([("seen".to_owned(), Value::from(1))]));
}
