//! Commits that take many transactions of Jube's.

use std::thread;

use jube::{Client, ClientOptions};

use crate::support::proxy::{Mishap, Proxy};
use crate::support::*;

const SMALL_FRAMES: &str = "max_frame_size = '64KiB'";

#[test]
fn a_commit_that_is_cut_off_anywhere_is_whole_or_absent_and_then_tidied() {
    let server = Server::start(SMALL_FRAMES);
    let (proxy, client, mut options) = (Proxy::new(server.addr()), server.client(), ClientOptions::default());
    options.retry = false;
    let (sql, other) =
        (open(&uri_in(&Client::connect_with(&proxy.addr, &options).unwrap())), open(&uri_in(&client)));
    let mut left_behind = Vec::new();
    for cut in (0..600_000).step_by(30_000) {
        other.run(&format!("drop table if exists t; vacuum; {}", fill(200)));
        sql.run(&format!("begin; update t set a = 2; {}", fill(100)));
        proxy.plan(Mishap::CutRequest(cut));
        let is_committed = sql.attempt("commit").is_ok();
        proxy.struck();
        sql.run("select 1 from t limit 1");
        if count_keys(&client, "draft/") > 0 {
            left_behind.push(is_committed);
        }
        let sum = if is_committed { "500 ok" } else { "200 ok" };
        assert_eq!(
            open(&uri_in(&client)).run("select sum(a) from t; pragma integrity_check"),
            sum,
            "at {cut}"
        );
        other.run("update t set b = '' where rowid = 1");
        assert_eq!(
            open(&uri_in(&client)).run("select sum(a) from t; pragma integrity_check"),
            sum,
            "at {cut}"
        );
        assert_tidy(&client, &other);
    }
    assert!(left_behind.contains(&false) && left_behind.contains(&true), "{left_behind:?}");
}

/// The rollback leaves the head and the turn as they are, and takes away only some of what was staged.
#[test]
fn a_rollback_between_two_stages_leaves_no_hole() {
    let server = Server::start(SMALL_FRAMES);
    let (mut sql, client) = (open(&uri_at(server.addr())), server.client());
    sql.run(&fill(1500));
    eventually("a rollback at such a moment", || {
        let before = sql.run("select min(a) from t");
        let head = client.get(format!("{SHOP}head")).unwrap();
        let is_hit = thread::scope(|scope| {
            let sql = &mut sql;
            let writer = scope.spawn(move || sql.run("update t set a = a + 1"));
            while count_keys(&client, "draft") == 0 && !writer.is_finished() {}
            client.create_snapshot("staging").unwrap();
            let snapshot = client.open_snapshot("staging").unwrap();
            let is_hit = snapshot.get(format!("{SHOP}head")).unwrap() == head;
            drop(snapshot);
            client.rollback("staging").and_then(|_| client.drop_snapshot("staging")).unwrap();
            is_hit
        });
        let after = open(&uri_at(server.addr()))
            .run("select count(distinct a), min(a) from t; pragma integrity_check");
        assert!(after.starts_with("1|") && after.ends_with(" ok"), "{after}");
        client.delete(format!("{SHOP}turn")).unwrap();
        (is_hit && after != format!("1|{before} ok")).then_some(())
    });
}

#[test]
#[ignore = "writes about a gigabyte"]
fn a_transaction_of_150_megabytes_commits() {
    let server = Server::start("size = '1GiB'");
    let (sql, client) = (open(&uri_at(server.addr())), server.client());
    sql.run(&format!(
        "begin; {}; commit; update t set a = 2; begin; delete from t; rollback; vacuum",
        fill(150_000)
    ));
    let other = open(&uri_at(server.addr()));
    assert_eq!(other.run("select sum(a), sum(length(b)) from t"), "300000|150000000");
    assert_tidy(&client, &other);
}
