//! A client with several addresses. The members are stand-ins in front of one server.

use std::thread;
use std::time::Duration;

use jube::{Client, ClientOptions, ErrorKind, KeyRange, Txn, Value, WatchEvent};

use super::{HOUR, NOW, await_waiters, kind, wait_until};
use crate::support::member::Member;
use crate::support::raw::wire::MemberRole as Role;
use crate::support::server::{PATIENCE, Server, eventually};

fn members(server: &Server, standings: [(Role, u64); 3]) -> [Member; 3] {
    standings.map(|(role, term)| Member::new(server.addr(), role, term))
}

fn led_by_the_first(server: &Server) -> [Member; 3] {
    members(server, [(Role::Leader, 1), (Role::Follower, 1), (Role::Follower, 1)])
}

fn connect(members: &[Member]) -> Client {
    Client::connect(&members.iter().map(|member| format!("{}, ", member.addr)).collect::<String>()).unwrap()
}

fn requests(members: &[Member; 3]) -> [usize; 3] {
    members.each_ref().map(|member| member.state().requests)
}

fn depose_silently([old, follower, new]: &[Member; 3]) {
    old.state().mute = true;
    follower.turn(Role::Follower, 2);
    new.turn(Role::Leader, 2);
}

#[test]
fn requests_go_to_the_best_member_that_answers() {
    let server = Server::start("");
    for (standings, expected) in [
        ([(Role::Follower, 1), (Role::Learner, 1), (Role::Leader, 1)], [0, 0, 1]),
        ([(Role::Leader, 1), (Role::Follower, 2), (Role::Leader, 2)], [0, 0, 1]),
        ([(Role::Follower, 3), (Role::Leader, 2), (Role::Follower, 2)], [0, 1, 0]),
        ([(Role::None, 0), (Role::Follower, 1), (Role::Follower, 1)], [0, 1, 0]),
        ([(Role::None, 0); 3], [1, 0, 0]),
    ] {
        let members = members(&server, standings);
        connect(&members).set("k", 1).unwrap();
        assert_eq!(requests(&members), expected, "{standings:?}");
    }
}

#[test]
fn a_silent_address_is_passed_over_and_the_leader_is_remembered() {
    let server = Server::start("");
    let members = led_by_the_first(&server);
    depose_silently(&members);
    let client = connect(&members);
    let _each_on_a_new_connection = [(); 3].map(|()| client.watch(KeyRange::all(), None).unwrap());
    assert_eq!(members[0].state().greetings, 1);
    assert_eq!(requests(&members), [0, 0, 3]);
}

#[test]
fn a_server_that_has_fallen_out_of_the_cluster_gets_no_request() {
    let (server, mut options) = (Server::start(""), ClientOptions::default());
    let members = led_by_the_first(&server);
    options.timeout = Duration::from_secs(1);
    let addrs = members.each_ref().map(|member| member.addr.to_string()).join(",");
    let client = eventually("a connection", || Client::connect_with(&addrs, &options).ok());
    members.iter().for_each(|member| member.turn(Role::None, 0));
    members[0].close_connections();
    client.set("k", 1).unwrap_err();
    assert_eq!(server.client().get("k"), Ok(None));
}

#[test]
fn a_failure_names_every_address() {
    let server = Server::start("");
    let (silent, absent) = (Member::new(server.addr(), Role::Leader, 1), server.path("absent"));
    silent.state().mute = true;
    let mut options = ClientOptions::default();
    options.timeout = Duration::from_millis(200);
    let error =
        Client::connect_with(&format!("{},unix:{}", silent.addr, absent.display()), &options).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unreachable);
    for part in [format!("{}: the server did not answer", silent.addr), "absent: cannot connect".into()] {
        assert!(error.to_string().contains(&part), "{error}");
    }
}

#[test]
fn a_write_to_a_silent_leader_commits_once_at_the_next() {
    let server = Server::start("");
    let members = led_by_the_first(&server);
    let client = connect(&members);
    let (view, spare) = (client.snapshot().unwrap(), [(); 2].map(|()| client.snapshot().unwrap()));
    drop(spare);
    wait_until("the views to close", || members[0].state().requests == 5);
    depose_silently(&members);
    assert_eq!(client.add("n", 1), Ok(1));
    // The other spare connection to the old leader is not tried.
    let _takes_the_new_connection = client.snapshot().unwrap();
    assert_eq!(client.add("n", 1), Ok(2));
    assert_eq!(requests(&members), [6, 0, 3]);
    assert_eq!(kind(view.get("n")), Some(ErrorKind::Unreachable));
}

#[test]
fn a_follower_leads_the_way_to_a_leader_that_is_off_the_list() {
    let server = Server::start("");
    let members = led_by_the_first(&server);
    let client = connect(&members[..2]);
    depose_silently(&members);
    assert_eq!((client.add("n", 1), requests(&members)), (Ok(1), [1, 1, 0]));
}

#[test]
fn a_client_that_fell_back_on_a_follower_moves_to_the_leader() {
    let server = Server::start("");
    let members = led_by_the_first(&server);
    let client = connect(&members);
    members[0].turn(Role::Follower, 1);
    members[0].close_connections();
    assert_eq!(client.add("n", 1), Ok(1));
    members[2].turn(Role::Leader, 2);
    wait_until("the move", || client.get("n").is_ok() && members[2].state().requests > 0);
}

#[test]
fn waits_watches_and_locks_outlast_a_silent_leader() {
    const WAITERS: usize = 50;
    let server = Server::start("");
    let (members, direct) = (led_by_the_first(&server), server.client());
    let client = connect(&members);
    let mut watch = client.watch(KeyRange::prefix("go"), None).unwrap();
    let mut lock = client.lock("lock", HOUR);
    assert_eq!(lock.acquire(NOW), Ok(true));
    thread::scope(|scope| {
        for _ in 0..WAITERS {
            scope.spawn(|| client.run(Txn::new().assert_exists("go").add("n", 1).wait(HOUR)).unwrap());
        }
        await_waiters(&direct, WAITERS as u64);
        // They share their probes, which disturb nothing while the leader stands.
        let before = members[2].state().greetings;
        wait_until("two probes", || members[2].state().greetings >= before + 2);
        assert!(members[2].state().greetings < before + WAITERS / 2);
        assert_eq!(requests(&members)[1..], [0, 0]);

        depose_silently(&members);
        direct.set("go", 1).unwrap();
        lock.renew().unwrap();
    });
    assert_eq!(direct.get("n"), Ok(Some(Value::Int(WAITERS as i64))));
    while !matches!(watch.next_timeout(PATIENCE).unwrap().unwrap(), WatchEvent::Commit(_)) {}
}
