//! Readers beside writers, and writers among themselves.

use std::thread;

use nix::sys::signal::Signal;
use rusqlite::ffi;

use crate::support::*;

#[test]
fn a_reader_sees_one_state_and_blocks_nobody() {
    let jube = Embedded::new();
    let (writer, reader) = (jube.open(), jube.open());
    writer.run(&fill(100));
    reader.busy_timeout(PATIENCE).unwrap();
    assert_eq!(reader.run("begin; select a from t limit 1"), "1");
    writer.run("update t set a = 2; delete from t where rowid > 10; vacuum; begin exclusive; delete from t");
    assert_eq!(reader.run("select sum(a) from t"), "100");
    assert_eq!(jube.open().run("select sum(a) from t"), "20");
    assert_eq!(reader.refusal("update t set a = a + 1"), ffi::SQLITE_BUSY_SNAPSHOT);
    writer.run("rollback; begin immediate; commit");
    assert_eq!(reader.run("rollback; update t set a = a + 1; select sum(a) from t"), "30");
}

#[test]
fn a_writer_that_gives_up_leaves_the_line() {
    let jube = Embedded::new();
    let (first, second) = (jube.open(), jube.open());
    first.run("create table t(a)");
    for timeout in [0, 20] {
        first.run("begin immediate");
        assert_eq!(
            second.refusal(&format!("pragma busy_timeout = {timeout}; insert into t values (1)")),
            ffi::SQLITE_BUSY
        );
        first.run("commit");
        assert_tidy(&jube.store, &first);
    }
}

#[test]
fn writers_have_their_turns_in_order_of_arrival() {
    let server = Server::start("");
    let (uri, client) = (uri_at(server.addr()), server.client());
    let first = open(&uri);
    first.busy_timeout(PATIENCE).unwrap();
    first.run("create table t(a); begin immediate");
    thread::scope(|scope| {
        for number in 1..=5 {
            let sql = open(&uri);
            sql.busy_timeout(PATIENCE).unwrap();
            if number == 3 {
                sql.busy_handler(Some(|_| {
                    thread::sleep(std::time::Duration::from_millis(1));
                    true
                }))
                .unwrap();
            }
            scope.spawn(move || sql.run(&format!("insert into t values ({number})")));
            eventually("the line to grow", || (count_keys(&client, "line/") == number).then_some(()));
        }
        first.run("insert into t values (0); commit; insert into t values (6)");
    });
    assert_eq!(first.run("select a from t"), "0 1 2 3 4 5 6");
    assert_tidy(&client, &first);
}

#[test]
fn no_update_is_lost_among_many_writers() {
    let jube = Embedded::new();
    jube.open().run(&fill(40));
    thread::scope(|scope| {
        for _ in 0..4 {
            let sql = jube.open();
            sql.busy_timeout(PATIENCE).unwrap();
            scope.spawn(move || {
                for row in 1..=40 {
                    sql.run(&format!("update t set a = a + 1 where rowid = {row}"));
                }
            });
        }
    });
    assert_eq!(jube.open().run("select min(a), max(a) from t"), "5|5");
}

#[test]
fn a_stalled_writer_is_fenced_out() {
    let server = Server::start("");
    let (sql, mut shell) = (open(&uri_at(server.addr())), Shell::open(&uri_at(server.addr())));
    sql.busy_timeout(PATIENCE).unwrap();
    assert_eq!(
        shell.ask("create table t(a); begin; insert into t values (1); select 'begun';").unwrap(),
        "begun"
    );
    shell.signal(Signal::SIGSTOP);
    sql.run("begin; insert into t values (2)");
    shell.signal(Signal::SIGCONT);
    assert_eq!(shell.ask("commit; select 'committed';"), None);
    assert_eq!(sql.run("commit; select a from t"), "2");
}

#[test]
fn a_turn_is_renewed_and_if_it_ran_out_unused_is_taken_again() {
    let jube = Embedded::new();
    let (sql, turn) = (jube.open(), format!("{SHOP}turn"));
    sql.run("create table t(a); begin; insert into t values (1)");
    let expiry = || jube.store.record(&turn).unwrap().unwrap().expires_at_ms;
    let first = expiry();
    eventually("a renewal", || (expiry() > first).then_some(()));
    jube.store.delete(&turn).unwrap();
    sql.run("commit; begin; insert into t values (2)");

    jube.store.delete(&turn).unwrap();
    jube.open().run("insert into t values (3)");
    assert_eq!(sql.refusal("commit"), ffi::SQLITE_IOERR_LOCK);
    assert_said("nothing was committed");
    assert_eq!(sql.run("insert into t values (4); select a from t"), "1 3 4");
}

/// Neither taking a turn nor giving it up waits for the disk.
#[test]
fn a_crash_that_brings_back_a_writers_earlier_turn_does_not_fence_it_out() {
    let jube = Embedded::new();
    let (sql, turn) = (jube.open(), format!("{SHOP}turn"));
    sql.run("create table t(a); begin immediate");
    let earlier = jube.store.get(&turn).unwrap().unwrap();
    sql.run("rollback; begin; insert into t values (1)");
    jube.store.set(&turn, earlier).unwrap();
    assert_eq!(sql.run("commit; select a from t"), "1");
}

#[test]
fn a_forked_child_leaves_its_parents_transaction_and_store_alone() {
    const PROGRAM: &str = "
import os, sqlite3, sys
loader = sqlite3.connect(':memory:')
loader.enable_load_extension(True)
loader.load_extension(sys.argv[1])
for uri in sys.argv[2:]:
    sql = sqlite3.connect(uri, uri=True)
    sql.executescript('create table t(a); begin; insert into t values (1)')
    if os.fork() == 0:
        try:
            sql.commit()
        except sqlite3.OperationalError:
            print('fork' in loader.execute('select jube_error()').fetchone()[0], flush=True)
        sql.close()
        os._exit(0)
    os.wait()
    try:
        sqlite3.connect(uri, uri=True, timeout=0).execute('begin immediate')
    except sqlite3.OperationalError as error:
        print(error)
    sql.commit()
    print(sql.execute('select a from t').fetchall(), flush=True)
";
    let (server, mut stopped) = (Server::start(""), Server::start(""));
    stopped.stop();
    let embedded = format!("file:shop?vfs=jube&store={}", stopped.path("data.jube").display());
    // Debian's own Python can load extensions, and the first on the path may not.
    let mut python = std::process::Command::new("/usr/bin/python3");
    python.args(["-c", PROGRAM]).arg(built("deps/libjube_sqlite.so")).args([uri_at(server.addr()), embedded]);
    let output = python.output().unwrap();
    let (said, complaints) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert_eq!(said, "True\ndatabase is locked\n[(1,)]\n".repeat(2), "{complaints}");
}
