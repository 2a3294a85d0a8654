//! Frames, pipelines, bad input and views.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;
use std::{fs, thread};

use jube::{ErrorKind, Txn, Value};

use crate::support::certificates::{TLS_CONFIG, issue};
use crate::support::raw::wire::{Body, ErrorCode};
use crate::support::raw::{Raw, add, bare, framed, get};
use crate::support::server::{Server, eventually};

#[test]
fn bad_input_gets_its_error_and_the_connection_goes_on() {
    let server = Server::start("");
    let mut raw = Raw::connect(&server);
    let good = add(1, "n", 0);
    for (frame, expected) in [
        (framed(b""), (0, ErrorCode::BadFrame)),
        (framed(b"\xff\xff\xff\xffJUBE"), (0, ErrorCode::BadFrame)),
        (framed(&good[4..good.len() / 2]), (0, ErrorCode::BadFrame)),
        (bare(2, Body(250)), (2, ErrorCode::Unsupported)),
        (bare(3, Body::TxnResponse), (3, ErrorCode::BadRequest)),
        (bare(4, Body::CloseViewRequest), (4, ErrorCode::NoSuchSnapshot)),
        (add(5, "n", 9), (5, ErrorCode::UnknownId)),
        (add(6, b"\xff", 0), (6, ErrorCode::InvalidKey)),
    ] {
        assert_eq!(raw.send(&frame).receive().error(), expected);
    }
    assert_eq!(raw.send(&good).receive().sum(), (1, 1));
}

#[test]
fn a_frame_over_the_limit_is_refused_after_the_replies_before_it() {
    let server = Server::start("max_frame_size = '64KiB'");
    let mut raw = Raw::connect(&server);
    raw.send(&[add(1, "n", 0), framed(&vec![0; 8 << 20])].concat());
    assert_eq!(raw.receive().sum(), (1, 1));
    assert_eq!(raw.last_word(), (0, ErrorCode::TooLarge));
}

#[test]
fn a_reply_over_the_limit_is_refused_before_its_transaction_commits() {
    let server = Server::start("max_frame_size = '1MiB'");
    let client = server.client();
    client.set("large", vec![7; 600 << 10]).unwrap();
    let error = client.run(Txn::new().add("n", 1).get("large").get("large")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge);
    let reply = client.run(Txn::new().add("n", 1).get("large")).unwrap();
    assert_eq!((reply.sum(0), reply.value(1).unwrap().as_bytes().unwrap().len()), (1, 600 << 10));
}

#[test]
fn a_pipeline_keeps_its_order_across_slow_requests_and_is_answered_after_the_client_has_finished() {
    let server = Server::start("");
    let mut raw = Raw::connect(&server);
    let is_checkpoint = |id| id % 500 == 0;
    let request = |id| if is_checkpoint(id) { bare(id, Body::CheckpointRequest) } else { add(id, "n", 0) };
    raw.send(&(1..=2000).flat_map(request).collect::<Vec<_>>()).0.shutdown(Shutdown::Write).unwrap();
    for id in 1..=2000 {
        match raw.receive() {
            reply if is_checkpoint(id) => assert_eq!(reply.kind(), (id, Body::DoneResponse)),
            reply => assert_eq!(reply.sum(), (id, (id - id / 500) as i64)),
        }
    }
    assert!(raw.next().is_none());
    let groups = server.client().info().unwrap().groups;
    assert!(groups < 200, "a pipeline's commits share syncs, yet there were {groups}");
}

#[test]
fn frames_may_arrive_cut_anywhere() {
    let server = Server::start("");
    let mut raw = Raw::connect(&server);
    let (first, second) = (get(1, "k"), get(2, "k"));
    for cut in 0..second.len() {
        assert_eq!(raw.send(&[&first, &second[..cut]].concat()).receive().result().0, 1);
        assert_eq!(raw.send(&second[cut..]).receive().result().0, 2);
    }
}

#[test]
fn a_request_for_a_view_gets_the_count_unless_it_says_otherwise() {
    let server = Server::start("");
    let client = server.client();
    client.set("merged", 1).unwrap();
    client.checkpoint().unwrap();
    client.set("pending", 1).unwrap();
    let reply = Raw::connect(&server).send(&bare(1, Body::OpenViewRequest)).receive();
    let view = reply.message().body_as_open_view_response().unwrap();
    assert_eq!((view.keys(), view.uncounted(), client.info().unwrap().checkpoints), (2, false, 1));
}

#[test]
fn a_view_stays_as_it_was_and_a_connection_holds_only_so_many() {
    let server = Server::start("");
    let client = server.client();
    client.set("k", 1).unwrap();
    let view = client.snapshot().unwrap();
    client.set("k", 2).unwrap();
    client.checkpoint().unwrap();
    assert_eq!((view.get("k").unwrap(), view.key_count()), (Some(Value::Int(1)), 1));

    let mut raw = Raw::connect(&server);
    for id in 1..=64 {
        assert_eq!(raw.send(&bare(id, Body::OpenViewRequest)).receive().kind(), (id, Body::OpenViewResponse));
    }
    assert_eq!(raw.send(&bare(65, Body::OpenViewRequest)).receive().error(), (65, ErrorCode::TooLarge));
    let open = client.info().unwrap().connections;
    drop(raw);
    eventually("the connection's end", || (client.info().unwrap().connections < open).then_some(()));
}

#[test]
fn a_browser_or_a_redis_client_is_told_what_it_has_reached() {
    for config in ["", "max_frame_size = '1GiB'\nmemory_limit = '8GiB'", TLS_CONFIG] {
        let mut server = Server::prepare(config);
        issue(&server, "127.0.0.1");
        server.restart();
        for (request, start) in [
            ("GET / HTTP/1.1\r\nHost: jube\r\n\r\n", "HTTP/1.1 400 "),
            ("*1\r\n$4\r\nPING\r\n", "-ERR not Redis"),
            ("PING\r\n", "-ERR not Redis"),
        ] {
            let (mut socket, mut answer) = (TcpStream::connect(server.addr()).unwrap(), String::new());
            socket.write_all(request.as_bytes()).unwrap();
            socket.read_to_string(&mut answer).unwrap();
            assert!(answer.starts_with(start) && answer.contains("belongs to Jube"), "{answer}");
        }
    }
}

#[test]
fn workers_sleep_while_their_connections_are_idle() {
    let server = Server::start("");
    let client = server.client();
    client.set("k", 1).unwrap();
    let wakings = || -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
        let reports =
            threads.map(|thread| fs::read_to_string(thread.unwrap().path().join("status")).unwrap());
        let workers = reports.filter(|report| report.contains("jube-worker"));
        workers.map(|report| report.split_once("voluntary_ctxt_switches").unwrap().1.to_owned()).collect()
    };
    eventually("a spell without a waking", || {
        let before = wakings();
        thread::sleep(Duration::from_millis(600));
        (before.len() == 2 && wakings() == before).then_some(())
    });
}
