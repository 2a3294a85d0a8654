//! A server that is full, gone or unwilling.

use rusqlite::ffi;

use crate::support::certificates::{TLS_CONFIG, issue};
use crate::support::proxy::{Mishap, Proxy};
use crate::support::*;

#[test]
fn a_full_store_refuses_the_transaction_and_keeps_nothing_of_it() {
    let server = Server::start("");
    let (sql, client) = (open(&uri_at(server.addr())), server.client());
    sql.run(&fill(10));
    let large = format!("begin; update t set a = 2; {}; commit", fill(14_000));
    assert_eq!(sql.refusal(&large), ffi::SQLITE_FULL);
    assert_said("is full");
    assert_eq!(sql.run("select sum(a) from t"), "10");
    assert_tidy(&client, &sql);
    client.grow(64 << 20).unwrap();
    assert_eq!(sql.run(&format!("{large}; select sum(a) from t")), "14020");
}

#[test]
fn the_message_is_in_sqlites_log() {
    let server = Server::start("");
    let mut shell = Shell::open(&uri_at(server.addr()));
    let line = shell.ask(&format!(".log stdout\n{};", fill(14_000))).unwrap();
    assert!(line.starts_with("(13) jube: ") && line.contains("is full"), "{line}");
}

#[test]
fn transactions_go_on_through_a_restart_unless_their_version_is_gone() {
    let mut server = Server::start("");
    let uri = uri_at(server.addr());
    open(&uri).run(&fill(100));
    let [writer, early, late] = [(); 3].map(|()| open(&uri));
    writer.run("begin; update t set a = 2 where rowid = 1");
    for reader in [&early, &late] {
        reader.run("begin; select a from t limit 1");
    }
    server.kill();
    server.restart();
    assert_eq!(early.run("select sum(a) from t"), "100");
    writer.run("update t set a = a + 1; commit");
    assert_eq!(late.refusal("select sum(a) from t"), ffi::SQLITE_IOERR_READ);
    assert_said("begin again");
    let _ = late.attempt("rollback");
    assert_eq!(late.run("select sum(a) from t"), "201");
}

#[test]
fn a_lost_server_is_an_io_error_until_it_is_back() {
    let mut server = Server::start("");
    let uri = uri_at(server.addr()) + "&timeout=1s";
    let (sql, idle) = (open(&uri), open(&uri));
    sql.run("create table t(a); begin; insert into t values (1)");
    server.kill();
    assert_eq!(sql.refusal("commit"), ffi::SQLITE_IOERR_WRITE);
    assert_eq!(idle.refusal("select * from t"), ffi::SQLITE_IOERR_RDLOCK);
    assert_eq!(code(try_open(&uri)), ffi::SQLITE_CANTOPEN);
    assert_said(server.addr());
    server.restart();
    assert_eq!(sql.run("insert into t values (2); select a from t"), "2");
}

#[test]
fn a_commit_whose_answer_is_lost_happens_once_or_is_settled_by_the_next_read() {
    let server = Server::start("");
    let proxy = Proxy::new(server.addr());
    let sql = open(&(uri_at(&proxy.addr) + "&timeout=1s"));
    sql.run("create table t(a); begin; insert into t values ('resent')");
    proxy.plan(Mishap::CutReply(0));
    sql.run("commit");
    assert!(proxy.struck());

    for (mishap, row) in [(Mishap::CutReply(0), "unanswered"), (Mishap::WithholdRequest, "late")] {
        sql.run(&format!("begin; insert into t values ('{row}')"));
        proxy.refuse(usize::MAX);
        proxy.plan(mishap);
        assert_eq!(sql.refusal("commit"), ffi::SQLITE_IOERR_FSYNC);
        assert_said("may or may not");
        proxy.refuse(0);
        assert_eq!(sql.run("select a from t"), "resent unanswered");
    }
    sql.run("begin immediate");
    proxy.deliver_withheld();
    assert_eq!(sql.run("commit; select a from t"), "resent unanswered");
    assert_tidy(&server.client(), &sql);
}

#[test]
fn tokens_and_tls_confine_a_connection() {
    let mut server = Server::prepare(&format!("{TLS_CONFIG}access_tokens_file = 'tokens.toml'"));
    issue(&server, "127.0.0.1");
    let grant =
        |role| format!("[{role}]\nsecret = 'the-secret-of-{role}'\nrole = '{role}'\nprefixes = ['{SHOP}']\n");
    server.write("tokens.toml", grant("read-write") + &grant("read-only"));
    server.restart();
    let uri = |role| {
        server.write("token", format!("the-secret-of-{role}\n"));
        let [ca, token] = ["ca.pem", "token"].map(|name| server.path(name).display().to_string());
        format!("{}&tls_ca={ca}&token_file={token}", uri_at(server.addr()))
    };
    let (writer, reader) = (open(&uri("read-write")), open(&uri("read-only")));
    writer.run(&format!("{}; delete from t where rowid > 5; vacuum", fill(1500)));
    assert_eq!(reader.run("select count(*) from t"), "5");
    assert_eq!(reader.refusal("delete from t"), ffi::SQLITE_READONLY);
    assert_eq!(code(try_open(&uri("nobody"))), ffi::SQLITE_AUTH);
    assert_eq!(code(try_open(&uri("read-write").replace("file:shop", "file:bank"))), ffi::SQLITE_AUTH);
    assert_said("has no prefix");

    writer.run("begin; delete from t");
    server.write("tokens.toml", grant("read-only"));
    assert!(server.reload());
    eventually("the token's end", || try_open(&uri("read-write")).err());
    assert!(writer.attempt("commit").is_err());
    assert_eq!(writer.refusal("select * from t"), ffi::SQLITE_AUTH);
    assert_eq!(reader.run("select count(*) from t"), "5");
}
