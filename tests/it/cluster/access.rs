//! Only a peer takes part in a cluster, and a client may do at a follower just what it may at the leader.

use std::fs;

use flatbuffers::FlatBufferBuilder;
use jube::{Client, ClientOptions, ErrorKind, KeyRange, Txn};

use self::generated::jube::cluster as fb;
use super::{assert_refused, assert_start_fails, int};
use crate::support::certificates::{TLS_CONFIG, issue};
use crate::support::cluster::{Cluster, candidate, joining, own_host};
use crate::support::raw::wire::{Body, ErrorCode};
use crate::support::raw::{Raw, add, get, hello, peer};
use crate::support::server::Server;

#[allow(unsafe_code, unsafe_op_in_unsafe_fn, unused, mismatched_lifetime_syntaxes)]
#[allow(clippy::all, clippy::unwrap_used, clippy::undocumented_unsafe_blocks)]
#[rustfmt::skip]
#[path = "../../../src/generated/cluster.rs"]
mod generated;

const CONFIG: &str = "access_tokens_file = 'tokens.toml'\n";
const PEER: &str = "peer = { secret = 'secret-of-the-peer', role = 'peer' }\n";
const CLIENTS: &str = "
admin    = { secret = 'secret-of-the-admin', role = 'admin' }
reader   = { secret = 'secret-of-the-reader', role = 'read-only' }
confined = { secret = 'secret-of-the-confined', role = 'read-write', prefixes = ['in/'] }
";

fn secret(name: &str) -> String {
    format!("secret-of-the-{name}")
}

fn as_admin() -> ClientOptions {
    let mut options = ClientOptions::default();
    options.access_token = Some(secret("admin"));
    options
}

fn with_tokens(server: Server, peer: &str) -> Server {
    server.write("tokens.toml", format!("{CLIENTS}{peer}"));
    server
}

fn guarded() -> Cluster {
    Cluster::of([(); 2].map(|()| with_tokens(candidate(CONFIG), PEER)), as_admin())
}

fn connect(server: &Server, name: &str) -> Client {
    server.client_with(|options| options.access_token = Some(secret(name))).unwrap()
}

/// A greeting, a growth and a copy that name no real cluster, and a join at no possible address.
fn questions() -> [Vec<u8>; 4] {
    [fb::Question::Greet, fb::Question::Grow, fb::Question::Copy, fb::Question::Join].map(|question_type| {
        let builder = &mut FlatBufferBuilder::new();
        let addr = Some(builder.create_string(""));
        let question = Some(match question_type {
            fb::Question::Greet => {
                fb::Greet::create(builder, &fb::GreetArgs { addr, ..Default::default() }).as_union_value()
            }
            fb::Question::Grow => fb::Grow::create(builder, &Default::default()).as_union_value(),
            fb::Question::Copy => fb::Copy::create(builder, &Default::default()).as_union_value(),
            _ => fb::Join::create(builder, &fb::JoinArgs { addr }).as_union_value(),
        });
        let request = fb::Request::create(builder, &fb::RequestArgs { question_type, question });
        builder.finish_minimal(request);
        peer(2, builder.finished_data())
    })
}

#[test]
fn only_a_peer_may_greet_grow_copy_or_join() {
    let cluster = guarded();
    for (at, question) in [0, 1].into_iter().flat_map(|at| questions().map(|question| (at, question))) {
        assert_eq!(Raw::connect(&cluster[at]).send(&question).last_word(), (2, ErrorCode::Unauthorized));
        // A peer gets as far as being told what is wrong with its question.
        for (name, refusal) in [("admin", ErrorCode::Unauthorized), ("peer", ErrorCode::BadRequest)] {
            let mut raw = Raw::connect(&cluster[at]);
            assert_eq!(raw.send(&hello(1, &secret(name))).receive().kind(), (1, Body::HelloResponse));
            assert_eq!(raw.send(&question).receive().error(), (2, refusal));
        }
    }
}

#[test]
fn a_server_without_the_peers_token_can_neither_join_nor_found() {
    let cluster = guarded();
    let join = |server: &Server| joining(server, cluster[1].addr());
    assert_start_fails(&mut candidate(""), join, 4, "needs an access token");
    assert_start_fails(&mut with_tokens(candidate(CONFIG), ""), join, 2, "role = \"peer\"");
    let mut posing = candidate(CONFIG);
    for (name, words) in [("stranger", "does not know this access token"), ("admin", "lacks the role peer")] {
        posing.write("tokens.toml", PEER.replace("the-peer", &format!("the-{name}")));
        assert_start_fails(&mut posing, join, 4, words);
        assert!(!posing.path("data.jube").exists());
    }
    assert_eq!(cluster.status_at(0).unwrap().members.len(), 2);

    let mut lone = with_tokens(candidate(CONFIG), "");
    lone.restart();
    assert_refused(connect(&lone, "admin").cluster_init(), ErrorKind::BadRequest, "role = \"peer\"");
}

#[test]
fn each_token_may_do_the_same_at_a_follower_as_at_the_leader() {
    let cluster = guarded();
    for at in [0, 1] {
        let [peer, reader, confined] = ["peer", "reader", "confined"].map(|name| connect(&cluster[at], name));
        confined.set("in/k", 1).unwrap();
        assert_eq!(int(&reader, "in/k"), Some(1));
        let refused = [
            peer.get("in/k").err(),
            peer.set("in/k", 2).err(),
            peer.scan(..).next().unwrap().err(),
            peer.watch(.., None).err(),
            peer.cluster_remove(cluster[1].addr()).err(),
            reader.set("in/k", 2).err(),
            reader.create_snapshot("s").err(),
            reader.grow(32 << 20).err(),
            reader.cluster_transfer(cluster[1].addr()).err(),
            confined.get("out").err(),
            confined.delete_range(..).err(),
            confined.watch(KeyRange::prefix("i"), None).err(),
            confined.cluster_remove(cluster[1].addr()).err(),
        ];
        assert_eq!(refused.map(|error| error.map(|it| it.kind())), [Some(ErrorKind::Unauthorized); 13]);
    }
    let once = Txn::new().add("in/once", 1).token("mine", 1).clone();
    let replayed = |at: usize, name| connect(&cluster[at], name).run(&once).unwrap().replayed();
    assert_eq!(
        [replayed(1, "confined"), replayed(0, "confined"), replayed(1, "admin")],
        [false, true, false]
    );
}

#[test]
fn a_second_greeting_at_a_follower_takes_away_what_the_first_gave() {
    let cluster = guarded();
    let mut raw = Raw::connect(&cluster[1]);
    let (admin, confined) = (hello(1, &secret("admin")), hello(3, &secret("confined")));
    raw.send(&[admin, add(2, "out", 0), confined, get(4, "out")].concat());
    let kinds = [Body::HelloResponse, Body::TxnResponse, Body::HelloResponse];
    (1..).zip(kinds).for_each(|expected| assert_eq!(raw.receive().kind(), expected));
    assert_eq!(raw.receive().error(), (4, ErrorCode::Unauthorized));
    assert_eq!(raw.send(&hello(5, "no secret of anyone's")).last_word(), (5, ErrorCode::Unauthorized));
}

#[test]
fn members_with_tls_relay_copy_and_fail_over_and_trust_no_other_authority() {
    let (host, config) = (own_host(), format!("{CONFIG}{TLS_CONFIG}tls_ca = 'ca.pem'"));
    let servers = [(); 4].map(|()| with_tokens(Server::prepare_member(&format!("{host}:0"), &config), PEER));
    let [first, second, third, mut stranger] = servers;
    [&first, &stranger].into_iter().for_each(|server| issue(server, &host));
    for (server, name) in
        [&second, &third].into_iter().flat_map(|it| ["ca.pem", "cert.pem", "key.pem"].map(|name| (it, name)))
    {
        fs::copy(first.path(name), server.path(name)).unwrap();
    }
    let mut options = as_admin();
    options.tls_ca = Some(first.path("ca.pem"));
    let mut cluster = Cluster::of([first, second, third], options);
    let (db, value) = (cluster.client_at(1), vec![7_u8; 400_000]);
    db.set("k", &value).unwrap();
    assert_start_fails(&mut stranger, |it| joining(it, cluster[0].addr()), 4, "certificate");
    cluster[0].kill();
    assert!(db.get("k").unwrap().unwrap().as_bytes() == Some(&value));
    cluster[0].restart();
    cluster.assert_files_agree();
}

#[test]
fn a_follower_holds_clients_to_its_own_tokens() {
    let cluster = guarded();
    cluster[1].write("tokens.toml", format!("{}{PEER}", CLIENTS.replace("'read-write'", "'read-only'")));
    assert!(cluster[1].reload());
    assert_refused(connect(&cluster[1], "confined").set("in/k", 1), ErrorKind::Unauthorized, "read");
    connect(&cluster[0], "confined").set("in/k", 1).unwrap();
}

#[test]
fn a_link_ends_with_its_token_and_the_token_can_be_changed_without_a_gap() {
    let mut cluster = guarded();
    let next = PEER.replace("peer =", "successor =").replace("of-the-peer", "of-the-successor");
    for tokens in [format!("{PEER}{next}"), next] {
        for at in [0, 1] {
            cluster[at].write("tokens.toml", format!("{CLIENTS}{tokens}"));
            assert!(cluster[at].reload());
            cluster.client_at(1).add("k", 1).unwrap();
        }
    }
    cluster[0].await_log("since the access tokens changed");
    assert_eq!(cluster.client_at(1).add("k", 1), Ok(5));
}
