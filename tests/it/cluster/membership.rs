//! Forming a cluster, joining it, handing over its lead and leaving it.

use jube::{ClientOptions, ErrorKind};

use super::load::Load;
use super::{assert_ends, assert_refused, assert_start_fails, int, wait_until};
use crate::support::cluster::{Cluster, candidate, joining};
use crate::support::jubectl::Jubectl;
use crate::support::server::Server;

#[test]
fn a_busy_store_becomes_a_cluster_and_others_join_it() {
    let mut first = candidate("");
    first.restart();
    let load = Load::start(|| first.client());
    let mut cluster = Cluster::found(first, ClientOptions::default(), |server| server.addr().into());
    load.await_progress();
    cluster.join(candidate(""));
    cluster.settle();
    let mut third = candidate("");
    third.launch(joining(&third, cluster[cluster.follower()].addr()));
    cluster.add(third);
    cluster.hand_lead_to(2);
    load.finish();
    cluster.assert_files_agree();
}

#[test]
fn a_follower_and_then_the_leader_are_removed_under_load() {
    let mut cluster = Cluster::start(3, "");
    let (load, db) = (Load::start(|| cluster.client()), cluster.client());
    for pick in [Cluster::follower, Cluster::leader] {
        let leaver = pick(&cluster);
        db.cluster_remove(cluster[leaver].addr()).unwrap();
        assert_ends(&mut cluster[leaver], 0, "has been removed");
        assert_start_fails(&mut cluster[leaver], Server::command, 3, "has left its cluster");
        load.await_progress();
    }
    assert_eq!(db.cluster_status().unwrap().members.len(), 1);
    load.finish();
}

#[test]
fn a_member_is_removed_by_a_client_that_knows_no_other() {
    let mut cluster = Cluster::start(3, "");
    for pick in [Cluster::follower, Cluster::leader] {
        let leaver = pick(&cluster);
        cluster.client_at(leaver).cluster_remove(cluster[leaver].addr()).unwrap();
        assert_ends(&mut cluster[leaver], 0, "has been removed");
    }
}

#[test]
fn a_member_that_was_removed_while_down_learns_so_when_it_starts() {
    let mut cluster = Cluster::start(3, "");
    cluster[2].kill();
    cluster.client().cluster_remove(cluster[2].addr()).unwrap();
    assert_start_fails(&mut cluster[2], Server::command, 0, "has been removed");
}

#[test]
fn a_member_ignores_join_and_starts_only_at_its_own_address() {
    let mut cluster = Cluster::start(2, "");
    cluster[1].stop();
    let elsewhere = |server: &Server| {
        let mut command = server.command();
        command.args(["--listen", "127.0.0.1:0"]);
        command
    };
    assert_start_fails(&mut cluster[1], elsewhere, 2, "start it there");
    let again = joining(&cluster[1], cluster[0].addr());
    cluster[1].launch(again);
    cluster.settle();
    assert!(!cluster[1].log().contains("joined"));
}

#[test]
fn joining_replaces_no_data_and_needs_a_cluster() {
    let (cluster, mut server) = (Cluster::start(1, ""), Server::start(""));
    assert_start_fails(&mut candidate(""), |it| joining(it, server.addr()), 2, "jubectl cluster init");
    server.client().set("mine", 1).unwrap();
    server.stop();
    assert_start_fails(&mut server, |it| joining(it, cluster[0].addr()), 2, "holds data of its own");
    assert_eq!(int(&server.store(), "mine"), Some(1));
    assert_eq!(cluster.status_at(0).unwrap().members.len(), 1);
}

#[test]
fn each_refusal_says_what_to_do() {
    let plain = Server::start("");
    assert_refused(plain.client().cluster_status(), ErrorKind::BadRequest, "jubectl cluster init");

    let mut cluster = Cluster::start(1, "");
    let db = cluster.client();
    assert_refused(db.cluster_init(), ErrorKind::AlreadyExists, "jubectl cluster status");
    assert_refused(db.cluster_remove(cluster[0].addr()), ErrorKind::BadRequest, "jubectl cluster detach");
    assert_refused(db.cluster_transfer("nobody:1"), ErrorKind::BadRequest, cluster[0].addr());
    assert_refused(db.cluster_remove("nobody:1"), ErrorKind::BadRequest, cluster[0].addr());

    let [_, down] = [(); 2].map(|()| cluster.join(candidate("")));
    cluster.hand_lead_to(0);
    cluster[down].kill();
    cluster.await_unreachable(down);
    assert_refused(db.cluster_transfer(cluster[down].addr()), ErrorKind::BadRequest, "cannot lead now");
    assert_refused(db.cluster_remove(cluster[1].addr()), ErrorKind::BadRequest, "unreachable first");
}

#[test]
fn jubectl_forms_shows_and_changes_a_real_cluster() {
    let (mut first, mut second) = (candidate(""), candidate(""));
    first.restart();
    let ctl = Jubectl::on_server(&first);
    assert!(ctl.run("cluster init").text().ends_with(&format!("--join {}\n", first.addr())));
    second.launch(joining(&second, first.addr()));
    wait_until("a second voter", || ctl.run("cluster status").text().contains("follower"));
    ctl.run(&format!("cluster transfer {} --json", second.addr())).json();
    wait_until("the new leader", || ctl.run("cluster status --json").json()["leader"] == second.addr());
    ctl.run(&format!("cluster remove {} --json", first.addr())).json();
    assert_ends(&mut first, 0, "has been removed");
}
