//! `/metrics`, `/health` and reloading.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use jube::{ErrorKind, Txn};

use crate::support::raw::wire::ErrorCode;
use crate::support::raw::{Raw, add, framed};
use crate::support::server::{Server, eventually};

fn monitored() -> (Server, String) {
    let mut server = Server::start("http_listen = '127.0.0.1:0'");
    let address = server.await_log("http://");
    (server, address)
}

/// Gives the status and the body.
pub fn http(address: &str, request_line: &str) -> (u16, String) {
    let (mut socket, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    socket.write_all(format!("{request_line} HTTP/1.1\r\nHost: jube\r\n\r\n").as_bytes()).unwrap();
    socket.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

#[test]
fn the_queues_that_the_config_names_are_metrics() {
    let queues = r#"['mail', 'mail', { name = "a\"b\n\\", prefix = 'shop/' }]"#;
    let mut server = Server::start(&format!("http_listen = '127.0.0.1:0'\nmetrics_queues = {queues}"));
    let (address, db) = (server.await_log("http://"), server.client());
    db.run(Txn::new().enqueue("mail", 1).enqueue("mail", 2).enqueue("unnamed", 3)).unwrap();
    let (_, page) = http(&address, "GET /metrics");
    let depths = page.lines().filter_map(|line| line.strip_prefix("jube_queue_jobs")?.rsplit_once(' '));
    let ready: Vec<_> = depths
        .filter(|(labels, _)| labels.contains("ready"))
        .map(|(labels, jobs)| (labels, jobs.parse().unwrap()))
        .collect();
    let expected = [
        (r#"{prefix="_jube/",queue="mail",state="ready"}"#, 2.0),
        (r#"{prefix="shop/",queue="a\"b\n\\",state="ready"}"#, 0.0),
    ];
    assert_eq!(ready, expected);
}

#[test]
fn metrics_follow_what_happens() {
    let (server, address) = monitored();
    let (client, _stalled) = (server.client(), TcpStream::connect(&address).unwrap());
    client.set("a", 1).and_then(|_| client.set("b", 1)).and_then(|_| client.checkpoint()).unwrap();
    client.run(Txn::new().assert_absent("a")).unwrap_err();

    let (status, page) = http(&address, "GET /metrics?from=test");
    assert_eq!(status, 200);
    let value = |name: &str| -> f64 {
        let found = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        found.unwrap_or_else(|| panic!("no {name} in:\n{page}")).parse().unwrap()
    };
    for (name, expected) in [
        ("jube_commit_duration_seconds_count", 2.0),
        ("jube_group_transactions_sum", 2.0),
        ("jube_errors_total{code=\"AssertFailed\"}", 1.0),
        ("jube_keys", 2.0),
        ("jube_connections", 1.0),
        ("jube_region_size_bytes{region=\"wal\"}", f64::from(2 << 20)),
    ] {
        assert_eq!(value(name), expected, "{name}");
    }
    assert!(value("jube_sync_duration_seconds_sum") > 0.0 && value("jube_checkpoints_total") >= 1.0);
    assert_eq!(["GET /", "POST /metrics", "? ? ?"].map(|request| http(&address, request).0), [404, 405, 400]);
}

#[test]
fn once_a_write_fails_no_reply_claims_success_and_health_fails() {
    let (mut server, address) = monitored();
    assert_eq!(http(&address, "GET /health"), (200, "ok\n".into()));
    let mut raw = Raw::connect(&server);
    assert_eq!(raw.send(&add(1, "n", 0)).receive().sum(), (1, 1));

    // The log lies beyond this limit on the server's own file size, so writing to it now fails.
    let limit = ["--pid", &server.pid().to_string(), "--fsize=8192:"];
    assert!(Command::new("prlimit").args(limit).status().unwrap().success());
    raw.send(&[add(2, "n", 0), framed(b""), add(3, "n", 0)].concat());
    assert_eq!(
        [raw.receive().error(), raw.receive().error()],
        [(2, ErrorCode::Io), (0, ErrorCode::BadFrame)]
    );
    assert!(matches!(raw.receive().error(), (3, ErrorCode::Io | ErrorCode::ReadOnly)));
    assert_eq!(server.client().add("n", 1).unwrap_err().kind(), ErrorKind::ReadOnly);
    assert_eq!(http(&address, "GET /health").0, 503);

    server.signal(nix::sys::signal::SIGTERM);
    assert_eq!(server.wait().code(), Some(4));
    server.restart();
    assert_eq!(server.client().add("n", 1), Ok(2));
}

#[test]
fn a_reload_changes_the_log_level_and_limits_and_a_bad_file_changes_nothing() {
    let mut server = Server::start("");
    let mut first = Raw::connect(&server);
    server.configure("max_connections = 1\nlog_level = 'loud'");
    assert!(!server.reload() && server.log().contains("line 2: log_level"));
    assert_eq!(Raw::connect(&server).send(&add(1, "n", 0)).receive().sum(), (1, 1));

    server.configure("max_connections = 1\nlog_level = 'debug'\nmemory_limit = '1GiB'");
    assert!(server.reload() && server.log().contains("at the next start"));
    assert_eq!(Raw::connect(&server).last_word(), (0, ErrorCode::Busy));
    assert_eq!(first.send(&u32::MAX.to_le_bytes()).last_word(), (0, ErrorCode::TooLarge));
    eventually("a debug line", || server.log().contains("DEBUG").then_some(()));
}

#[test]
fn info_counts_open_views_and_gives_the_age_of_the_oldest() {
    let server = Server::start("");
    let client = server.client();
    let views = || client.info().map(|info| (info.open_views, info.oldest_view_ms)).unwrap();
    let older = client.snapshot().unwrap();
    let age = eventually("the view to age", || Some(views().1).filter(|&age| age >= 50));
    let newer = client.snapshot().unwrap();
    assert!(matches!(views(), (2, oldest) if oldest >= age));
    drop((older, newer));
    eventually("the views to close", || (views() == (0, 0)).then_some(()));
}
