//! One transaction over several databases.

use rusqlite::{Connection, ffi};

use crate::support::*;

/// Takes the turn from whoever has it, and commits.
fn overtake(jube: &Embedded) {
    jube.store.delete(format!("{SHOP}turn")).unwrap();
    jube.open().run("insert into u values ('other')");
}

/// SQLite's journal lacks the pages that `auto_vacuum` cut off, so it cannot take such a commit back.
#[test]
fn a_database_that_has_committed_stays_so_when_the_next_fails() {
    // With `off` there is no super-journal, and then SQLite does try.
    for synchronous in ["full", "off"] {
        let (first, second) = (Embedded::new(), Embedded::new());
        let sql = first.open();
        sql.run(&format!("pragma synchronous = {synchronous}; pragma auto_vacuum = full; {}", fill(300)));
        sql.run(&format!("attach '{}' as second; create table second.u(a)", second.uri));
        sql.run("begin; delete from t where rowid <= 100; insert into u values ('lost')");
        overtake(&second);
        assert_eq!(sql.refusal("commit"), ffi::SQLITE_IOERR_LOCK);
        assert_tidy(&first.store, &first.open());
        assert_eq!(sql.run("update t set a = 2; select sum(a) from t; select a from u"), "400 other");
        assert_tidy(&first.store, &first.open());
    }
    assert_said("stays committed");
}

/// In exclusive mode a commit may leave the header as it was, and here SQLite ignores an error that comes late.
#[test]
fn a_commit_in_exclusive_mode_is_not_acknowledged_if_one_database_fails() {
    let jube = Embedded::new();
    let sql = Connection::open(jube.folder.path().join("local.db")).unwrap();
    sql.run(&format!("attach '{}' as shop; pragma locking_mode = exclusive", jube.uri));
    sql.run("create table t(a); create table shop.u(a)");
    sql.run("begin; insert into t values ('kept'); insert into u values ('kept'); commit");
    sql.run("begin; insert into t values ('lost'); insert into u values ('lost')");
    overtake(&jube);
    assert_eq!(sql.refusal("commit"), ffi::SQLITE_IOERR_LOCK);
    assert_eq!(sql.run("select a from t"), "kept");
    assert_eq!(jube.open().run("select a from u"), "kept other");
}

#[test]
fn a_local_journal_never_depends_on_one_in_memory() {
    let jube = Embedded::new();
    let sql = jube.open();
    sql.run(&format!("attach 'file:{}/old.db?vfs=unix' as old", jube.folder.path().display()));
    sql.run("create table t(a); create table old.u(a); insert into u values (1)");
    sql.run("begin immediate; insert into t select * from u; commit");
    assert_eq!(sql.refusal("begin; delete from t; delete from u; commit"), ffi::SQLITE_IOERR_WRITE);
    assert_eq!(sql.run("select * from t, u"), "1|1");
    sql.run("pragma old.journal_mode = wal; begin; delete from t; delete from u; commit");
}
