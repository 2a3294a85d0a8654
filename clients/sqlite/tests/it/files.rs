//! A database behaves as a file does, in every mode that SQLite has.

use jube::{Layout, Store};
use rusqlite::{Connection, MAIN_DB, ffi};

use crate::support::*;

#[test]
fn every_mode_commits_and_rolls_back() {
    let jube = Embedded::new();
    let (sql, other) = (jube.open(), jube.open());
    sql.run(&fill(100));
    sql.run("pragma cache_size = 2");
    let mut sum = 100;
    for journal in ["delete", "truncate", "persist", "memory", "off"] {
        for synchronous in ["off", "full"] {
            sql.run(&format!("pragma journal_mode = {journal}; pragma synchronous = {synchronous}"));
            sql.run("update t set a = a + 1");
            sum += 100;
            let head = jube.store.record(format!("{SHOP}head")).unwrap();
            sql.run(&format!("begin; update t set a = 0; {}; rollback", fill(50)));
            assert_eq!(jube.store.record(format!("{SHOP}head")).unwrap(), head, "a rollback writes nothing");
            for sql in [&sql, &other] {
                assert_eq!(sql.run("select sum(a) from t"), sum.to_string(), "{journal}, {synchronous}");
            }
        }
    }
    assert_tidy(&jube.store, &other);
}

#[test]
fn wal_and_exclusive_mode_are_declined() {
    let jube = Embedded::new();
    let (sql, other) = (jube.open(), jube.open());
    assert_eq!(sql.run("pragma locking_mode = EXCLUSIVE; pragma journal_mode = wal"), "normal delete");
    sql.run("create table t(a); insert into t values (1)");
    other.run("insert into t values (2)");
    assert_eq!(sql.run("select a from t"), "1 2");
}

/// The VFS does not hear of a pragma that is addressed to a local `main`.
#[test]
fn exclusive_mode_that_cannot_be_declined_loses_nothing() {
    let jube = Embedded::new();
    let (sql, other) = (Connection::open_in_memory().unwrap(), jube.open());
    other.run(&fill(100));
    sql.run(&format!(
        "attach '{}' as shop; pragma locking_mode = exclusive; pragma shop.cache_size = 2",
        jube.uri
    ));
    for (journal, sum) in [("delete", "200"), ("memory", "300"), ("off", "400")] {
        sql.run(&format!("pragma shop.journal_mode = {journal}"));
        sql.run("begin; update t set a = 0; rollback; update t set a = a + 1");
        assert_eq!(other.run("select sum(a) from t"), sum);
    }
    other.run("update t set a = 7");
    assert_eq!(sql.refusal("update t set a = a + 1"), ffi::SQLITE_IOERR_LOCK);
    assert_eq!(other.run("select sum(a) from t"), "700");
    assert_tidy(&jube.store, &other);
}

#[test]
fn vacuum_changes_the_page_size_and_frees_blocks() {
    let jube = Embedded::new();
    let (sql, other) = (jube.open(), jube.open());
    sql.run(&fill(400));
    for (round, page_size) in [512, 65536, 1024, 8192, 4096].into_iter().enumerate() {
        sql.run(&format!(
            "delete from t where rowid > 400 - 50 * {round}; pragma page_size = {page_size}; vacuum"
        ));
        assert_eq!(
            other.run("select count(*) from t; pragma page_size"),
            format!("{} {page_size}", 400 - 50 * round)
        );
        assert_tidy(&jube.store, &other);
    }
    sql.run("pragma auto_vacuum = full; vacuum; delete from t");
    assert_eq!(count_keys(&jube.store, "block/"), 3);
}

#[test]
fn a_statement_reads_on_past_its_own_commits_and_those_of_others() {
    let jube = Embedded::new();
    jube.open().run(&fill(300));
    let (sql, other) = (jube.open(), jube.open());
    sql.run("pragma cache_size = 2");
    let mut statement = sql.prepare("select a from t").unwrap();
    let mut rows = statement.query_map([], |row| row.get::<_, i64>(0)).unwrap().map(Result::unwrap);
    assert_eq!(rows.next(), Some(1));
    sql.run("update t set a = 2 where rowid > 200; update t set a = 3 where rowid > 280");
    other.run("update t set a = 0");
    assert_eq!(rows.sum::<i64>(), 199 + 2 * 80 + 3 * 20);
}

#[test]
fn a_file_in_wal_mode_moves_in_and_out() {
    let jube = Embedded::new();
    let (old, copy) = (jube.folder.path().join("old.db"), jube.folder.path().join("copy.db"));
    let local = Connection::open(&old).unwrap();
    local.run(&format!("pragma page_size = 1024; pragma journal_mode = wal; {}", fill(50)));
    let mut sql = jube.open();
    sql.restore(MAIN_DB, &old, None::<fn(_)>).unwrap();
    assert_eq!(sql.run("update t set a = 2; select sum(a) from t; pragma journal_mode"), "100 delete");
    assert_tidy(&jube.store, &jube.open());

    assert_eq!(sql.refusal(&format!("vacuum into '{}'", copy.display())), ffi::SQLITE_CANTOPEN);
    assert_said("file:PATH?vfs=unix");
    sql.run(&format!("vacuum into 'file:{}?vfs=unix'", copy.display()));
    assert_eq!(Connection::open(copy).unwrap().run("select sum(a) from t"), "100");
}

#[test]
fn connections_share_an_embedded_store_and_the_last_closes_it() {
    let folder = tempfile::tempdir().unwrap();
    let (path, mut layout) = (folder.path().join("data.jube"), Layout::default());
    layout.size = 16 << 20;
    Store::create(&path, &layout).unwrap();
    let uri = |file| format!("file:a/b%25?vfs=jube&prefix=app/&store={}/{file}", folder.path().display());
    let (first, second) = (open(&uri("data.jube")), open(&uri("./data.jube")));
    first.run("create table t(a); begin; insert into t values (1)");
    drop(first);
    second.run("insert into t values (2)");
    assert_eq!(Store::open(&path).unwrap_err().kind(), jube::ErrorKind::InUse);
    drop(second);
    assert_eq!(Shell::open(&uri("data.jube")).ask("select group_concat(a) from t;").unwrap(), "2");
    let keys: Vec<_> = Store::open(&path).unwrap().scan(..).keys().map(Result::unwrap).collect();
    assert_eq!(
        keys,
        ["block/0000000000", "block/0000000001", "head"].map(|end| format!("app/sql/a%2Fb%25/{end}"))
    );
}

#[test]
fn mistakes_in_a_uri_are_named() {
    let jube = Embedded::new();
    for (parameters, words) in [
        ("adr=db:1", "\"adr\" is not one of"),
        ("nolock=1", "\"nolock\" is not one of"),
        ("cache=shared", "\"cache\" is not one of"),
        ("addr=a:b:c/", "is not an address"),
        ("addr=db&store=x", "addr is for a server"),
        ("tls=maybe", "true or false"),
        ("tls=1", "tls needs addr"),
        ("timeout=5", "such as 5s"),
        ("mode=rw", "no database \"shop\""),
    ] {
        assert_eq!(code(try_open(&format!("{}&{parameters}", jube.uri))), ffi::SQLITE_CANTOPEN);
        assert_said(words);
    }
    assert_eq!(
        jube_sqlite::register("unix", &jube.store).unwrap_err().kind(),
        jube::ErrorKind::AlreadyExists
    );
    jube.open().run("create table t(a)");
    assert_eq!(open(&format!("{}&mode=ro", jube.uri)).refusal("drop table t"), ffi::SQLITE_READONLY);
}
