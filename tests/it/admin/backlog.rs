//! A store that is larger than its memory and is changed all over, so that checkpoints use the backlog.

use std::collections::BTreeMap;

use jube::admin::{self, CompactOptions};
use jube::{Db, ErrorKind, Txn, Value};

use super::pages::{BACKLOG_NODE, PAGE, keys_in};
use super::specimen::{MIB, Specimen, contents};
use crate::support::server::eventually;

const KEYS: usize = 4500;

type Model = BTreeMap<String, Value>;
type Changes = Vec<(String, Option<Value>)>;

fn key(number: usize) -> String {
    format!("{number:04}")
}

/// Three to a leaf.
fn bulk() -> Changes {
    (0..KEYS).map(|number| (key(number), Some(Value::Bytes(vec![number as u8; 1300])))).collect()
}

/// One small key in every leaf.
fn scattered() -> Changes {
    (0..KEYS).step_by(3).map(|number| (key(number) + "+", Some(Value::Int(1)))).collect()
}

/// Overwrites, deletes, new keys and large values.
fn deferred() -> Changes {
    let change = |number: usize| match number / 7 % 100 {
        0 => (key(number), Some(Value::Bytes(vec![7; 9000]))),
        1..30 => (key(number), None),
        30..50 => (key(number) + "!", Some(Value::Int(-1))),
        _ => (key(number), Some(format!("value {number}").into())),
    };
    (0..KEYS).step_by(7).map(change).collect()
}

fn apply(db: &Db, changes: Changes) {
    for part in changes.chunks(500) {
        let mut txn = Txn::new();
        for (key, value) in part {
            match value {
                Some(value) => txn.set(key, value),
                None => txn.del(key),
            };
        }
        db.run(&txn).unwrap();
    }
}

fn model_of(changes: impl IntoIterator<Item = Changes>) -> Model {
    let latest: BTreeMap<_, _> = changes.into_iter().flatten().collect();
    latest.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

pub fn model() -> Model {
    model_of([bulk(), scattered(), deferred()])
}

pub fn values(db: &Db) -> Model {
    contents(db).into_iter().map(|(key, record)| (key, record.value)).collect()
}

/// A closed store whose backlog holds the `deferred` changes.
pub fn specimen() -> Specimen {
    let mut specimen = Specimen::new();
    specimen.options.layout.size = 32 * MIB;
    specimen.options.memory_limit = 8 * MIB;
    specimen.with(|store| {
        for changes in [bulk(), scattered()] {
            apply(store, changes);
            store.checkpoint().unwrap();
        }
        apply(store, deferred());
    });
    assert!(!backlog_leaves(&specimen).is_empty());
    specimen
}

/// Each with its keys.
fn backlog_leaves(specimen: &Specimen) -> Vec<(u64, Vec<String>)> {
    let bytes = specimen.bytes();
    let pages = (0..).zip(bytes.chunks(PAGE)).filter(|(_, page)| page[24..26] == [BACKLOG_NODE, 0]);
    let is_a_node = |(id, page): &(u64, &[u8])| page[8..16] == id.to_le_bytes();
    pages.filter(is_a_node).map(|(id, page)| (id, keys_in(page))).collect()
}

#[test]
fn the_backlog_is_read_counted_and_settled() {
    let (specimen, model) = (specimen(), model());
    let validation = specimen.validate();
    assert_eq!((validation.faults, validation.keys), (vec![], model.len() as u64));
    specimen.with(|store| {
        let info = store.info().unwrap();
        assert_eq!(info.keys, model.len() as u64);
        assert!(info.backlog_bytes > 0);
        assert!(values(store) == model);
        assert!(store.scan(..).reverse().keys().map(Result::unwrap).eq(model.keys().rev().cloned()));
        for (key, value) in deferred() {
            assert_eq!(store.get(&key).unwrap(), value, "{key}");
        }

        let deleted = store.del_range("1".."3").unwrap();
        assert_eq!(deleted, model.range("1".to_owned().."3".to_owned()).count() as u64);
        assert_eq!(store.info().unwrap().keys, model.len() as u64 - deleted);
        store.checkpoint().unwrap();
        assert_eq!(store.info().unwrap().backlog_bytes, 0);
        assert!(values(store).iter().eq(model.iter().filter(|(key, _)| !key.starts_with(['1', '2']))));
    });
    specimen.assert_sound();
}

#[test]
fn an_idle_store_settles_its_backlog() {
    specimen().with(|store| {
        eventually("the backlog is settled", || (store.info().unwrap().backlog_bytes == 0).then_some(()));
        assert!(values(store) == model());
    });
}

#[test]
fn a_compaction_takes_the_backlog_along() {
    let specimen = specimen();
    admin::compact(&specimen.path, &CompactOptions::default(), |_, _| ()).unwrap();
    assert!(specimen.with(|store| values(store)) == model());
    specimen.assert_sound();
}

#[test]
fn damage_in_the_backlog_never_shows_an_older_value_until_the_loss_is_accepted() {
    let specimen = specimen();
    let (page, lost) = backlog_leaves(&specimen).swap_remove(1);
    specimen.flip(page, 2000);
    specimen.with(|store| {
        // Settling gets no further than the damage.
        store.checkpoint().unwrap();
        for key in &lost {
            assert_eq!(store.get(key).unwrap_err().kind(), ErrorKind::Corrupt, "{key}");
        }
        assert_eq!(store.get(key(KEYS - 1)).unwrap().as_ref(), model().get(&key(KEYS - 1)));
        assert_eq!(store.snapshot().unwrap().get(&lost[0]).unwrap_err().kind(), ErrorKind::Corrupt);
        assert_eq!(
            store.snapshot().unwrap().backup(std::io::sink(), |_, _| ()).unwrap_err().kind(),
            ErrorKind::Corrupt
        );
        assert_eq!(store.validate().unwrap().faults[0].page, Some(page));
        store.set(&lost[0], "written since").unwrap();
    });

    let losses = specimen.repair_at_a_loss();
    assert!(losses.len() == 1 && losses[0].contains("as they were before"), "{losses:?}");
    let kept = deferred().into_iter().filter(|(key, _)| !lost.contains(key)).collect();
    let expected =
        model_of([bulk(), scattered(), kept, vec![(lost[0].clone(), Some("written since".into()))]]);
    assert!(specimen.with(|store| values(store)) == expected);
}
