//! A database in a cluster whose leader changes.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use rusqlite::ffi;

use crate::support::cluster::Cluster;
use crate::support::*;

#[test]
fn writers_ride_out_a_kill_and_a_transfer() {
    let mut cluster = Cluster::start(3, "");
    let uri = uri_at(&cluster.addrs());
    let sql = open(&uri);
    sql.run("create table t(n); create table total(n); insert into total values (0)");
    let (committed, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
    let write = || {
        let sql = open(&uri);
        sql.busy_timeout(PATIENCE).unwrap();
        while !is_over.load(SeqCst) {
            match sql.attempt(
                "begin immediate; update total set n = n + 1; insert into t select n from total; commit",
            ) {
                Ok(_) => _ = committed.fetch_add(1, SeqCst),
                // A failover may forget a turn, as a crash may, and the other writer may then take it.
                refused => assert_eq!(code(refused), ffi::SQLITE_IOERR_LOCK, "{}", last_error()),
            }
        }
    };
    thread::scope(|scope| {
        let writers = [(); 2].map(|()| scope.spawn(write));
        let await_progress = || {
            let goal = committed.load(SeqCst) + 20;
            let has_failed = || writers.iter().any(|writer| writer.is_finished());
            eventually("commits", || (committed.load(SeqCst) >= goal || has_failed()).then_some(()));
        };
        await_progress();
        cluster[0].kill();
        await_progress();
        cluster[0].restart();
        cluster.hand_lead_to(0);
        await_progress();
        is_over.store(true, SeqCst);
    });
    let count = committed.into_inner();
    assert_eq!(
        sql.run("select count(distinct n), count(*), max(n) from t"),
        format!("{count}|{count}|{count}")
    );
    assert_tidy(&cluster.client(), &sql);
    cluster.assert_files_agree();
}
