//! Requests that are read in batches, or that leave their worker for another thread, are answered like any other.

use std::fs::{self, File};
use std::thread;
use std::time::Duration;

use jube::{Client, Durability, ErrorKind, KeyRange, SetOptions, Txn};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::support::raw::wire::ErrorCode;
use crate::support::raw::{Frame, Raw, add, get};
use crate::support::server::{Server, eventually};

const KEYS: i64 = 100_000;

fn key(number: i64) -> String {
    format!("bulk/{number:06}")
}

/// One worker, and keys that hold their numbers.
fn loaded() -> Server {
    let server = Server::start("workers = 1\nsize = '64MiB'");
    let client = server.client();
    for first in (0..KEYS).step_by(10_000) {
        let mut txn = Txn::new();
        (first..first + 10_000).for_each(|number| _ = txn.set(key(number), number));
        client.run(&txn).unwrap();
    }
    server
}

fn number(frame: &Frame) -> (u64, Option<i64>) {
    let (id, result) = frame.result();
    (id, result.record().map(|record| record.value_as_int_value().unwrap().value()))
}

fn background_threads(server: &Server) -> usize {
    let is_background = |task: &fs::DirEntry| {
        fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name.starts_with("jube-background"))
    };
    fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap().flatten().filter(is_background).count()
}

#[test]
fn a_pipeline_of_gets_keeps_its_order_around_whatever_a_batch_cannot_read() {
    let server = Server::start("");
    let client = server.client();
    client.run(Txn::new().set("stored", 1).set("deleted", 2).set("large", vec![7; 50_000])).unwrap();
    client.checkpoint().unwrap();
    client.run(Txn::new().set("pending", 3).del("deleted").durability(Durability::Buffered)).unwrap();
    client.set_with("expired", 4, SetOptions::new().ttl(Duration::from_millis(1))).unwrap();
    thread::sleep(Duration::from_millis(5));

    let mut raw = Raw::connect(&server);
    for odd_one in ["expired", "large", ""] {
        let keys = ["stored", "deleted", odd_one, "pending", "absent"];
        let mut frames: Vec<_> = keys.iter().zip(1..).map(|(key, id)| get(id, key)).collect();
        frames.extend([add(6, "count", 0), get(7, "count")]);
        raw.send(&frames.concat());
        assert_eq!([number(&raw.receive()), number(&raw.receive())], [(1, Some(1)), (2, None)]);
        let odd = raw.receive();
        match odd_one {
            "expired" => assert_eq!(number(&odd), (3, None)),
            "large" => assert_eq!(
                odd.result().1.record().unwrap().value_as_bytes_value().unwrap().data().len(),
                50_000
            ),
            _ => assert_eq!(odd.error(), (3, ErrorCode::InvalidKey)),
        }
        assert_eq!([number(&raw.receive()), number(&raw.receive())], [(4, Some(3)), (5, None)]);
        let (_, sum) = raw.receive().sum();
        assert_eq!(number(&raw.receive()), (7, Some(sum)));
    }
}

#[test]
fn keys_on_a_cold_disk_are_read_and_changed_in_order() {
    let mut server = loaded();
    server.stop();
    server.restart();
    let file = File::open(server.path("data.jube")).unwrap();
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();

    let numbers = |connection: i64| (connection..KEYS).step_by(997);
    let mut raws: Vec<_> = (0..8).map(|_| Raw::connect(&server)).collect();
    for (raw, connection) in raws.iter_mut().zip((0..).step_by(120)) {
        let frame = |number: i64| {
            if number % 9 == 0 {
                add(number as u64, key(number), 0)
            } else {
                get(number as u64, &key(number))
            }
        };
        raw.send(&numbers(connection).flat_map(frame).collect::<Vec<_>>());
    }
    for (raw, connection) in raws.iter_mut().zip((0..).step_by(120)) {
        for wanted in numbers(connection) {
            match wanted % 9 {
                0 => assert_eq!(raw.receive().sum(), (wanted as u64, wanted + 1)),
                _ => assert_eq!(number(&raw.receive()), (wanted as u64, Some(wanted))),
            }
        }
    }
}

#[test]
fn long_ranges_run_aside_and_stay_serializable_with_the_writes_that_they_meet() {
    let server = loaded();
    let (client, at_first) = (server.client(), background_threads(&server));
    let all = || KeyRange::prefix("bulk/");
    let revision = client.set("other", 1).unwrap();
    let assert_all =
        |client: &Client, count: i64| client.run(Txn::new().assert_range(all(), count as u64, revision));
    eventually("a second thread for slow transactions", || {
        thread::scope(|scope| {
            scope.spawn(|| assert_all(&server.client(), KEYS).unwrap());
            assert_eq!(assert_all(&client, KEYS + 1).unwrap_err().kind(), ErrorKind::AssertFailed);
        });
        (background_threads(&server) > at_first).then_some(())
    });

    let deleted = thread::scope(|scope| {
        for writer in 0..4 {
            let client = server.client();
            scope.spawn(move || {
                (0..50).for_each(|step| _ = client.set(format!("bulk/{writer}/{step}"), 1).unwrap())
            });
        }
        client.del_range(all()).unwrap()
    });
    assert_eq!(deleted + client.del_range(all()).unwrap(), KEYS as u64 + 200);
}

#[test]
fn a_slow_transaction_can_wait() {
    let server = loaded();
    let client = server.client();
    let mut txn = Txn::new();
    txn.del_range(KeyRange::prefix("bulk/")).assert_exists("go").wait(Duration::from_secs(60));
    let reply = thread::scope(|scope| {
        let waiter = scope.spawn(|| server.client().run(&txn).unwrap());
        eventually("the wait", || (client.info().unwrap().waiting_transactions == 1).then_some(()));
        client.set("go", 1).unwrap();
        waiter.join().unwrap()
    });
    assert_eq!((reply.count(0), client.get(key(0)).unwrap()), (KEYS as u64, None));
}
