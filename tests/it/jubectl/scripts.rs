//! The script language at work, in `txn` and in a shell that reads from a pipe.

use std::io::{BufRead, BufReader, Write};

use serde_json::json;

use crate::support::jubectl::{Jubectl, Ran};
use crate::support::server::Server;

const TRANSFER: &str = "# Pay Zoë.\nadd zoë 30\nassert alice >= 30\nadd alice -30\n";

#[test]
fn a_script_takes_effect_wholly_or_not_at_all() {
    let ctl = Jubectl::on_file();
    Ran::of(&mut ctl.command(&["txn", "-e", "set alice 50", "-e", "set zoë 0"]), b"").text();
    assert_eq!(ctl.pipe("txn", TRANSFER).text(), "30\n20\n");
    ctl.write("pay", TRANSFER);
    ctl.run("txn pay").says(1, "pay, line 3: assert alice >= 30: ");
    ctl.pipe("txn", "add zoë 1\nad alice 1")
        .says(2, "line 2: there is no command \"ad\"\n    ad alice 1\n    ^^ did you mean add?");
    ctl.pipe("txn", "begin; add zoë 1").says(2, "without its commit");
    ctl.pipe("txn", "begin; add zoë 1; commit; add zoë 1").says(2, "one transaction");
    ctl.pipe("txn", "add zoë 1; rollback").says(2, "one transaction");
    assert_eq!(ctl.run("scan").text(), "alice\t20\nzoë\t30\n");
}

#[test]
fn scripts_saved_on_windows_work() {
    let ctl = Jubectl::on_file();
    ctl.run("add alice 60").text();
    let saved = format!("\u{feff}{}", TRANSFER.replace('\n', "\r\n"));
    assert_eq!(ctl.pipe("txn", &saved).text(), "30\n30\n");
    let utf16: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(ctl.pipe("shell", utf16).text(), "60\n0\n");
}

#[test]
fn json_has_a_result_for_each_statement() {
    let ctl = Jubectl::on_file();
    let report = ctl.pipe("txn --json", "begin; set a 1; add a 2; get b; scan; del a; commit").json();
    let record = json!({"key": "a", "value": 3, "type": "int", "revision": report["revision"]});
    let results =
        json!([{}, {"sum": 3}, {"record": null}, {"records": [record], "more": false}, {"count": 1}]);
    assert_eq!(report["results"], results);
}

#[test]
fn the_shell_judges_assertions_as_the_store_does() {
    let server = Server::start("");
    let ctl = Jubectl::on_server(&server);
    let revision = &ctl.pipe("txn --json", r#"set n 5; set s "5"; set b b"5""#).json()["revision"];
    let same_revision = format!("revision {revision}");
    for (condition, holds_for) in [
        ("exists", "nsb"),
        ("absent", "x"),
        ("== 5", "n"),
        ("== '5'", "s"),
        (r#"== b"5""#, "b"),
        (">= 5", "n"),
        ("> 5", ""),
        ("< 6", "n"),
        ("<= 4", ""),
        ("type bytes", "b"),
        ("revision 0", "x"),
        (&same_revision, "nsb"),
    ] {
        for (key, command) in "nsbx".chars().flat_map(|key| [(key, "txn"), (key, "shell")]) {
            let ran = ctl.pipe(command, format!("begin; assert {key} {condition}; commit"));
            assert_eq!(ran.code, Some((!holds_for.contains(key)).into()), "{command}: {key} {condition}");
        }
    }
}

#[test]
fn a_piped_shell_commits_and_rolls_back_and_stops_at_a_failure() {
    let ctl = Jubectl::on_file();
    let script =
        "set a b\"\\x00\\xff\"\nbegin\nset b 1\nscan b\nrollback\nbegin; add c 2; commit\nget a\nget b\n";
    assert_eq!(ctl.pipe("shell", script).bytes(), b"b\t1\n2\n\0\xff\n\n");
    ctl.pipe("shell", "add c 1\nassert c == 0\nadd c 1").says(1, "line 2");
    ctl.pipe("shell", "begin\nadd c 1").says(2, "rolled back");
    let mut unread = ctl.spawn("shell");
    drop(unread.stdout.take());
    unread.stdin.take().unwrap().write_all(b"scan\nadd c 1\n").unwrap();
    Ran::after(unread).says(4, "the rest was not run");
    assert_eq!(ctl.run("get c").text(), "3");
}

#[test]
fn a_shell_transaction_fails_if_what_it_read_has_changed() {
    let server = Server::start("");
    let (ctl, other) = (Jubectl::on_server(&server), server.client());
    other.set("job:1", "a").unwrap();
    for (read, changed) in [("get job:1", "job:1"), ("scan job:", "job:2")] {
        let mut shell = ctl.spawn("shell");
        let mut input = shell.stdin.take().unwrap();
        writeln!(input, "begin; {read}").unwrap();
        BufReader::new(shell.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        other.set(changed, "b").unwrap();
        writeln!(input, "set decided 1; commit").unwrap();
        drop(input);
        Ran::after(shell).says(1, "begin again");
    }
    assert_eq!(other.get("decided").unwrap(), None);
}
