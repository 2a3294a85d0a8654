//! Limits on the process, a log that nobody reads, and addresses that cannot be had.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use jube::{Client, Txn};
use nix::sys::signal::Signal;

use super::operations::http;
use crate::support::raw::Raw;
use crate::support::server::{Server, eventually, signal_child};

/// The command that starts the server, under a limit as `prlimit` takes it.
fn limited(server: &Server, limit: &str) -> Command {
    let (plain, mut command) = (server.command(), Command::new("prlimit"));
    command.arg(limit).arg(plain.get_program()).args(plain.get_args()).current_dir(server.path(""));
    command
}

/// The exit code, and all that it said.
fn outcome(command: &mut Command) -> (Option<i32>, String) {
    let output = command.output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn large_txn() -> Txn {
    let mut txn = Txn::new();
    (0..6).for_each(|n| _ = txn.set(n.to_string(), vec![0; 1 << 20]));
    txn
}

#[test]
fn too_low_a_limit_on_memory_is_refused_with_a_memory_limit_that_works() {
    for limit in ["--as=180000000", "--data=150000000"] {
        let mut server = Server::prepare("size = '128MiB'");
        let (code, message) = outcome(&mut limited(&server, limit));
        assert!(
            code == Some(2) && message.contains("ulimit") && !server.path("data.jube").exists(),
            "{message}"
        );
        let mut command = limited(&server, limit);
        command.args(message.rsplit_once("pass ").unwrap().1.split_whitespace());
        server.launch(command);
        (0..8).for_each(|_| _ = server.client().run(&large_txn()).unwrap());
    }
}

#[test]
fn running_out_of_memory_ends_the_server_with_a_message() {
    let mut server = Server::start("size = '128MiB'");
    let client = server.client_with(|options| options.retry = false).unwrap();
    client.set("kept", 1).unwrap();
    assert!(
        Command::new("prlimit")
            .args(["--pid", &server.pid().to_string(), "--as=1:"])
            .status()
            .unwrap()
            .success()
    );
    assert!(client.run(&large_txn()).is_err());
    assert_eq!(server.wait().code(), Some(4));
    assert!(server.log().contains("out of memory"));
    server.restart();
    assert_eq!(server.client().add("kept", 0), Ok(1));
}

#[test]
fn a_log_that_nobody_reads_drops_lines_counts_them_and_holds_nothing_up() {
    let server = Server::prepare("log_level = 'debug'\nhttp_listen = '127.0.0.1:0'");
    let mut process = server.command().stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(process.stderr.take().unwrap()).lines().map(Result::unwrap);
    let mut after = |text| log.find_map(|line| Some(line.split_once(text)?.1.to_owned())).unwrap();
    let (monitor, address) = (after("http://"), after("listening on "));
    let dropped = || -> u64 {
        let page = http(&monitor, "GET /metrics").1;
        page.split_once("\njube_log_lines_dropped_total ").unwrap().1.lines().next().unwrap().parse().unwrap()
    };
    let overflow = |beyond| {
        eventually("a dropped line", || {
            // Each is refused, with a line in the log.
            (0..200).for_each(|_| _ = Raw::to(&address).send(&[0xFF; 4]).last_word());
            Some(dropped()).filter(|&count| count > beyond)
        })
    };
    overflow(0);
    let reported: u64 = after("dropped ").split_once(" lines").unwrap().0.parse().unwrap();
    assert!((1..=dropped()).contains(&reported));
    overflow(dropped());
    let client = Client::connect(&address).unwrap();
    client.grow(32 << 20).and_then(|()| client.set("k", 1)).unwrap();
    signal_child(process.id(), Signal::SIGTERM);
    assert!(process.wait().unwrap().success());
}

#[test]
fn both_wildcard_addresses_share_a_port_and_one_for_ipv6_alone_serves_both() {
    let Ok(probe) = TcpListener::bind("[::]:0") else { return };
    let port = probe.local_addr().unwrap().port();
    let is_dual = TcpStream::connect(("127.0.0.1", port)).is_ok();
    drop(probe);
    for (listen, serves_ipv4) in
        [(format!("'[::]:{port}', '0.0.0.0:{port}'"), true), (format!("'[::]:{port}'"), is_dual)]
    {
        let mut server = Server::prepare(&format!("insecure = true\nlisten = [{listen}]"));
        // Other machines can reach it, so it gets a secret that nobody knows.
        let mut command = server.command();
        command.env(
            "JUBE_ACCESS_TOKENS",
            format!("[a]\nrole = 'read-only'\nsecret = '{:032x}'", fastrand::u128(..)),
        );
        server.launch(command);
        assert_eq!(TcpStream::connect(("127.0.0.1", port)).is_ok(), serves_ipv4);
    }
}

#[test]
fn a_start_that_fails_late_leaves_no_new_file_and_keeps_an_old_one() {
    let mut server = Server::prepare("");
    server
        .configure(&format!("listen = ['unix:twice.sock', 'unix:{}']", server.path("twice.sock").display()));
    let absent = |server: &Server| ["data.jube", "twice.sock"].map(|name| !server.path(name).exists());
    assert_eq!((outcome(&mut server.command()).0, absent(&server)), (Some(4), [true; 2]));
    server.configure("workers = 64");
    for files in [8, 9, 10, 11, 12, 14, 20, 100] {
        let (code, message) = outcome(&mut limited(&server, &format!("--nofile={files}")));
        assert_eq!((code, absent(&server)), (Some(4), [true; 2]), "{message}");
    }
    server.restart();
    server.stop();
    assert_eq!((outcome(&mut limited(&server, "--nofile=100")).0, absent(&server)), (Some(4), [false, true]));
}

#[test]
fn a_check_judges_the_settings_and_starts_nothing() {
    for (config, code, expected) in [
        ("listen = ['127.0.0.1:0', 'unix:jube.sock']", 0, "settings are valid"),
        ("workrs = 1", 2, "did you mean workers?"),
        ("listen = '0.0.0.0:0'", 2, "no access tokens or TLS"),
        ("wal_percent = 50\nreserved_percent = 50", 2, ""),
        ("file = 'absent/data.jube'", 4, "absent/data.jube"),
        ("listen = 'unix:absent/jube.sock'", 4, "cannot listen on"),
        ("listen = ['127.0.0.1:7', '127.0.0.1:7']", 4, "given twice"),
    ] {
        let server = Server::prepare(config);
        let (found, message) = outcome(server.command().arg("--check"));
        assert!(found == Some(code) && message.contains(expected), "{config}: {found:?}: {message}");
        assert_eq!(server.path("").read_dir().unwrap().count(), 1);
    }
    let running = Server::start("");
    assert_eq!(outcome(running.command().arg("--check")).0, Some(0));
}
