//! What people type because they know Redis either works, or is answered with Jube's way.

use serde_json::json;

use crate::support::jubectl::Jubectl;

fn with_users() -> Jubectl {
    let ctl = Jubectl::on_file();
    ctl.pipe("txn", "set user:1 a; set user:2 b --ttl 1h; set other c").text();
    ctl
}

#[test]
fn a_prefix_is_an_option_wherever_a_range_is_meant() {
    let ctl = with_users();
    assert_eq!(ctl.run("scan --prefix user:").text(), "user:1\ta\nuser:2\tb\n");
    assert_eq!(ctl.run("count --prefix user: --from user:2 --json").json(), json!({"count": 1}));
    assert_eq!(ctl.run("count").text(), "3\n");
    let script = "scan --prefix o; count user:; begin; set user:3 c; count --prefix user:; rollback";
    assert_eq!(ctl.pipe("shell", script).text(), "other\tc\n2\n3\n");
    ctl.run("scan a --prefix b").says(2, "cannot be used with");
}

#[test]
fn a_pattern_that_finds_nothing_gets_a_hint_and_a_key_with_a_star_is_still_found() {
    let ctl = with_users();
    for line in ["scan user:*", "count user:*", "del --prefix user:*", "export --prefix user:*"] {
        ctl.run(line).says(0, "not a pattern; try \"user:\"");
    }
    for (command, line) in
        [("shell", "scan user:*"), ("txn", "scan user:?"), ("shell", "del --prefix user:*")]
    {
        ctl.pipe(command, line).says(0, "not a pattern");
    }
    ctl.run("del user:*").says(1, "--prefix \"user:\"");
    ctl.run("scan 0").says(0, "not a cursor");
    ctl.run("export user:").says(0, "--prefix user:");
    ctl.run("export user/").says(4, "--prefix user/");
    ctl.run("export 12:00.jsonl").text();
    ctl.run("set a*b 1").text();
    assert_eq!(ctl.run("scan a*").text(), "a*b\t1\n");
}

#[test]
fn set_can_depend_on_whether_the_key_exists() {
    let ctl = with_users();
    ctl.run("set other d --nx").says(1, "exists already");
    ctl.run("set new d --xx").says(1, "does not exist");
    ctl.pipe("shell", "set other d --nx").says(1, "other");
    ctl.pipe("txn", "set early 1; set new d --xx").says(1, "nothing was written");
    ctl.pipe("shell", "begin; set early 1; set other d --nx; commit").says(1, "other");
    assert_eq!(ctl.run("count").text(), "3\n");
    ctl.run("set new 1 --nx").text();
    ctl.pipe("shell", "set other 2 --xx").text();
    assert_eq!(ctl.run("get new other").text(), "1\n2\n");
}

#[test]
fn get_and_del_take_several_keys() {
    let ctl = with_users();
    assert_eq!(ctl.run("get user:2 none other").says(1, "no key \"none\"").stdout, b"b\n\nc\n");
    assert_eq!(ctl.run("get user:1 other --json").json_lines()[1]["value"], "c");
    assert_eq!(ctl.run("del user:1 user:2 user:1 --json").json()["count"], 2);
    assert_eq!(ctl.pipe("shell", "get none other; del none other").text(), "\nc\n0\n1\n");
    ctl.run("set -k 1").text();
    assert_eq!(ctl.run("del -k --json").json()["count"], 1);
}

#[test]
fn the_names_of_the_libraries_work_beside_the_short_ones() {
    let ctl = with_users();
    for bounds in ["--start p --end user:2", "--from p --to user:2"] {
        assert_eq!(ctl.run(&format!("scan {bounds}")).text(), "user:1\ta\n");
        assert_eq!(ctl.pipe("txn", format!("scan {bounds}")).text(), "user:1\ta\n");
    }
    ctl.run("persist user:2").text();
    ctl.run("delete other").text();
    assert_eq!(
        ctl.pipe("txn", "ttl user:2; persist other; delete user:1; DEL user:2").text(),
        "-1\n0\n1\n1\n"
    );
}

#[test]
fn ttl_and_ping_answer_as_redis_does() {
    let ctl = with_users();
    assert!((3000..=3600).contains(&ctl.run("ttl user:2").text().trim().parse().unwrap()));
    assert_eq!(ctl.run("ttl other --json").json(), json!({"ttl_ms": null, "expires_at_ms": null}));
    assert_eq!(ctl.pipe("shell", "ttl other; ttl none; ping").text(), "-1\n\nPONG\n");
    ctl.run("ttl none").says(1, "no key");
    Jubectl::bare().run("ping").says(4, "no-server");
}

#[test]
fn a_command_of_redis_is_answered_with_one_that_works() {
    let ctl = with_users();
    for (typed, instead, output) in [
        ("keys user:*", "scan user: --keys-only", "user:1\nuser:2\n"),
        ("scan 0 MATCH o* COUNT 9", "scan o --keys-only", "other\n"),
        ("DECRBY n 5", "add n -5", "-5\n"),
        ("SET k v EX 10 NX", "set k v --ttl 10s --nx", ""),
        ("hset u name ada", "set u/name ada", ""),
        ("hgetall u", "scan u/", "u/name\tada\n"),
        ("mget other k", "get other k", "c\nv\n"),
    ] {
        ctl.run(typed).says(2, &format!("write: jubectl {instead}\n"));
        ctl.pipe("shell", typed).says(2, &format!("write: {instead}\n"));
        assert_eq!(ctl.run(instead).text(), output);
    }
    ctl.run("mset a 1 b 2").says(2, "jubectl txn -e 'set a 1; set b 2'");
    ctl.run("lpush mail hello").says(2, "jubectl queue put mail hello");
    ctl.run("GET k").says(2, "jubectl get");
}
