//! Reaching a server, failing to, and keeping its connections busy.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;

use jube::{Client, ClientOptions, Durability, ErrorKind, Txn, Value, ValueRef};

use super::{kind, wait_until};
use crate::support::certificates::{TLS_CONFIG, issue};
use crate::support::proxy::Proxy;
use crate::support::server::Server;

/// Sends and receives far more than sockets buffer, and more than a server leaves unread.
fn pipeline_heavily(client: &Client) {
    let value = |index: usize| vec![index as u8; if index.is_multiple_of(4) { 100_000 } else { 10 }];
    let mut txns = vec![Txn::new(); 700];
    for (index, txn) in txns.iter_mut().enumerate() {
        txn.add("turn", 1).set("k", value(index)).get("k").del("k").durability(Durability::Buffered);
    }
    for (index, result) in client.pipeline(&txns).unwrap().into_iter().enumerate() {
        let reply = result.unwrap();
        assert_eq!(reply.sum(0), index as i64 + 1);
        assert!(reply.value(2) == Some(ValueRef::Bytes(&value(index))));
    }
    assert_eq!(client.get("turn"), Ok(Some(Value::Int(700))));
}

#[test]
fn a_heavy_pipeline_gets_through_a_unix_socket() {
    let mut server = Server::prepare("");
    server.configure(&format!("listen = 'unix:{}'", server.path("socket").display()));
    server.restart();
    pipeline_heavily(&server.client());
}

#[test]
fn each_transaction_of_a_pipeline_fails_by_itself() {
    let server = Server::start("max_frame_size = '1MiB'");
    let client = server.client();
    let mut txns = vec![Txn::new().add("n", 1).clone(); 5];
    txns[1].assert_absent("n");
    txns[3].set("large", vec![0; 1 << 20]);
    let results = client.pipeline(&txns).unwrap().into_iter();
    let sums: Vec<_> =
        results.map(|result| result.map(|reply| reply.sum(0)).map_err(|why| why.kind())).collect();
    assert_eq!(sums, [Ok(1), Err(ErrorKind::AssertFailed), Ok(2), Err(ErrorKind::TooLarge), Ok(3)]);
    txns[4].token("", 1);
    assert_eq!((kind(client.pipeline(&txns)), client.add("n", 0)), (Some(ErrorKind::BadRequest), Ok(3)));
    assert!(client.pipeline(&[]).unwrap().is_empty());
}

#[test]
fn tls_needs_the_right_authority_and_the_right_name() {
    let (mut server, stranger) = (Server::prepare(TLS_CONFIG), Server::prepare(""));
    issue(&server, "127.0.0.1");
    issue(&stranger, "127.0.0.1");
    server.restart();
    let trusting = |path| server.client_with(|options| options.tls_ca = Some(path));
    let refusal = |path| trusting(path).unwrap_err().to_string();

    pipeline_heavily(&trusting(server.path("ca.pem")).unwrap());
    assert!(refusal(stranger.path("ca.pem")).contains("certificate"));
    assert!(refusal(server.path("key.pem")).contains("not a PEM file of certificates"));
    assert!(refusal(server.path("absent.pem")).contains("absent.pem"));
    assert!(
        server.client_with(|options| options.tls = true).unwrap_err().to_string().contains("certificate")
    );
    assert!(server.client_with(|_| {}).unwrap_err().to_string().contains("TLS"));

    issue(&server, "other.example");
    assert!(server.reload());
    assert!(refusal(server.path("ca.pem")).contains("not valid for name"));
}

#[test]
fn the_access_token_goes_to_every_connection_and_into_no_message() {
    const SECRET: &str = "correct-horse-battery";
    let mut server = Server::prepare("access_tokens_file = 'tokens.toml'");
    server.write("tokens.toml", format!("[app]\nsecret = '{SECRET}'\nrole = 'read-write'"));
    server.restart();
    let mut options = ClientOptions::default();
    options.access_token = Some(SECRET.to_owned());
    let client = Client::connect_with(server.addr(), &options).unwrap();
    server.stop();
    server.restart();
    let revision = client.set("k", 1).unwrap();
    assert_eq!(client.snapshot().unwrap().revision(), revision);
    assert_eq!(kind(client.watch(.., Some(revision))), None);

    options.access_token = Some(format!("{SECRET}!"));
    let error = Client::connect_with(server.addr(), &options).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unauthorized);
    assert!(!format!("{options:#?} {client:?} {error:?}").contains("horse"));
}

#[test]
fn a_peer_that_is_not_jube_is_found_out_at_once() {
    let replies: [&[u8]; 3] =
        [b"HTTP/1.1 400 Bad Request\r\n\r\n", b"\0\0\0\0", b"\x08\0\0\0\xFF\xFF\0\0JUBE"];
    for reply in replies {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let addr = listener.local_addr().unwrap().to_string();
        let peer = thread::spawn(move || {
            let (mut socket, _) = listener.accept().unwrap();
            socket.write_all(reply).unwrap();
            socket.read_to_end(&mut Vec::new()).unwrap();
        });
        let error = Client::connect(&addr).unwrap_err();
        assert_eq!((error.kind(), error.to_string().starts_with(&addr)), (ErrorKind::BadFrame, true));
        peer.join().unwrap();
    }
}

#[test]
fn a_server_that_is_not_there_is_unreachable() {
    let addr = format!("unix:{}", Server::prepare("").path("socket").display());
    let error = Client::connect(&addr).unwrap_err();
    assert_eq!((error.kind(), error.to_string().starts_with(&addr)), (ErrorKind::Unreachable, true));
}

#[test]
fn threads_share_a_few_connections_and_a_watch_gives_its_own_back() {
    let server = Server::start("");
    let client = server.client();
    thread::scope(|scope| {
        (0..4).for_each(|_| _ = scope.spawn(|| (0..50).try_for_each(|_| client.add("n", 1).map(drop))))
    });
    assert_eq!(client.get("n"), Ok(Some(Value::Int(200))));
    let connections = || client.info().unwrap().connections;
    let pooled = connections();
    assert!((1..=4).contains(&pooled), "{pooled}");
    let watch = client.watch(.., None).unwrap();
    assert_eq!(connections(), pooled + 1);
    drop(watch);
    wait_until("the connection to close", || connections() <= pooled);
}

#[test]
fn a_snapshot_borrows_a_connection_and_its_end_is_sent_at_once() {
    let mut server = Server::start("");
    let (proxy, mut options) = (Proxy::new(server.addr()), ClientOptions::default());
    options.retry = false;
    let (client, observer) = (Client::connect_with(&proxy.addr, &options).unwrap(), server.client());
    proxy.refuse(usize::MAX);
    // More than one connection may hold at once.
    for round in 1..=100 {
        assert_eq!(client.add("n", 1), Ok(round));
        assert_eq!(client.snapshot().unwrap().get("n"), Ok(Some(Value::Int(round))));
        if round % 10 == 0 {
            wait_until("the view to close", || observer.info().unwrap().open_views == 0);
        }
    }
    proxy.refuse(0);

    let direct = server.client_with(|options| options.retry = false).unwrap();
    drop(direct.snapshot().unwrap());
    server.kill();
    server.restart();
    assert_eq!(direct.add("n", 1), Ok(101), "an unread answer does not hide the connection's end");
}

#[test]
fn without_retries_a_connection_that_closed_while_idle_is_still_replaced() {
    let mut server = Server::start("");
    let client = server.client_with(|options| options.retry = false).unwrap();
    server.kill();
    server.restart();
    assert_eq!(client.add("n", 1), Ok(1));
}
