//! The commands that read and write keys, and snapshots of them.

use std::io::{BufRead, BufReader};

use jube::{Txn, Value};
use serde_json::json;

use crate::support::jubectl::{Jubectl, Ran};

#[test]
fn values_keep_their_type_and_come_back_exactly() {
    let ctl = Jubectl::on_file();
    let blob: Vec<u8> = (0..=255).chain([b'\n']).collect();
    assert_eq!(ctl.pipe("set blob", &blob).text(), "");
    ctl.pipe("set piped --int", "42\n").text();
    for line in ["set text 007", "set int -5 --int", "set raw 007 --bytes"] {
        ctl.run(line).text();
    }
    let values: Vec<_> = ctl.records().into_iter().map(|(_, record)| record.value).collect();
    assert_eq!(values, [Value::from(&blob[..]), (-5).into(), 42.into(), b"007".into(), "007".into()]);
    assert_eq!(ctl.run("get blob").bytes(), blob);
    assert_eq!(ctl.run("get int").text(), "-5");
}

#[test]
fn json_survives_a_reader_that_holds_numbers_as_doubles() {
    let ctl = Jubectl::on_file();
    let revision =
        ctl.run("--json set n 9007199254740991 --int --flags 7").json()["revision"].as_u64().unwrap();
    let record = json!({"key": "n", "value": 9_007_199_254_740_991_i64, "type": "int", "flags": 7, "revision": revision});
    assert_eq!(ctl.run("get n --json").json(), record);
    assert_eq!(ctl.run("add n 2 --json").json()["sum"], "9007199254740993");
    ctl.pipe("set b", b"\xff\0").text();
    assert_eq!(ctl.run("get b --json").json()["value"], "/wA=");
}

#[test]
fn an_absent_key_is_exit_code_1() {
    let ctl = Jubectl::on_file();
    for line in ["get k", "del k", "expire k 1s"] {
        assert_eq!(ctl.run(line).says(1, "there is no key \"k\"").stdout, b"");
    }
    assert_eq!(ctl.run("add k -3").text(), "-3\n");
    ctl.run("del k").text();
    assert_eq!(ctl.records(), []);
}

#[test]
fn expiry_is_set_kept_and_removed() {
    let ctl = Jubectl::on_file();
    let deadline = |line| {
        ctl.run(line).text();
        ctl.records()[0].1.expires_at_ms
    };
    let first = deadline("set k a --ttl 1h30m").unwrap();
    assert_eq!(deadline("set k b --keep-ttl"), Some(first));
    assert!(deadline("expire k 1d").unwrap() >= first + 22 * 3_600_000);
    assert_eq!(deadline("expire k never"), None);
    ctl.run("expire k 30").says(2, "with its unit");
    ctl.run("expire k 0s").says(2, "more than 0");
}

#[test]
fn bad_values_are_refused_with_the_way_out() {
    let ctl = Jubectl::on_file();
    ctl.run("set k 1.5 --int").says(2, "\"1.5\" is not a whole number");
    ctl.run(&format!("set {} v", "k".repeat(1025))).says(2, "1024");
    ctl.run("set k 5").text();
    ctl.run("add k 1").says(4, "--int");
}

#[test]
fn scans_follow_their_options_and_del_takes_a_prefix() {
    let ctl = Jubectl::on_file();
    ctl.pipe("txn", "set a 0; set b:1 1; set b:2 two; set b:3 3; set c 4").text();
    assert_eq!(ctl.run("scan b:").text(), "b:1\t1\nb:2\ttwo\nb:3\t3\n");
    assert_eq!(ctl.run("scan b: --from b:2 --to z --keys-only").text(), "b:2\nb:3\n");
    assert_eq!(
        ctl.run("scan --to c --reverse --limit 2 --keys-only --json").json_lines(),
        [json!({"key": "b:3"}), json!({"key": "b:2"})]
    );
    assert_eq!(ctl.run("scan b: --from c").text(), "");
    ctl.run("del --prefix=").says(2, "--yes");
    assert_eq!(ctl.run("del --prefix b:").text(), "3\n");
    assert_eq!(ctl.run("del --prefix= --yes").text(), "2\n");
}

#[test]
fn a_long_scan_pages_by_itself_and_ends_quietly_when_its_reader_does() {
    let ctl = Jubectl::on_file();
    let mut txn = Txn::new();
    for n in 0..5000 {
        txn.set(format!("{n:04}"), "v".repeat(100));
    }
    ctl.store().run(&txn).unwrap();
    assert_eq!(ctl.run("scan").text().lines().count(), 5000);
    ctl.pipe("txn", "scan").says(0, "\"jubectl scan\" lists all");
    for command in ["scan", "scan --json", "export", "export --format csv"] {
        let mut child = ctl.spawn(command);
        BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Ran::after(child).text();
    }
}

#[test]
fn a_snapshot_is_read_listed_rolled_back_to_and_dropped() {
    let ctl = Jubectl::on_file();
    ctl.run("set k old").text();
    let revision = ctl.run("snapshot create monday --json").json()["revision"].clone();
    ctl.run("set k new").text();
    for command in ["get k", "scan", "export", "txn"] {
        assert!(
            ctl.pipe(&format!("{command} --snapshot monday"), "get k").text().contains("old"),
            "{command}"
        );
    }
    assert_eq!(ctl.run("snapshot list --json").json()["revision"], revision);
    assert!(ctl.run("snapshot list").text().contains("\nmonday "));
    ctl.pipe("snapshot rollback monday", "y\n").says(2, "--yes");
    assert_eq!(ctl.run("get k").text(), "new");
    ctl.run("snapshot rollback monday --yes").text();
    assert_eq!(ctl.run("get k").text(), "old");
    ctl.run("snapshot drop monday").text();
    ctl.run("get k --snapshot monday").says(4, "monday");
}
