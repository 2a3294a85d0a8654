//! The network between the members fails, while clients still reach each of them.

use std::thread;

use jube::{Client, ClientOptions, MemberRole};

use super::load::Load;
use super::network::Network;
use super::{int, wait_until};
use crate::support::cluster::Cluster;
use crate::support::server::PATIENCE;

fn on_network(test: impl FnOnce(&Network, &mut Cluster)) {
    let Some(network) = Network::new(3) else { return };
    let mut cluster = Cluster::found(network.start(0, &[]), ClientOptions::default(), Network::entrance);
    (1..3).for_each(|host| _ = cluster.add(network.start(host, &["--join", cluster[0].addr()])));
    cluster.hand_lead_to(0);
    test(&network, &mut cluster);
    cluster.absent.clear();
    cluster.assert_files_agree();
}

#[test]
fn a_leader_that_is_cut_off_commits_nothing_and_answers_no_read() {
    on_network(|network, cluster| {
        cluster.client().set("k", 1).unwrap();
        let mut options = ClientOptions::default();
        (options.retry, options.timeout) = (false, PATIENCE);
        let entrance = Network::entrance(&cluster[0]);
        let [writer, reader, late] = [(); 3].map(|()| Client::connect_with(&entrance, &options).unwrap());
        network.cut_off(0);
        cluster.absent.push(0);
        thread::scope(|scope| {
            scope.spawn(|| writer.set("lost", 1).unwrap_err());
            scope.spawn(|| reader.get("k").unwrap_err());
            cluster.client_at(cluster.leader()).set("k", 2).unwrap();
            late.get("k").unwrap_err();
        });
        network.reconnect(0);
        cluster.absent.clear();
        cluster.hand_lead_to(0);
        assert_eq!(["k", "lost"].map(|key| int(&cluster.client_at(0), key)), [Some(2), None]);
    });
}

#[test]
fn no_client_notices_that_a_leader_or_a_follower_is_cut_off() {
    on_network(|network, cluster| {
        let load = Load::start(|| cluster.client());
        for pick in [Cluster::leader, Cluster::follower] {
            let victim = pick(cluster);
            network.cut_off(victim);
            cluster.absent.push(victim);
            cluster.await_unreachable(victim);
            load.await_progress();
            network.reconnect(victim);
            cluster.absent.clear();
            cluster.settle();
        }
        load.finish();
    });
}

#[test]
fn work_goes_on_while_the_leader_and_one_follower_cannot_reach_each_other() {
    on_network(|network, cluster| {
        let load = Load::start(|| cluster.client());
        network.separate([0, 2]);
        wait_until("the follower to miss its leader", || {
            cluster.line(2, 0).is_some_and(|line| line.role == MemberRole::Unreachable)
        });
        load.await_progress();
        network.reunite([0, 2]);
        load.finish();
    });
}
