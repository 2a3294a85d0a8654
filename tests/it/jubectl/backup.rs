//! `backup` and `restore`, through files and pipes.

use std::io::{Read, Write};

use nix::sys::signal::Signal;

use crate::support::jubectl::{Jubectl, Ran};
use crate::support::server::signal_child;

fn filled() -> Jubectl {
    let ctl = Jubectl::on_file();
    ctl.pipe("txn", "set a 1 --flags 2 --ttl 1d; set b two").text();
    ctl.pipe("set large", vec![7; 500_000]).text();
    ctl
}

#[test]
fn a_backup_restores_to_the_same_records_at_another_size() {
    let (source, copy) = (filled(), Jubectl::bare());
    assert_eq!(source.run("backup out --json").json()["keys"], 3);
    copy.write("in", source.read("out"));
    assert_eq!(copy.run("restore in data.jube --size 20MiB --json").json()["keys"], 3);
    assert_eq!(copy.path("data.jube").metadata().unwrap().len(), 20 << 20);
    assert_eq!(copy.records(), source.records());

    copy.run("restore in in --force").says(2, "the backup itself");
    copy.run("import in --dry-run").says(2, "jubectl restore");
    copy.run("import data.jube --dry-run").says(2, "is a store");

    source.run("del a").text();
    let piped = source.run("backup - --json").bytes();
    copy.pipe("restore - data.jube --size 16m", &piped).says(4, "--force");
    copy.pipe("restore - data.jube --size 16m --force", &piped).text();
    assert_eq!(copy.records(), source.records());
}

#[test]
fn a_cut_damaged_or_interrupted_restore_leaves_no_file() {
    let (backup, copy) = (filled().run("backup -").bytes(), Jubectl::bare());
    let mut damaged = backup.clone();
    damaged[backup.len() / 2] ^= 1;
    for bad in [&backup[..backup.len() - 1], &damaged, b"key,value\n", b""] {
        copy.pipe("restore - data.jube --size 16m", bad).says(3, "standard input");
    }
    let mut restore = copy.spawn("restore - data.jube --size 16m");
    let mut input = restore.stdin.take().unwrap();
    // More than a pipe holds, so the restore is under way.
    input.write_all(&backup[..400_000]).unwrap();
    signal_child(restore.id(), Signal::SIGINT);
    assert_ne!(Ran::after(restore).code, Some(0));
    assert_eq!(copy.files(), [""; 0]);
}

#[test]
fn a_backup_that_its_reader_cuts_short_has_failed() {
    let ctl = filled();
    let mut backup = ctl.spawn("backup -");
    backup.stdout.take().unwrap().read_exact(&mut [0; 8]).unwrap();
    Ran::after(backup).says(4, "backup");
}
