//! Who may come in, and what each may do.

use std::io::Read;

use jube::{Client, ErrorKind, KeyRange, Result, ScanOptions, Txn};

use crate::support::certificates::{TLS_CONFIG, issue};
use crate::support::raw::wire::{Body, ErrorCode};
use crate::support::raw::{Raw, add, bare, framed};
use crate::support::server::{Server, eventually};

const TOKENS: &str = "
reader          = { secret = 'secret-of-the-reader', role = 'read-only' }
writer          = { secret = 'secret-of-the-writer', role = 'read-write' }
admin           = { secret = 'secret-of-the-admin', role = 'admin' }
confined-reader = { secret = 'secret-of-the-confined-reader', role = 'read-only', prefixes = ['in/'] }
confined-writer = { secret = 'secret-of-the-confined-writer', role = 'read-write', prefixes = ['in/'] }
confined-admin  = { secret = 'secret-of-the-confined-admin', role = 'admin', prefixes = ['in/'] }
";

fn guarded(config: &str) -> Server {
    let mut server =
        Server::prepare(&format!("access_tokens_file = 'tokens.toml'\nlog_level = 'trace'\n{config}"));
    server.write("tokens.toml", TOKENS);
    issue(&server, "127.0.0.1");
    server.restart();
    server
}

fn connect(server: &Server, name: &str) -> Result<Client> {
    server.client_with(|options| options.access_token = Some(format!("secret-of-the-{name}")))
}

fn kind<T>(result: Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

#[test]
fn every_request_against_every_role() {
    type Request = fn(&Client) -> Option<ErrorKind>;
    const HOLDERS: [&str; 6] =
        ["reader", "writer", "admin", "confined-reader", "confined-writer", "confined-admin"];
    fn inside() -> KeyRange {
        KeyRange::prefix("in/")
    }
    #[rustfmt::skip]
    let table: [(&str, &str, Request); 31] = [
        ("rwa rwa", "get inside", |c| kind(c.get("in/k"))),
        ("rwa ---", "get outside", |c| kind(c.get("in"))),
        ("rwa ---", "assert outside", |c| kind(c.run(Txn::new().get("in/k").assert_absent("out")))),
        ("-wa -wa", "set inside", |c| kind(c.set("in/k", 1))),
        ("-wa ---", "set outside", |c| kind(c.set("in0", 1))),
        ("-wa -wa", "add", |c| kind(c.add("in/k", 1))),
        ("-wa -wa", "expire", |c| kind(c.persist("in/k"))),
        ("-wa -wa", "del", |c| kind(c.del("in/k"))),
        ("rwa rwa", "scan inside", |c| kind(c.run(Txn::new().scan(inside(), ScanOptions::new())))),
        ("rwa ---", "scan onward", |c| kind(c.run(Txn::new().scan("in/".., ScanOptions::new())))),
        ("rwa ---", "assert a range", |c| kind(c.run(Txn::new().assert_range("x".."y", 0, Default::default())))),
        ("-wa -wa", "delete inside", |c| kind(c.del_range(inside()))),
        ("-wa ---", "delete all", |c| kind(c.del_range(..))),
        ("rwa rwa", "snapshot inside", |c| kind(c.run(Txn::new().snapshot("old").get("in/k")))),
        ("rwa ---", "snapshot outside", |c| kind(c.run(Txn::new().snapshot("old").get("out")))),
        ("rwa rwa", "view inside", |c| kind(c.snapshot().and_then(|view| view.get("in/k")))),
        ("rwa ---", "view outside", |c| kind(c.snapshot().and_then(|view| view.get("out")))),
        ("rwa rwa", "named view inside", |c| kind(c.open_snapshot("old").and_then(|view| view.get("in/k")))),
        ("rwa ---", "named view outside", |c| kind(c.open_snapshot("old").and_then(|view| view.get("out")))),
        ("rwa rwa", "watch inside", |c| kind(c.watch(inside(), None))),
        ("rwa rwa", "watch a key", |c| kind(c.watch(KeyRange::key("in/k"), None))),
        ("rwa ---", "watch all", |c| kind(c.watch(.., None))),
        ("rwa ---", "info", |c| kind(c.info())),
        ("rwa ---", "manifest", |c| kind(c.manifest())),
        ("rwa ---", "list snapshots", |c| kind(c.snapshots())),
        ("--a --a", "checkpoint", |c| kind(c.checkpoint())),
        ("--a --a", "grow", |c| kind(c.grow(20 << 20)).filter(|&kind| kind != ErrorKind::BadRequest)),
        ("--a --a", "create", |c| kind(c.create_snapshot("new")).filter(|&kind| kind != ErrorKind::AlreadyExists)),
        ("--a ---", "validate", |c| kind(c.validate())),
        ("--a ---", "drop a snapshot", |c| kind(c.drop_snapshot("new"))),
        ("--a ---", "roll back", |c| kind(c.rollback("old"))),
    ];
    let server = guarded("");
    let clients = HOLDERS.map(|name| connect(&server, name).unwrap());
    clients[2].set("counted", 1).and_then(|_| clients[2].create_snapshot("old")).unwrap();
    assert_eq!([0, 3].map(|holder| clients[holder].snapshot().unwrap().key_count()), [1, 0]);
    for (allowed, name, request) in table {
        for ((client, holder), mark) in clients.iter().zip(HOLDERS).zip(allowed.replace(' ', "").chars()) {
            assert_eq!(
                request(client),
                (mark == '-').then_some(ErrorKind::Unauthorized),
                "{name} by {holder}"
            );
        }
    }
    assert!(!server.log().contains("secret-of"));
}

#[test]
fn a_stranger_gets_one_refusal_a_few_kib_and_a_little_time() {
    let server = guarded("auth_timeout = '1s'");
    let mut silent = Raw::connect(&server);
    let every_kind = Body::ENUM_VALUES.iter().map(|&kind| bare(1, kind));
    for first in every_kind.chain([add(1, "n", 0), framed(b"?"), 5000_u32.to_le_bytes().into()]) {
        assert_eq!(Raw::connect(&server).send(&first).last_word().1, ErrorCode::Unauthorized);
    }
    assert_eq!(silent.last_word(), (0, ErrorCode::Unauthorized));

    let error = connect(&server, "impostor").err().unwrap();
    assert_eq!(error.kind(), ErrorKind::Unauthorized);
    assert!(!error.to_string().contains("secret-of") && !server.log().contains("secret-of"));
    assert_eq!(connect(&server, "reader").unwrap().get("n"), Ok(None));
}

#[test]
fn retry_tokens_are_kept_apart_per_access_token() {
    let server = guarded("");
    let add =
        |name| connect(&server, name).unwrap().run(Txn::new().add("n", 1).token("same", 1)).unwrap().sum(0);
    assert_eq!(["writer", "admin", "writer"].map(add), [1, 2, 1]);
}

#[test]
fn tokens_can_come_from_the_environment() {
    let mut server = Server::prepare("");
    let mut command = server.command();
    command.env("JUBE_ACCESS_TOKENS", TOKENS);
    server.launch(command);
    assert_eq!(kind(server.client_with(|_| {})), Some(ErrorKind::Unauthorized));
    assert_eq!(connect(&server, "writer").unwrap().add("n", 1), Ok(1));
}

#[test]
fn a_reload_revokes_and_admits_and_a_bad_file_changes_nothing() {
    let server = guarded("");
    let (writer, admin) = (connect(&server, "writer").unwrap(), connect(&server, "admin").unwrap());
    let (mut watch, view) = (writer.watch(.., None).unwrap(), admin.snapshot().unwrap());
    server.write("tokens.toml", TOKENS.replace("'admin' }", "'admin'"));
    assert!(!server.reload());
    assert_eq!(writer.add("n", 1), Ok(1));

    server.write("tokens.toml", TOKENS.replace("the-writer", "the-successor"));
    assert!(server.reload());
    assert_eq!(watch.find_map(Result::err).unwrap().kind(), ErrorKind::Unauthorized);
    assert_eq!(eventually("the revocation", || kind(writer.get("n"))), ErrorKind::Unauthorized);
    assert_eq!(connect(&server, "successor").unwrap().add("n", 1), Ok(2));
    assert_eq!(view.get("n"), Ok(None), "a connection whose token is unchanged stays open");
    assert!(!server.log().contains("secret-of"));
}

#[test]
fn a_tls_client_is_not_left_waiting_by_a_server_without_tls() {
    let mut server = Server::start("log_level = 'debug'\nframe_timeout = '1h'");
    issue(&server, "127.0.0.1");
    assert!(server.client_with(|options| options.tls_ca = Some(server.path("ca.pem"))).is_err());
    server.await_log("the client speaks TLS");
}

#[test]
fn tls_carries_large_pipelines_refuses_plain_text_and_reloads_its_certificate() {
    let server = guarded(&format!("auth_timeout = '1s'\n{TLS_CONFIG}"));
    let connect = |authority| {
        server.client_with(|options| {
            options.access_token = Some("secret-of-the-writer".into());
            options.tls_ca = Some(server.path(authority));
        })
    };
    let (mut silent, client) = (Raw::connect(&server), connect("ca.pem").unwrap());
    let value = |n: usize| vec![n as u8; n * n * 150];
    let txns: Vec<_> = (0..60).map(|n| Txn::new().set("k", value(n)).get("k").clone()).collect();
    for (n, reply) in client.pipeline(&txns).unwrap().into_iter().enumerate() {
        assert!(reply.unwrap().value(1).unwrap().as_bytes() == Some(&value(n)));
    }

    let mut answer = Vec::new();
    let _ = Raw::connect(&server).send(&bare(1, Body::HelloRequest)).0.read_to_end(&mut answer);
    assert!(!answer.windows(4).any(|bytes| bytes == b"JUBE"));
    assert!(silent.next().is_none());

    std::fs::rename(server.path("ca.pem"), server.path("old-ca.pem")).unwrap();
    issue(&server, "127.0.0.1");
    assert!(server.reload());
    assert!(connect("old-ca.pem").is_err());
    assert_eq!([client, connect("ca.pem").unwrap()].map(|client| client.add("n", 1)), [Ok(1), Ok(2)]);
}
