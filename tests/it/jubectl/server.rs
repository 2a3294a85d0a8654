//! What needs a server: ways to reach it, watching it and measuring it.

use serde_json::json;

use crate::support::certificates::{TLS_CONFIG, issue};
use crate::support::jubectl::{Jubectl, Ran};
use crate::support::server::Server;

const TOKEN: &str = "correct-horse-battery-staple";

#[test]
fn the_address_comes_from_the_option_or_else_the_environment() {
    let server = Server::start("listen = ['127.0.0.1:0', 'unix:socket']");
    let ctl = Jubectl::bare();
    Ran::of(ctl.command(&["set", "k", "v"]).env("JUBE_ADDR", server.addr()), b"").text();
    assert_eq!(ctl.run(&format!("get k --addr unix:{}", server.path("socket").display())).text(), "v");
    assert!(Jubectl::on_server(&server).run("validate").text().contains("No damage"));
}

#[test]
fn the_token_comes_from_a_file_or_the_environment_and_is_never_shown() {
    let mut server = Server::prepare("access_tokens_file = 'tokens'");
    server.write("tokens", format!("[ada]\nsecret = '{TOKEN}'\nrole = 'admin'\n"));
    server.restart();
    let ctl = Jubectl::on_server(&server);
    ctl.run("set k v").says(4, "JUBE_TOKEN");
    Ran::of(ctl.command(&["set", "k", "v"]).env("JUBE_TOKEN", TOKEN), b"").text();
    ctl.write("token", format!("\u{feff}{TOKEN}\r\n"));
    assert_eq!(ctl.run("get k --token-file token").text(), "v");
    for (content, code) in [
        (format!("{TOKEN}x").into_bytes(), 4),
        (format!("admin {TOKEN}").into(), 2),
        ([TOKEN.as_bytes(), b"\xff"].concat(), 2),
    ] {
        ctl.write("token", content);
        assert!(!ctl.run("get k --token-file token").says(code, "token").stderr.contains("horse"));
    }
}

#[test]
fn tls_needs_an_authority_that_vouches_for_the_server() {
    let mut server = Server::prepare(TLS_CONFIG);
    issue(&server, "127.0.0.1");
    server.restart();
    let ctl = Jubectl::on_server(&server);
    ctl.run(&format!("set k v --tls-ca {}", server.path("ca.pem").display())).text();
    ctl.run("get k --tls").says(4, "certificate");
}

#[test]
fn watch_prints_whole_transactions_from_a_revision_on() {
    let server = Server::start("");
    let ctl = Jubectl::on_server(&server);
    let start = server.client().set("a:0", 0).unwrap();
    let watch = ctl.spawn(&format!("watch a: --after {start} --limit 3"));
    let commit = |script| ctl.pipe("txn --json", script).json()["revision"].clone();
    let first = commit("set a:1 \"x\\ny\"; set b 1; del a:0");
    commit("set b 2");
    let second = commit("del --prefix a");
    let third = commit("set a:2 2");
    let printed = Ran::after(watch).text();
    let mut lines: Vec<_> = printed.lines().collect();
    lines[..2].sort();
    let expected = format!(
        "{first} del a:0\n{first} set a:1 \"x\\ny\"\n{second} del-range a: \"a;\"\n{third} set a:2 2"
    );
    assert_eq!(lines.join("\n"), expected);
    let change = json!({"change": "set", "key": "a:2", "value": 2, "type": "int"});
    let resumed = ctl.run(&format!("watch --key a:2 --after {second} --limit 1 --json")).json();
    assert_eq!(resumed, json!({"revision": third, "changes": [change]}));
}

#[test]
fn bench_counts_real_commits_and_leaves_only_the_users_keys() {
    let server = Server::start("");
    let (ctl, client) = (Jubectl::on_server(&server), server.client());
    client.set("bench:mine", 1).unwrap();
    let results =
        ctl.run("bench --duration 50ms --connections 3 --pipeline 4 --keys 100 --json").json_lines();
    let workloads: Vec<_> = results.iter().map(|result| &result["workload"]).collect();
    assert_eq!(workloads, ["set", "get", "add", "transfer"]);
    let writes: u64 = [0, 2, 3].iter().map(|&at| results[at]["requests"].as_u64().unwrap()).sum();
    // The user's key, the two loads and the cleaning up are commits too.
    assert_eq!(client.info().unwrap().commits, writes + 4);
    assert_eq!(ctl.run("scan").text(), "bench:mine\t1\n");
}
