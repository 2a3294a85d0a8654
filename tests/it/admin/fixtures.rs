//! Files that release 1.0 wrote, which every later one must read.

use std::collections::BTreeMap;
use std::fs;

use jube::{Txn, Value};

use super::backlog;
use super::restore::restore;
use super::specimen::{Contents, FAR_DEADLINE, Specimen, contents, snapshot_contents};
use crate::support::fixtures::unpack;
use crate::support::jubectl::Jubectl;

const EXPORTS: [&str; 2] = ["export.jsonl", "export.csv"];

type Model = BTreeMap<String, (Value, Option<u64>, u32)>;

/// What the snapshot holds.
fn early() -> Model {
    let mut model: Model =
        (0..500).map(|number| (format!("n/{number:03}"), (Value::Int(number - 250), None, 0))).collect();
    model.extend([
        ("bytes".into(), (Value::Bytes((0..=255).collect()), None, u32::MAX)),
        ("empty".into(), (Value::Bytes(Vec::new()), None, 0)),
        ("k".repeat(1024), (Value::Int(i64::MIN), None, 0)),
        ("large".into(), ("é".repeat(400_000).into(), None, 0)),
        ("lease".into(), ("held".into(), Some(FAR_DEADLINE), 7)),
        ("Zoë\0".into(), ("東京".into(), None, 0)),
    ]);
    model
}

/// What the store holds, after a few more commits.
fn late() -> Model {
    let mut model = early();
    model.retain(|key, _| key != "empty" && !key.starts_with("n/1"));
    model.insert("counter".into(), (Value::Int(5), None, 0));
    model.insert("large".into(), (Value::Bytes(vec![9; 300_000]), None, 0));
    model
}

fn counting() -> Txn {
    let mut txn = Txn::new();
    txn.add("counter", 5).token("fixture", 1);
    txn
}

fn model_of(contents: Contents) -> Model {
    contents
        .into_iter()
        .map(|(key, record)| (key, (record.value, record.expires_at_ms, record.flags)))
        .collect()
}

#[test]
fn the_stored_files_hold_what_was_put_in_them() {
    for (name, awaits_replay) in [("v1/clean.jube.gz", false), ("v1/killed.jube.gz", true)] {
        let specimen = Specimen::new();
        fs::write(&specimen.path, unpack(name)).unwrap();
        let validation = specimen.validate();
        assert_eq!((validation.faults, !validation.notes.is_empty()), (vec![], awaits_replay));
        specimen.with(|store| {
            assert!(store.run(&counting()).unwrap().replayed(), "{name}");
            assert!(model_of(contents(store)) == late(), "{name}");
            assert!(model_of(snapshot_contents(store, "early")) == early(), "{name}");
        });
        specimen.assert_sound();
    }
}

#[test]
fn the_stored_backup_is_restored() {
    let specimen = Specimen::new();
    restore(&unpack("v1/backup.gz"), &specimen, false).unwrap();
    assert!(model_of(specimen.with(|store| contents(store))) == late());
    specimen.assert_sound();
}

#[test]
fn the_stored_backlog_lies_above_its_tree() {
    let specimen = Specimen::new();
    fs::write(&specimen.path, unpack("v1/backlog.jube.gz")).unwrap();
    specimen.assert_sound();
    assert!(specimen.with(|store| backlog::values(store)) == backlog::model());
}

#[test]
fn the_stored_exports_are_imported() {
    for name in EXPORTS {
        let jubectl = Jubectl::on_file();
        jubectl.write(name, unpack(&format!("v1/{name}.gz")));
        jubectl.run(&format!("import {name}")).bytes();
        assert!(model_of(contents(&jubectl.store())) == late(), "{name}");
    }
}
