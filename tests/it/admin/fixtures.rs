//! Files that an earlier build wrote, which every later one must read. `tests/fixtures/README.md` says when
//! and how to make them anew.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use jube::{Db, SetOptions, Txn, Value};

use super::backlog;
use super::restore::restore;
use super::specimen::{Contents, FAR_DEADLINE, Specimen, contents, snapshot_contents};
use crate::support::jubectl::Jubectl;

const EXPORTS: [&str; 2] = ["export.jsonl", "export.csv"];

type Model = BTreeMap<String, (Value, Option<u64>, u32)>;

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1").join(name)
}

pub fn unpack(name: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    GzDecoder::new(File::open(path(name)).unwrap()).read_to_end(&mut bytes).unwrap();
    bytes
}

fn pack(name: &str, bytes: &[u8]) {
    let mut encoder = GzEncoder::new(File::create(path(name)).unwrap(), Compression::best());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap();
}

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

/// What `last_changes` make of that.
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

fn last_changes(db: &Db) {
    db.del("empty").unwrap();
    db.del_range("n/1".."n/2").unwrap();
    db.set("large", vec![9_u8; 300_000]).unwrap();
    db.run(&counting()).unwrap();
}

fn model_of(contents: Contents) -> Model {
    contents
        .into_iter()
        .map(|(key, record)| (key, (record.value, record.expires_at_ms, record.flags)))
        .collect()
}

#[test]
fn the_stored_files_hold_what_was_put_in_them() {
    for (name, awaits_replay) in [("clean.jube.gz", false), ("killed.jube.gz", true)] {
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
    restore(&unpack("backup.gz"), &specimen, false).unwrap();
    assert!(model_of(specimen.with(|store| contents(store))) == late());
    specimen.assert_sound();
}

#[test]
fn the_stored_backlog_lies_above_its_tree() {
    let specimen = Specimen::new();
    fs::write(&specimen.path, unpack("backlog.jube.gz")).unwrap();
    specimen.assert_sound();
    assert!(specimen.with(|store| backlog::values(store)) == backlog::model());
}

#[test]
fn the_stored_exports_are_imported() {
    for name in EXPORTS {
        let jubectl = Jubectl::on_file();
        jubectl.write(name, unpack(&format!("{name}.gz")));
        jubectl.run(&format!("import {name}")).bytes();
        assert!(model_of(contents(&jubectl.store())) == late(), "{name}");
    }
}

#[test]
#[ignore = "it replaces the fixtures"]
fn regenerate_fixtures() {
    let mut specimen = Specimen::new();
    specimen.options.retry_window = std::time::Duration::from_millis(FAR_DEADLINE);
    fs::create_dir_all(path("")).unwrap();
    specimen.with(|store| {
        let mut txn = Txn::new();
        for (key, (value, deadline, flags)) in early() {
            let options = SetOptions::new().flags(flags);
            txn.set_with(key, value, deadline.map_or(options, |deadline| options.expires_at_ms(deadline)));
        }
        store.run(&txn).unwrap();
        store.create_snapshot("early").unwrap();
        last_changes(store);
        pack("killed.jube.gz", &specimen.bytes());
        let mut backup = Vec::new();
        store.snapshot().unwrap().backup(&mut backup, |_, _| ()).unwrap();
        pack("backup.gz", &backup);
    });
    pack("clean.jube.gz", &specimen.bytes());
    pack("backlog.jube.gz", &backlog::specimen().bytes());
    let jubectl = Jubectl::on_file();
    jubectl.write("data.jube", specimen.bytes());
    for name in EXPORTS {
        jubectl.run(&format!("export {name}")).bytes();
        pack(&format!("{name}.gz"), &jubectl.read(name));
    }
}
