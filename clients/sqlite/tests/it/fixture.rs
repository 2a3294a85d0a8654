//! A database that an earlier build stored, which every later one must read.

use std::fs::File;

use jube::Store;
use jube::admin::{RestoreOptions, restore};
use tempfile::TempDir;

use crate::support::*;

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures/v2/sql.backup");

#[test]
fn the_stored_database_is_read_and_written() {
    let (folder, mut options) = (TempDir::new().unwrap(), RestoreOptions::default());
    let path = folder.path().join("data.jube");
    options.layout.size = 16 << 20;
    restore(File::open(PATH).unwrap(), &path, &options, |_, _| ()).unwrap();
    let store = Store::open(path).unwrap();
    let sql = open(&uri_in(&store));
    assert_eq!(sql.run("update t set a = 2; select sum(a), sum(trim(b)) from t"), "20|55");
    assert_tidy(&store, &sql);
    drop(sql);
    store.close().unwrap();
}

#[test]
#[ignore = "it writes the fixture"]
fn make_the_fixture() {
    let embedded = Embedded::new();
    embedded.open().run(&fill(10));
    embedded.store.snapshot().unwrap().backup(File::create_new(PATH).unwrap(), |_, _| ()).unwrap();
}
