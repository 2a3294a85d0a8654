//! Import from a real `redis-server`, where one is installed, and from a scripted one for what a real
//! one does only by chance.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::thread;

use jube::Value;
use tempfile::TempDir;

use super::import_json::pairs;
use crate::support::certificates;
use crate::support::jubectl::{Jubectl, Ran, words};
use crate::support::server::{Server, eventually};

struct Redis {
    process: Child,
    folder: TempDir,
}

impl Redis {
    /// Listens on a socket in its folder, and wherever else `options` say.
    fn start(options: &str) -> Option<Self> {
        let folder = TempDir::new().unwrap();
        let mut command = Command::new("redis-server");
        command
            .args(words("--bind 127.0.0.1 --port 0 --unixsocket socket --save"))
            .arg("")
            .args(words(options));
        let Ok(process) = command.current_dir(&folder).stdout(Stdio::null()).spawn() else {
            // Past the capture of the test's output, so that it is seen.
            std::io::stderr().write_all(b"skipped: redis-server is not installed\n").unwrap();
            return None;
        };
        let redis = Self { process, folder };
        eventually("Redis", || redis::Client::open(redis.url()).unwrap().get_connection().ok());
        Some(redis)
    }

    fn url(&self) -> String {
        format!("unix://{}/socket", self.folder.path().display())
    }

    fn run(&self, commands: &[&[&[u8]]]) {
        let mut pipeline = redis::pipe();
        for command in commands {
            pipeline.add_command(redis::Cmd::new().arg(command).clone());
        }
        pipeline.exec(&mut redis::Client::open(self.url()).unwrap().get_connection().unwrap()).unwrap();
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

fn values(ctl: &Jubectl) -> Vec<(String, Value)> {
    ctl.records().into_iter().map(|(key, record)| (key, record.value)).collect()
}

fn with_password(ctl: &Jubectl, line: &str, password: &str) -> Ran {
    let ran = Ran::of(ctl.command(&words(line)).env("REDISCLI_AUTH", password), b"");
    assert!(!ran.stderr.contains("s3cret"), "{}", ran.stderr);
    ran
}

#[test]
fn strings_come_over_with_their_types_and_expiry_and_the_rest_only_stays_by_consent() {
    let Some(redis) = Redis::start("") else { return };
    let (ctl, import) = (Jubectl::on_file(), format!("import {}", redis.url()));
    redis.run(&[
        &[b"MSET", b"empty", b"", b"hits", b"-7", b"raw", b"\xff\0", b"zip", b"00123", b"\xfe", b"1"],
        &[b"SET", b"lease", b"me", b"PXAT", b"4000000000000"],
        &[b"RPUSH", b"jobs", b"a"],
        &[b"HSET", b"user", b"a", b"b"],
    ]);
    let refusal =
        ctl.run(&import).says(2, "list: 1, such as \"jobs\"").says(2, "hash: 1").says(2, "--strings-only");
    refusal.says(2, r#"b"\xfe" is not UTF-8"#).says(2, "nothing was imported");
    ctl.run(&format!("{import} --strings-only")).says(2, "--skip-bad-keys");
    assert_eq!(ctl.records(), []);

    ctl.run(&format!("{import} --strings-only --skip-bad-keys")).says(0, "left out 2 keys of a type");
    let [empty, lease, zip] = ["", "me", "00123"].map(Value::from);
    let expected =
        [("empty", empty), ("hits", (-7).into()), ("lease", lease), ("raw", b"\xff\0".into()), ("zip", zip)];
    assert_eq!(values(&ctl), pairs(expected));
    let deadlines: Vec<_> = ctl.records().iter().filter_map(|(_, record)| record.expires_at_ms).collect();
    assert!(matches!(deadlines[..], [time] if time.abs_diff(4_000_000_000_000) < 60_000), "{deadlines:?}");
}

#[test]
fn many_keys_and_large_values_come_over_by_pattern_and_database() {
    let Some(redis) = Redis::start("") else { return };
    let (ctl, url, large) = (Jubectl::on_file(), redis.url(), vec![0xFF; 900_000]);
    let script = b"for n = 1, 9000 do redis.call('set', 'k' .. n, n) end";
    redis.run(&[
        &[b"SELECT", b"2"],
        &[b"EVAL", script, b"0"],
        &[b"SET", b"k", &large],
        &[b"SETBIT", b"huge", b"99999999", b"1"],
    ]);
    ctl.run(&format!("import {url}")).says(0, "other databases");
    ctl.run(&format!("import {url}?db=2")).says(4, "\"huge\" has").says(4, "nothing was imported");
    assert_eq!(ctl.run(&format!("import {url}?db=2 --match k* --prefix r/ --json")).json()["keys"], 9001);
    for (key, value) in values(&ctl) {
        assert!(value == key[3..].parse().map_or_else(|_| large.clone().into(), Value::Int), "{key}");
    }
}

#[test]
fn tls_and_a_password_work_for_a_user_who_may_only_read() {
    let holder = Server::start("");
    certificates::issue(&holder, "localhost");
    let [ca, cert, key] =
        ["ca.pem", "cert.pem", "key.pem"].map(|name| holder.path(name).display().to_string());
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let tls =
        format!("--tls-port {port} --tls-ca-cert-file {ca} --tls-cert-file {cert} --tls-key-file {key}");
    let Some(redis) = Redis::start(&tls) else { return };
    redis.run(&[
        &[b"SET", b"a", b"1"],
        &[b"ACL", b"SETUSER", b"ada", b"on", b">s3cret", b"~*", b"+@read"],
        &[b"CONFIG", b"SET", b"requirepass", b"other"],
    ]);
    let ctl = Jubectl::on_file();
    let import = format!("import rediss://ada@localhost:{port}");
    let trusting = format!("{import} --redis-ca {ca}");
    let known = format!("{trusting} --redis-cert {cert} --redis-cert-key {key}");
    with_password(&ctl, &import, "s3cret").says(4, "--redis-ca");
    with_password(&ctl, &trusting, "s3cret").says(4, "--redis-cert");
    with_password(&ctl, &format!("import redis://localhost:{port}"), "s3cret").says(4, "rediss://");
    with_password(&ctl, &known, "").says(4, "REDISCLI_AUTH");
    with_password(&ctl, &known, "s3cret!").says(4, "WRONGPASS");
    with_password(&ctl, &known, "s3cret").text();
    assert_eq!(values(&ctl), pairs([("a", 1.into())]));
}

/// Serves two connections, the check and the copy, giving the next reply to each command.
fn scripted(replies: &'static [&'static str]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        let mut replies = replies.iter();
        for stream in listener.incoming().take(2).map(Result::unwrap) {
            let commands =
                BufReader::new(&stream).lines().map_while(Result::ok).filter(|line| line.starts_with('*'));
            for (_, reply) in commands.zip(&mut replies) {
                write!(&stream as &TcpStream, "{}\r\n", reply.replace(' ', "\r\n").replace('_', " "))
                    .unwrap();
            }
        }
    });
    url
}

#[test]
fn keys_that_change_during_the_copy_come_over_whole_or_not_at_all() {
    const INFO: &str = "$0 ";
    const WRONG_TYPE: &str = "-WRONGTYPE_no";
    #[rustfmt::skip]
    let url = scripted(&[
        INFO, "*2 $1 0 *0",
        INFO, "*2 $1 0 *3 $4 gone $4 list $3 new", ":1", ":1", ":1",
        ":5", "$-1", ":-2", ":-1", WRONG_TYPE, ":-1", ":5000", "$3 old", ":-1",
        ":-1", "$3 new", ":-1",
    ]);
    let ctl = Jubectl::on_file();
    ctl.run(&format!("import {url}")).says(0, "2 keys that went away");
    assert_eq!(values(&ctl), pairs([("new", "new".into())]));
}

#[test]
fn a_refusal_is_explained_and_shows_no_password() {
    let ctl = Jubectl::bare();
    for (replies, advice) in [
        (&["-DENIED_Redis_is_running_in_protected_mode"][..], "only its own machine"),
        (&["+OK", "$0 ", "*2 $1 0 *1 $1 a", "-MOVED_1_node:1"], "each primary node"),
        (&["-ERR_unknown_command_'AUTH',_with_args_beginning_with:_'s3cret'"], "Sentinel"),
        (&["+OK", "$0 ", ":1"], "not that of a Redis"),
        (&["+OK", "$0 "], "was lost"),
    ] {
        with_password(&ctl, &format!("import --dry-run {}", scripted(replies)), "s3cret").says(4, advice);
    }
    let url = scripted(&["-WRONGPASS_invalid"]).replace("//", "//:s3cret@");
    with_password(&ctl, &format!("import --dry-run {url}"), "").says(4, "other users can see");
    for mistyped in [url.replace("redis", "reddis"), url.replace("s3cret", "s3cret#")] {
        with_password(&ctl, &format!("import --dry-run {mistyped}"), "").says(2, "redis://HOST:PORT/DB");
    }
}
