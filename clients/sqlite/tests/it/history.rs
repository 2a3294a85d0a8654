//! The store goes back in time, or the keys move, under open connections.

use std::process::Command;

use jube::{KeyRange, Txn, Value};
use rusqlite::ffi;

use crate::support::*;

#[test]
fn a_repeated_change_counter_does_not_pass_for_the_same_state() {
    let jube = Embedded::new();
    let (sql, other) = (jube.open(), jube.open());
    sql.run("create table t(a)");
    jube.store.create_snapshot("before").unwrap();
    assert_eq!(sql.run("insert into t values ('undone'); select a from t"), "undone");
    jube.store.rollback("before").unwrap();
    other.run("insert into t values ('kept')");
    assert_eq!(sql.run("insert into t values ('too'); select a from t"), "kept too");
}

#[test]
fn a_repeated_schema_cookie_does_not_pass_for_the_same_schema() {
    let jube = Embedded::new();
    let (sql, other) = (jube.open(), jube.open());
    sql.run("create table first(a)");
    jube.store.create_snapshot("before").unwrap();
    sql.run("create table t(a); create table u(a)");
    let mut insert = sql.prepare("insert into t values ('for t')").unwrap();
    for schema in ["create table u(a); create table t(a)", "create table t(a); create table u(a)"] {
        jube.store.rollback("before").unwrap();
        other.run(schema);
        insert.execute([]).unwrap();
        assert_eq!(other.run("select count(*) from u; select a from t"), "0 for t");
    }
    sql.run("create index i on t(a)");
    other.run("insert into t values ('indexed')");
    assert_eq!(jube.open().run("pragma schema_version"), "4");
    assert_tidy(&jube.store, &sql);
}

#[test]
fn a_transaction_does_not_commit_across_a_rollback() {
    let jube = Embedded::new();
    let sql = jube.open();
    sql.run(&fill(10));
    jube.store.create_snapshot("before").unwrap();
    sql.run(&format!("{}; begin; update t set a = 2", fill(10)));
    jube.store.rollback("before").unwrap();
    assert_eq!(sql.refusal("commit"), ffi::SQLITE_IOERR_LOCK);
    assert_eq!(sql.run("select sum(a) from t"), "10");
    assert_tidy(&jube.store, &sql);
}

#[test]
fn an_export_of_its_prefix_is_the_database() {
    let (from, to) = (Server::start(""), Server::start(""));
    let jubectl = |server: &Server, words: &[&str]| {
        let mut command = Command::new(built("jubectl"));
        let done =
            command.args(["--addr", server.addr()]).args(words).current_dir(from.path("")).output().unwrap();
        assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
    };
    open(&uri_at(from.addr())).run(&format!("{}; insert into t values (1, zeroblob(20000))", fill(50)));
    let sql = open(&uri_at(to.addr()));
    for file in ["shop.jsonl", "shop.csv"] {
        sql.run(&fill(100));
        jubectl(&from, &["export", file, "--prefix", SHOP]);
        to.client().delete_range(KeyRange::prefix(SHOP)).unwrap();
        assert_eq!(sql.run("select count(*) from sqlite_schema"), "0");
        jubectl(&to, &["import", file]);
        assert_eq!(sql.run("update t set a = 2; select sum(a) from t"), "102");
        assert_tidy(&to.client(), &sql);
    }
}

#[test]
fn missing_and_foreign_keys_are_errors() {
    let jube = Embedded::new();
    jube.open().run(&fill(50));
    jube.store.create_snapshot("sound").unwrap();
    let (head, block) = (format!("{SHOP}head"), format!("{SHOP}block/0000000008"));
    let sound_head = jube.store.get(&head).unwrap().unwrap();
    let edited = |from, to| Value::from(sound_head.as_str().unwrap().replace(from, to));
    let mut cases = vec![Txn::new(); 7];
    cases[0].delete(&block);
    cases[1].set(&block, "short");
    cases[2].delete(&head);
    cases[3].set(&head, 7);
    cases[4].set(&head, edited("header=53", "header=é"));
    cases[5].set(format!("{SHOP}draft"), "?");
    cases[6].set(&head, edited("layout=1", "layout=2"));
    let words = [
        "is missing",
        "not a block",
        "no head",
        "not the head",
        "not the head",
        "not name a commit",
        "a newer",
    ];
    for (txn, words) in cases.iter().zip(words) {
        jube.store.run(txn).unwrap();
        let outcome =
            try_open(&jube.uri).and_then(|sql| sql.attempt("create table u(a); select sum(a) from t"));
        assert_eq!(
            code(outcome),
            if words == "a newer" { ffi::SQLITE_CANTOPEN } else { ffi::SQLITE_CORRUPT }
        );
        assert_said(words);
        jube.store.rollback("sound").unwrap();
    }

    jube.store.delete(&block).unwrap();
    let sql = jube.open();
    assert_eq!(sql.refusal("begin; update t set a = 2"), ffi::SQLITE_CORRUPT);
    assert!(sql.attempt("commit").is_err());
    assert_eq!(sql.run("select a from t limit 1"), "1", "half a statement does not commit");
}

/// What `docs/sql.md` says of layout 1, written out without the code that writes it.
#[test]
fn the_documented_layout_opens() {
    let jube = Embedded::new();
    let path = jube.folder.path().join("local.db");
    rusqlite::Connection::open(&path).unwrap().run(&fill(10));
    let mut bytes = std::fs::read(path).unwrap();
    let header: String =
        bytes[..100].iter_mut().map(|byte| format!("{:02x}", std::mem::take(byte))).collect();
    let mut txn = Txn::new();
    for (number, block) in bytes.chunks(4096).enumerate() {
        txn.set(format!("{SHOP}{}/{number:010x}", if number == 2 { "draft" } else { "block" }), block);
    }
    txn.set(format!("{SHOP}block/0000000002"), b"").set(format!("{SHOP}draft"), "a1 1");
    txn.set(
        format!("{SHOP}head"),
        format!("layout=1 id=a1 schema=7 size={} header={header} recent=9f:2,3;", bytes.len()),
    );
    jube.store.run(&txn).unwrap();
    let sql = jube.open();
    assert_eq!(sql.run("select sum(a) from t; insert into t values (5, ''); select sum(a) from t"), "10 15");
    assert_tidy(&jube.store, &jube.open());
}
