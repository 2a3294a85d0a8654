//! Clients that stall, hoard and crowd neither exhaust the server nor shut others out.

use std::io::Write;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use jube::{Txn, Value};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::support::raw::wire::ErrorCode;
use crate::support::raw::{Raw, add, get};
use crate::support::server::{Server, eventually};

const SMALL_SERVER: &str = "memory_limit = '32MiB'\nsize = '128MiB'";
const MEMORY_ALLOWED: u64 = 40 << 20;

/// Connects that many clients, each of which sends what the system takes of `bytes` and then does nothing.
fn stalling(server: &Server, clients: usize, bytes: &[u8]) -> Vec<Raw> {
    let stall = |_| {
        let mut raw = Raw::connect(server);
        raw.0.set_nonblocking(true).unwrap();
        let _ = raw.0.write_all(bytes);
        raw.0.set_nonblocking(false).unwrap();
        raw
    };
    (0..clients).map(stall).collect()
}

fn assert_within_its_memory(server: &Server) {
    let taken = server.memory();
    assert!(taken < MEMORY_ALLOWED, "the server has taken {taken} bytes");
}

fn assert_serves_within_its_memory(server: &Server) {
    let client = server.client();
    for round in 0..50 {
        client.set("light", vec![round; 20 << 10]).unwrap();
        assert_eq!(client.get("light").unwrap(), Some(Value::Bytes(vec![round; 20 << 10])));
        assert_within_its_memory(server);
    }
}

#[test]
fn clients_that_pipeline_and_never_read() {
    let server = Server::start(SMALL_SERVER);
    server.client().run(Txn::new().set("small", vec![1; 16 << 10]).set("large", vec![1; 3 << 20])).unwrap();
    let pipeline = |key| (1..=5000).flat_map(|id| get(id, key)).collect::<Vec<_>>();
    let mut hoarders = stalling(&server, 60, &pipeline("small"));
    hoarders.extend(stalling(&server, 30, &pipeline("large")));
    assert_serves_within_its_memory(&server);
    for id in 1..=500 {
        assert_eq!(hoarders[59].receive().result().0, id, "one that reads after all has lost nothing");
    }
}

#[test]
fn a_full_cache_yields_to_large_replies_and_requests() {
    let server = Server::start(SMALL_SERVER);
    let client = server.client();
    client.set("large", vec![1; 7 << 20]).unwrap();
    (0..300).for_each(|n| _ = client.set(format!("{n}"), vec![1; 100 << 10]).unwrap());
    client.checkpoint().unwrap();
    for request in
        [&|| drop(client.get("large").unwrap()), &|| _ = client.set("large", vec![2; 7 << 20]).unwrap()]
            as [&(dyn Fn() + Sync); 2]
    {
        (0..300).for_each(|n| _ = client.get(format!("{n}")).unwrap());
        assert!(client.info().unwrap().cache_bytes > 24 << 20);
        thread::scope(|scope| {
            let running = scope.spawn(request);
            eventually("the reply", || {
                assert_within_its_memory(&server);
                running.is_finished().then_some(())
            });
        });
    }
}

#[test]
fn clients_that_send_half_a_frame_or_only_announce_one() {
    let server = Server::start(SMALL_SERVER);
    let half = |length: u32, sent| [&length.to_le_bytes()[..], &vec![0; sent]].concat();
    let _announcers = stalling(&server, 200, &half(8 << 20, 0));
    server.client().set("large", vec![1; 7 << 20]).unwrap();
    assert!(!server.log().contains("stalled"), "an announcement alone holds no memory");

    let _halves =
        (stalling(&server, 60, &half(8 << 20, 1 << 20)), stalling(&server, 200, &half(60_000, 3000)));
    assert_serves_within_its_memory(&server);
}

#[test]
fn a_client_that_stalls_in_a_large_frame_gives_way_to_one_that_waits() {
    let server = Server::start(SMALL_SERVER);
    let mut staller = Raw::connect(&server);
    // More than the system buffers, so the server has begun to take it in.
    staller.send(&(8_u32 << 20).to_le_bytes()).send(&vec![0; (8 << 20) - 1]);
    server.client().set("large", vec![1; 4 << 20]).unwrap();
    assert!(staller.next().is_none() && server.log().contains("stalled"));
}

#[test]
fn large_requests_and_replies_take_turns_and_all_get_through() {
    let server = Server::start(SMALL_SERVER);
    thread::scope(|scope| {
        for n in 0..12 {
            let client = server.client();
            scope.spawn(move || {
                let (key, value) = (format!("k{n}"), vec![n; (usize::from(n) + 1) * 200_000]);
                let reply = client.run(Txn::new().set(&key, &value[..]).get(&key)).unwrap();
                assert!(reply.value(1).unwrap().as_bytes() == Some(&value));
            });
        }
    });
}

#[test]
fn a_frame_has_only_so_long_to_arrive_but_an_idle_connection_stays() {
    let server = Server::start("frame_timeout = '200ms'");
    let (mut idle, mut slow) = (Raw::connect(&server), Raw::connect(&server));
    assert_eq!(slow.send(&add(1, "n", 0)[..20]).last_word(), (0, ErrorCode::TooLarge));
    assert_eq!(idle.send(&add(1, "n", 0)).receive().sum(), (1, 1));
}

#[test]
fn a_heavy_pipeline_does_not_starve_a_light_client() {
    const BURST: u64 = 30_000;
    let server = Server::start("workers = 1");
    let (mut heavy, mut light) = (Raw::connect(&server), Raw::connect(&server));
    light.send(&get(1, "n")).receive();
    let (mut sender, burst) = (heavy.0.try_clone().unwrap(), add(1, "n", 0).repeat(BURST as usize));

    // With the server paused, both clients' requests are waiting when it next looks.
    server.signal(nix::sys::signal::SIGSTOP);
    sender.set_nonblocking(true).unwrap();
    let queued = sender.write(&burst).unwrap() / (burst.len() / BURST as usize);
    sender.set_nonblocking(false).unwrap();
    light.send(&add(2, "n", 0));
    server.signal(nix::sys::signal::SIGCONT);

    let place = light.receive().sum().1;
    assert!(queued > 1000 && place < 500, "the light client came {place}th, among {queued}");
    assert_eq!(heavy.receive().result().0, 1);
}

#[test]
fn at_the_limit_on_connections_the_answer_is_busy_until_one_leaves() {
    let server = Server::start("max_connections = 2");
    let mut admitted = [Raw::connect(&server), Raw::connect(&server)];
    assert_eq!(Raw::connect(&server).last_word(), (0, ErrorCode::Busy));
    assert_eq!(admitted[1].send(&add(1, "n", 0)).receive().sum(), (1, 1));
    drop(admitted);
    assert_eq!(eventually("a free place", || server.client_with(|_| {}).ok()).add("n", 1), Ok(2));
}

#[test]
fn without_files_to_spare_the_server_waits_without_spinning_and_recovers() {
    let mut server = Server::start("");
    let pid = server.pid().to_string();
    assert!(Command::new("prlimit").args(["--pid", &pid, "--nofile=40:"]).status().unwrap().success());
    let mut crowd = stalling(&server, 60, &[]);
    server.await_log("cannot accept connections");

    let cpu_ticks = || {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>()
    };
    let before = cpu_ticks();
    thread::sleep(Duration::from_millis(500));
    assert!(cpu_ticks() - before < 10);

    let mut last = crowd.pop().unwrap();
    drop(crowd);
    assert_eq!(last.send(&add(1, "n", 0)).receive().sum(), (1, 1));
}

#[test]
fn an_idle_connection_takes_under_8_kib() {
    let (_, files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, files, files).unwrap();
    let count = (files / 2).min(10_000);
    let server = Server::start("");
    let (client, before) = (server.client(), server.memory());
    let mut idle = stalling(&server, count as usize, &get(1, "k").repeat(10));
    idle.iter_mut().for_each(|raw| _ = raw.receive());
    eventually("them all", || (client.info().unwrap().connections > count).then_some(()));
    let each = server.memory().saturating_sub(before) / count;
    assert!(each < 8 << 10, "{count} connections take {each} bytes each");
}
