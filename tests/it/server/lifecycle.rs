//! Starting, refusing to start, stopping and being killed.

use std::sync::atomic::{AtomicI64, Ordering};
use std::{fs, thread};

use jube::{Client, ErrorKind, KeyRange, Txn, Value};
use nix::sys::signal::Signal;

use crate::support::raw::wire::ErrorCode;
use crate::support::raw::{Raw, add};
use crate::support::server::{Server, eventually};

/// Runs a `jubed` that must refuse to start, and gives its exit code and its message.
fn refusal(server: &Server, flags: &[&str]) -> (i32, String) {
    let output = server.command().args(flags).output().unwrap();
    assert!(output.stdout.is_empty());
    (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_mistake_in_the_settings_is_wrong_usage_and_creates_nothing() {
    for (config, flags, expected) in [
        ("\nworkrs = 1", &[][..], "config.toml, line 2: unknown setting \"workrs\"; did you mean workers?"),
        ("tls_cert = 'absent.pem'", &[], "tls_cert and tls_key go together"),
        ("access_tokens_file = 'absent.toml'", &[], "cannot read absent.toml"),
        ("", &["--size", "lots"], "is not a size"),
        ("", &["--size", "1MiB"], "16 MiB"),
        ("", &["--memory-limit", "1MiB"], "8 MiB"),
    ] {
        let server = Server::prepare(config);
        let (code, message) = refusal(&server, flags);
        assert!(code == 2 && message.contains(expected), "{code}: {message}");
        assert!(!server.path("data.jube").exists());
    }
}

#[test]
fn a_foreign_file_a_file_in_use_and_a_port_in_use_are_refused() {
    let server = Server::start("");
    let foreign = b"not a store\n".repeat(10_000);
    server.write("foreign", &foreign);
    assert_eq!(refusal(&server, &["foreign", "--listen", "127.0.0.1:0"]).0, 3);
    assert!(fs::read(server.path("foreign")).unwrap() == foreign);

    let (code, message) = refusal(&server, &["--listen", "127.0.0.1:0"]);
    assert!(code == 4 && message.contains("another process"), "{code}: {message}");
    let (code, message) = refusal(&server, &["other.jube"]);
    assert!(
        code == 4 && message.contains(&format!("cannot listen on {}", server.addr())),
        "{code}: {message}"
    );
    assert!(!server.path("other.jube").exists());
}

#[test]
fn a_stop_answers_all_that_it_ran_and_the_port_is_free_at_once() {
    let mut server = Server::start("");
    let mut count = 0;
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let (mut raw, mut idle) = (Raw::connect(&server), Raw::connect(&server));
        assert_eq!(idle.send(&add(1, "n", 0)).receive().sum(), (1, count + 1));
        raw.send(&add(1, "n", 0).repeat(300));
        server.signal(signal);
        for sum in count + 2..count + 302 {
            assert_eq!(raw.receive().sum(), (1, sum));
        }
        count += 301;
        assert_eq!([raw.last_word(), idle.last_word()], [(0, ErrorCode::Busy); 2]);
        assert!(server.wait().success());
        server.restart();
    }
    let client = server.client();
    assert_eq!(client.get("n"), Ok(Some(Value::Int(count))));
}

#[test]
fn a_unix_socket_is_served_taken_over_after_a_kill_and_removed_at_a_stop() {
    let mut server = Server::start("listen = ['127.0.0.1:0', 'unix:jube.sock']");
    let add = |server: &Server| {
        Client::connect(&format!("unix:{}", server.path("jube.sock").display()))?.add("n", 1)
    };
    assert_eq!(add(&server), Ok(1));
    assert_eq!(refusal(&server, &["other.jube"]).0, 4, "a live socket is not taken over");
    assert_eq!(refusal(&server, &["other.jube", "--listen", "unix:config.toml"]).0, 4, "nor is a file");
    server.kill();
    server.restart();
    assert_eq!((add(&server), server.client().add("n", 1)), (Ok(2), Ok(3)));
    server.stop();
    assert!(!server.path("jube.sock").exists());
}

const ACCOUNTS: u64 = 10;

/// Moves money until the server is gone, and counts each transfer in the same transaction.
fn transfer_until_cut_off(client: &Client, teller: usize, acknowledged: &AtomicI64) {
    for step in 0.. {
        let draw = xxhash_rust::xxh64::xxh64(&u64::to_le_bytes(step), teller as u64);
        let [from, to] = [draw, draw >> 16].map(|draw| format!("account/{}", draw % ACCOUNTS));
        let amount = (draw >> 32) as i64 % 60;
        let mut txn = Txn::new();
        txn.add(format!("transfers/{teller}"), 1)
            .assert_int(&from, amount..)
            .add(&from, -amount)
            .add(&to, amount);
        // Enough to wrap the ring, so that kills also fall within checkpoints.
        txn.set(format!("receipt/{teller}/{}", step % 20), vec![0; 8000]);
        match client.run(&txn) {
            Ok(reply) => acknowledged.store(reply.sum(0), Ordering::SeqCst),
            Err(error) if error.kind() == ErrorKind::AssertFailed => {}
            Err(error) => {
                return assert!(
                    matches!(error.kind(), ErrorKind::OutcomeUnknown | ErrorKind::Unreachable),
                    "{error}"
                );
            }
        }
    }
}

#[test]
fn a_kill_under_concurrent_transfers_keeps_the_total_and_every_acknowledged_commit() {
    let mut server = Server::start("");
    (0..ACCOUNTS).for_each(|account| _ = server.client().set(format!("account/{account}"), 100).unwrap());
    let acknowledged: [AtomicI64; 8] = Default::default();
    let total = || acknowledged.iter().map(|count| count.load(Ordering::SeqCst)).sum::<i64>();
    for round in 1..=6 {
        let goal = total() + 70 * round;
        thread::scope(|scope| {
            for (teller, count) in acknowledged.iter().enumerate() {
                let client = server.client_with(|options| options.retry = false).unwrap();
                scope.spawn(move || transfer_until_cut_off(&client, teller, count));
            }
            eventually("transfers", || (total() >= goal).then_some(()));
            server.kill();
        });
        server.restart();

        let client = server.client();
        let balances =
            client.scan(KeyRange::prefix("account/")).map(|row| row.unwrap().1.value.as_int().unwrap());
        assert_eq!(balances.inspect(|&balance| assert!(balance >= 0)).sum::<i64>(), 100 * ACCOUNTS as i64);
        for (teller, count) in acknowledged.iter().enumerate() {
            let found = client.add(format!("transfers/{teller}"), 0).unwrap();
            let unanswered = found - count.swap(found, Ordering::SeqCst);
            assert!(
                matches!(unanswered, 0 | 1),
                "teller {teller} has {unanswered} transfers more than it knew"
            );
        }
    }
}
