//! A member's file is lost, old, damaged or another cluster's, or most of the members are gone for good.

use std::fs;
use std::process::Command;

use jube::{ClientOptions, ErrorKind, MemberRole, Options, Store};

use super::load::Load;
use super::{assert_ends, assert_start_fails, int};
use crate::support::cluster::{Cluster, candidate, joining};
use crate::support::jubectl::Jubectl;
use crate::support::server::Server;

fn join_afresh(cluster: &mut Cluster, at: usize) {
    let command = joining(&cluster[at], cluster[cluster.leader()].addr());
    cluster[at].launch(command);
    cluster.settle();
    assert_eq!(cluster.status_at(at).unwrap().members.len(), 3);
}

#[test]
fn a_leader_that_lost_its_disk_is_replaced_at_its_address_under_load() {
    let mut cluster = Cluster::start(3, "");
    let load = Load::start(|| cluster.client());
    cluster[0].kill();
    fs::remove_file(cluster[0].path("data.jube")).unwrap();
    join_afresh(&mut cluster, 0);
    cluster.hand_lead_to(0);
    load.finish();
    cluster.assert_files_agree();
}

#[test]
fn an_empty_store_at_a_members_address_ends_and_can_then_join() {
    let mut cluster = Cluster::start(3, "");
    cluster.client().set("k", 1).unwrap();
    cluster[2].kill();
    fs::remove_file(cluster[2].path("data.jube")).unwrap();
    assert_start_fails(&mut cluster[2], Server::command, 3, "start again with --join");
    join_afresh(&mut cluster, 2);
    cluster.assert_files_agree();
}

#[test]
fn an_old_copy_of_a_file_never_takes_part_again() {
    let mut cluster = Cluster::start(3, "");
    let (file, old) = (cluster[2].path("data.jube"), cluster[2].path("old.jube"));
    cluster[2].stop();
    fs::copy(&file, &old).unwrap();
    cluster[2].restart();
    cluster.client().set("k", 1).unwrap();
    cluster.settle();
    cluster[2].stop();
    fs::rename(&old, &file).unwrap();
    assert_start_fails(&mut cluster[2], Server::command, 3, "as an older copy of it would");
    assert_start_fails(&mut cluster[2], Server::command, 3, "--join");
    fs::remove_file(file).unwrap();
    join_afresh(&mut cluster, 2);
    cluster.assert_files_agree();
}

#[test]
fn a_member_that_meets_a_damaged_page_ends_and_the_others_serve_the_key() {
    const MARK: &[u8] = b"a value that is easy to find in the file";
    let mut cluster = Cluster::start(3, "");
    let db = cluster.client();
    db.set("k", MARK).unwrap();
    cluster.settle();
    cluster.client_at(2).checkpoint().unwrap();
    cluster[2].stop();
    let file = cluster[2].path("data.jube");
    let mut bytes = fs::read(&file).unwrap();
    let in_tree = bytes.windows(MARK.len()).rposition(|window| window == MARK).unwrap();
    bytes[in_tree] ^= 1;
    fs::write(&file, bytes).unwrap();

    cluster[2].restart();
    cluster.hand_lead_to(2);
    // The read that finds the damage may be told of it.
    let _ = db.get("k");
    assert_ends(&mut cluster[2], 3, "--join");
    assert_eq!(db.get("k").unwrap().unwrap().as_bytes(), Some(MARK));
    fs::remove_file(file).unwrap();
}

#[test]
fn a_member_of_another_cluster_at_a_members_address_is_left_alone() {
    let mut cluster = Cluster::start(3, "");
    cluster[2].kill();
    let mut stranger = Server::prepare_member(cluster[2].addr(), "");
    let mut options = Options::default();
    options.layout.size = 16 << 20;
    Store::open_with(stranger.path("data.jube"), &options).unwrap().set("theirs", 1).unwrap();
    stranger.restart();
    let other = Cluster::found(stranger, ClientOptions::default(), |server| server.addr().into());
    cluster[0].await_log("a member of another cluster");
    cluster.await_unreachable(2);
    cluster.client_at(0).set("ours", 1).unwrap();
    assert_eq!(["ours", "theirs"].map(|key| int(&other.client(), key)), [None, Some(1)]);
    assert_eq!(other.line(0, 0).unwrap().role, MemberRole::Leader);
}

#[test]
fn the_last_member_is_detached_and_forms_a_new_cluster() {
    let mut cluster = Cluster::start(3, "");
    let last = cluster.client().set("k", 1).unwrap();
    cluster.settle();
    (0..3).for_each(|at| cluster[at].kill());
    let (mut survivor, ctl) = (candidate(""), Jubectl::bare());
    let file = survivor.path("data.jube");
    fs::rename(cluster[1].path("data.jube"), &file).unwrap();
    ctl.run(&format!("--file {} set k 2", file.display())).says(4, "jubectl cluster detach");
    ctl.run(&format!("--file {} backup saved --json", file.display())).json();
    ctl.run(&format!("restore saved {} --force", file.display())).says(4, "jubectl cluster detach");
    ctl.run(&format!("cluster detach {} --json", file.display())).json();

    survivor.restart();
    assert_eq!(int(&survivor.client(), "k"), Some(1));
    assert!(survivor.client().set("k", 2).unwrap() > last);
    let mut anew = Cluster::found(survivor, ClientOptions::default(), |server| server.addr().into());
    anew.join(candidate(""));
    anew.hand_lead_to(1);
    assert_eq!(int(&anew.client(), "k"), Some(2));
    anew.assert_files_agree();
}

#[test]
fn the_last_member_is_repaired_if_its_log_is_damaged() {
    const MARK: &[u8] = b"a value that is easy to find in the file";
    let mut cluster = Cluster::start(1, "");
    let (db, ctl) = (cluster.client(), Jubectl::bare());
    db.set("kept", 1).unwrap();
    db.set("damaged", MARK).unwrap();
    db.set("behind it", 1).unwrap();
    cluster[0].kill();
    let mut survivor = Server::prepare("");
    let mut bytes = fs::read(cluster[0].path("data.jube")).unwrap();
    let in_log = bytes.windows(MARK.len()).position(|window| window == MARK).unwrap();
    bytes[in_log] ^= 1;
    survivor.write("data.jube", bytes);
    let file = survivor.path("data.jube").display().to_string();

    ctl.run(&format!("repair {file} --accept-data-loss")).says(4, "jubectl cluster detach");
    ctl.run(&format!("cluster detach {file}")).says(3, "jubectl repair");
    ctl.run(&format!("repair {file} --accept-data-loss --json")).json();
    survivor.restart();
    let db = survivor.client();
    assert_eq!(["kept", "damaged"].map(|key| int(&db, key)), [Some(1), None]);
    db.set("anew", 1).unwrap();
}

/// The log lies beyond this limit on the size of its files.
fn fail_writes(server: &Server) {
    let limit = ["--pid", &server.pid().to_string(), "--fsize=8192:"];
    assert!(Command::new("prlimit").args(limit).status().unwrap().success());
}

#[test]
fn the_only_voter_still_reads_after_a_failed_write() {
    let mut cluster = Cluster::start(1, "");
    let db = cluster.client();
    db.set("k", 1).unwrap();
    fail_writes(&cluster[0]);
    assert_eq!(db.set("other", 2).unwrap_err().kind(), ErrorKind::Io);
    for _ in 0..10 {
        assert_eq!(db.create_snapshot("never").unwrap_err().kind(), ErrorKind::ReadOnly);
        assert_eq!(int(&db, "k"), Some(1));
    }
    db.snapshot().unwrap().backup(Vec::new(), |_, _| ()).unwrap();
    cluster[0].signal(nix::sys::signal::SIGTERM);
    assert_eq!(cluster[0].wait().code(), Some(4));
    cluster[0].restart();
    assert_eq!(db.add("k", 1), Ok(2));
}

#[test]
fn a_leader_whose_write_fails_ends_and_no_client_notices() {
    let mut cluster = Cluster::start(3, "");
    let load = Load::start(|| cluster.client());
    fail_writes(&cluster[0]);
    assert_eq!(cluster[0].wait().code(), Some(4));
    load.await_progress();
    cluster[0].restart();
    load.finish();
    cluster.assert_files_agree();
}
