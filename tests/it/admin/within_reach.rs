//! Stores that cannot make a checkpoint, or cannot be written at all, still give up everything that they hold.

use std::fs;
use std::io::BufRead;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use jube::{Db, ErrorKind, Options, Store, Txn};

use crate::support::fixtures::unpack;
use crate::support::jubectl::{Jubectl, Ran};
use crate::support::server::Server;

const WARNING: &str = "its last commits are safe in the log";

/// What `stalled.jube` holds: release 1.0 acknowledged a move from `queue/` to `done/`, and could not merge it.
fn assert_whole(db: &Db) {
    let expected =
        (0..900).map(|n| format!("done/{n:08}")).chain((900..13_260).map(|n| format!("queue/{n:08}")));
    let view = db.snapshot().unwrap();
    assert_eq!(view.key_count(), 13_260);
    assert!(
        view.scan(..)
            .map(Result::unwrap)
            .map(|(key, record)| (key, record.value))
            .eq(expected.map(|key| (key, vec![b'v'; 900].into())))
    );
    assert!(db.get("done/00000899").unwrap().is_some() && db.get("queue/00000899").unwrap().is_none());
}

fn stalled() -> Jubectl {
    let jubectl = Jubectl::on_file();
    jubectl.write("data.jube", unpack("v1/stalled.jube.gz"));
    jubectl
}

#[test]
fn a_stalled_file_is_read_backed_up_and_repaired_and_goes_on_once_it_has_grown() {
    let jubectl = stalled();
    assert_whole(&jubectl.store());
    jubectl.run("set a b").says(4, "jubectl grow 32MiB");
    assert_eq!(jubectl.run("export").says(0, WARNING).stdout.lines().count(), 13_260);
    jubectl.run("backup copy").says(0, WARNING);
    jubectl.run("repair").says(0, WARNING);
    jubectl.run("grow 32MiB").says(0, WARNING);
    assert_whole(&jubectl.store());
    jubectl.run("set a b").text();

    let (copy, restored) = (fs::File::open(jubectl.path("copy")).unwrap(), jubectl.path("restored.jube"));
    let mut options = jube::admin::RestoreOptions::default();
    options.layout.size = 32 << 20;
    jube::admin::restore(copy, &restored, &options, |_, _| ()).unwrap();
    assert_whole(&Store::open(restored).unwrap());
}

#[test]
fn a_stalled_file_is_compacted_to_the_size_that_it_had() {
    let jubectl = stalled();
    jubectl.run("compact").says(0, WARNING);
    assert_eq!(fs::metadata(jubectl.path("data.jube")).unwrap().len(), 16 << 20);
    assert_whole(&jubectl.store());
    jubectl.run("del done/00000000").text();
}

#[test]
fn a_stalled_server_reads_and_goes_on_once_it_has_grown_by_request_or_by_itself() {
    for config in ["", "max_size = \"32MiB\""] {
        let mut server = Server::prepare(config);
        server.write("data.jube", unpack("v1/stalled.jube.gz"));
        server.restart();
        let client = server.client();
        assert_whole(&client);
        if config.is_empty() {
            assert_eq!(client.set("a", 1).unwrap_err().kind(), ErrorKind::Full);
            // A view that outlasts the stall keeps its state.
            let view = client.snapshot().unwrap();
            client.grow(32 << 20).unwrap();
            client.run(Txn::new().del("done/00000000")).unwrap();
            assert!(view.get("done/00000000").unwrap().is_some());
        }
        client.set("a", 1).unwrap();
        server.kill();
        server.restart();
        assert_eq!(server.client().get("a").unwrap(), Some(1.into()));
        assert_eq!(server.client().validate().unwrap().faults, []);
    }
}

#[test]
fn a_reader_replays_in_memory_and_changes_no_byte() {
    let jubectl = stalled();
    let mut options = Options::default();
    options.read_only = true;
    let store = Store::open_with(jubectl.path("data.jube"), &options).unwrap();
    assert_whole(&store);
    assert_eq!(store.set("a", 1).unwrap_err().kind(), ErrorKind::ReadOnly);
    assert_eq!(Store::open(jubectl.path("data.jube")).unwrap_err().kind(), ErrorKind::InUse);
    store.close().unwrap();
    assert!(jubectl.read("data.jube") == unpack("v1/stalled.jube.gz"));
    assert_eq!(Store::open_with(jubectl.path("absent.jube"), &options).unwrap_err().kind(), ErrorKind::Io);
}

#[test]
fn jubectl_reads_a_file_that_it_may_not_write() {
    let jubectl = Jubectl::on_file();
    jubectl.run("set kept 1").text();
    jubectl.run("set gone 1 --ttl 1ms").text();
    let path = jubectl.path("data.jube");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o400)).unwrap();
    // Root is bound by a file's mode only without this capability.
    let is_root = fs::metadata(&path).unwrap().uid() == 0;
    let run = |words: &str| {
        let mut command = Command::new(if is_root { "setpriv" } else { "env" });
        command.args(["--bounding-set=-dac_override", "--inh-caps=-all"].iter().filter(|_| is_root));
        command.arg(env!("CARGO_BIN_EXE_jubectl")).arg("--file").arg(&path).args(words.split(' '));
        let piped = std::process::Stdio::piped;
        Ran::of(command.env_remove("JUBE_ADDR").stdin(piped()).stdout(piped()).stderr(piped()), b"")
    };
    assert_eq!(run("export").text().lines().count(), 1);
    assert!(!run("backup -").bytes().is_empty());
    run("set a b").says(4, "Permission denied");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
}

#[test]
fn a_server_that_has_stopped_writing_gives_a_view_of_every_acknowledged_commit() {
    let mut server = Server::start("");
    let client = server.client();
    client.set("merged", 1).unwrap();
    client.checkpoint().unwrap();
    client.set("logged", 2).unwrap();
    client.set_with("expired", 3, jube::SetOptions::new().ttl(std::time::Duration::from_millis(20))).unwrap();
    fs::remove_file(server.path("data.jube")).unwrap();
    server.await_log("stopped writing");
    let keys: Vec<_> = client.snapshot().unwrap().scan(..).keys().map(Result::unwrap).collect();
    assert!(keys.ends_with(&["logged".into(), "merged".into()]), "{keys:?}");
    client.snapshot().unwrap().backup(Vec::new(), |_, _| ()).unwrap();
    server.kill();
}
