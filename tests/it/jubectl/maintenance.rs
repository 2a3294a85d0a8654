//! Making, describing, growing, compacting, validating and repairing a file.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::support::jubectl::Jubectl;

#[test]
fn init_makes_the_layout_that_the_manifest_then_shows() {
    let ctl = Jubectl::bare();
    ctl.run("init data.jube --size 1m").says(2, "16 MiB");
    ctl.run("init data.jube --size 20MiB --page-size 8k --inline-threshold 512 --share wal=20").text();
    let manifest = ctl.run("dump-manifest data.jube --json").json();
    assert_eq!([&manifest["page_size"], &manifest["inline_threshold"]], [8192, 512]);
    let regions = manifest["regions"].as_array().unwrap();
    assert_eq!(regions.iter().find(|region| region["name"] == "wal").unwrap()["length"], 4 << 20);
    assert!(ctl.run("--file data.jube dump-manifest").text().contains(manifest["uuid"].as_str().unwrap()));
}

#[test]
fn info_follows_a_store_through_growth_and_compaction() {
    let ctl = Jubectl::on_file();
    ctl.pipe("txn", "set a 1; set b 2").text();
    let before = ctl.run("info --json").json();
    assert_eq!(ctl.run("checkpoint --json").json()["revision"], before["last_revision"]);
    ctl.run("grow 32MiB").text();
    let grown = ctl.run("info --json").json();
    assert!(grown["free_bytes"].as_u64() > before["free_bytes"].as_u64());
    assert_eq!([&grown["keys"], &grown["file_bytes"]], [2, 32 << 20]);
    assert_eq!(ctl.run("compact --size 16MiB --json").json()["file_bytes"], 16 << 20);
    let page = ctl.run("info").text();
    assert!(page.contains("\nFile         16 MiB, ") && page.contains("\ndata         ░"), "{page}");
    assert!(!page.contains('\x1b'));
    assert_eq!(ctl.run("get b").text(), "2");
}

#[test]
fn damage_is_exit_code_3_and_repair_loses_data_only_when_told_to() {
    let ctl = Jubectl::on_file();
    ctl.run("set small kept").text();
    ctl.pipe("set large", "needle".repeat(2000)).text();
    assert!(ctl.run("validate").text().starts_with("No damage"));
    let last_copy = ctl.read("data.jube").windows(6).rposition(|bytes| bytes == b"needle").unwrap();
    File::options()
        .write(true)
        .open(ctl.path("data.jube"))
        .unwrap()
        .write_all_at(b"N", last_copy as u64)
        .unwrap();
    ctl.run("get large").says(3, "page");
    let damaged = ctl.read("data.jube");

    assert!(
        ctl.run("validate").says(3, "jubectl repair data.jube --dry-run").stdout.starts_with(b"fault: data")
    );
    assert!(ctl.run("repair --dry-run --accept-data-loss").text().contains("This would be lost:"));
    ctl.run("repair").says(3, "--accept-data-loss");
    assert!(ctl.read("data.jube") == damaged);
    assert_eq!(ctl.run("repair --accept-data-loss --json").json()["applied"], true);
    assert_eq!(ctl.run("scan").text(), "small\tkept\n");
}
