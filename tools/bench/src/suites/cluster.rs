//! Three members of Jube beside three of etcd, and a new member that copies a large store.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{Workload, chosen};
use crate::bench::Bench;
use crate::data::Shape;
use crate::engines::JUBE;
use crate::interrupt;
use crate::machine::anonymous_bytes;
use crate::mix::Mix;
use crate::net::Until;
use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Row, Side, Unit, grouped};
use crate::servers::{Cluster, Driven, ETCD, Etcd, JubeCluster, Load};
use crate::turns::{Turn, Turns, alternate, order};

const SET_64: Load = Load::new(Mix::Set, 64);

const RATES: [Workload<Load>; 5] = [
    Workload::new("cluster/set-1", "SET, 1 connection", Load::new(Mix::Set, 1)).aim(&[(ETCD, AtLeast(1.2))]),
    Workload::new("cluster/set-64", "SET, 64 connections", SET_64).aim(&[(ETCD, AtLeast(3.0))]),
    Workload::new("cluster/get-64", "Linearizable GET, 64 connections", Load::new(Mix::Get, 64))
        .aim(&[(ETCD, AtLeast(3.0))]),
    Workload::new("cluster/transfer", "Checked transfer, 64 connections", Load::new(Mix::Transfer, 64))
        .aim(&[(ETCD, AtLeast(3.0))]),
    Workload::new("cluster/follower", "SET, 64 connections", Load { relayed: true, ..SET_64 }),
];
const FAILOVER: &str = "cluster/failover";
const JOIN: &str = "cluster/join";
const JOIN_ROOMY: &str = "cluster/join-roomy";
const JOIN_MEMORY: &str = "cluster/join-memory";

const MEMBERS: usize = 3;
const LONGEST_FAILOVER: f64 = 2.0;
const BEFORE: &str = "before it";

type Sides = [Driven<dyn Cluster>];

pub fn names() -> impl Iterator<Item = &'static str> {
    RATES.iter().map(|workload| workload.name).chain([FAILOVER, JOIN, JOIN_MEMORY, JOIN_ROOMY])
}

pub fn run(bench: &Bench) -> Result<()> {
    let (wants, workloads) = (|name| bench.flags.wants(name), chosen(bench, &RATES));
    if !workloads.is_empty() || wants(FAILOVER) {
        // etcd would take minutes to load them all.
        let shape = Shape::small(bench.flags.keys / 10);
        let mut sides = start(bench, shape).context("forming the clusters")?;
        for workload in workloads {
            rate(bench, &mut sides, workload).context(workload.name)?;
        }
        if wants(FAILOVER) {
            bench.record(FAILOVER, vec![failover(bench, &mut sides, shape).context(FAILOVER)?])?;
        }
    }
    if wants(JOIN) || wants(JOIN_MEMORY) {
        let joined = join(bench, 1).context(JOIN)?;
        let title = format!("SET, 64 connections, while a new member copies {} keys", grouped(joined.keys));
        bench.record(JOIN, joined.rows(&title))?;
        bench.record(JOIN_MEMORY, joined.memory_rows(bench))?;
    }
    if wants(JOIN_ROOMY) {
        let joined = join(bench, 2).context(JOIN_ROOMY)?;
        bench.record(JOIN_ROOMY, joined.rows("The same SETs, in files for twice the keys"))?;
    }
    Ok(())
}

fn start(bench: &Bench, shape: Shape) -> Result<Vec<Driven<dyn Cluster>>> {
    // With the file, and so the ring, that it has in the other suites.
    let mut jube = JubeCluster::start(bench, Shape::small(bench.flags.keys))?;
    (1..MEMBERS).try_for_each(|_| jube.add_member(bench))?;
    let mut sides: Vec<Driven<dyn Cluster>> = vec![Driven::new(JUBE, shape, Box::new(jube))];
    if bench.flags.with_peers() {
        sides.push(Driven::new(ETCD, shape, Box::new(Etcd::start(bench, MEMBERS)?)));
    }
    for mix in [Mix::Load, Mix::OpenAccounts] {
        sides.iter_mut().try_for_each(|side| side.pass(Load::new(mix, 256)))?;
    }
    Ok(sides)
}

fn rate(bench: &Bench, sides: &mut Sides, workload: &Workload<Load>) -> Result<()> {
    sides.iter_mut().try_for_each(Driven::flush)?;
    let (load, pairs, seconds) = (workload.task, workload.pairs(bench), bench.flags.seconds);
    let measured = if load.relayed {
        alternate(&["through a follower", "at the leader"], pairs, seconds / 2, |side, length| {
            sides[0].turn(Load { relayed: side == 0, ..load }, length)
        })
    } else {
        let names: Vec<_> = sides.iter().map(|side| side.name.clone()).collect();
        let length = if load.mix == Mix::Set { seconds } else { seconds / 2 };
        alternate(&names, pairs, length, |side, length| sides[side].turn(load, length))
    };
    let row = Row::new(workload.title, Unit::PerSecond, measured?);
    bench.record(workload.name, vec![row.aim(workload.targets)])
}

fn failover(bench: &Bench, sides: &mut Sides, shape: Shape) -> Result<Row> {
    // Elections wait for a random time, so they need more samples than a rate does.
    let kills = 2 * bench.flags.pairs - 1;
    let mut measured: Vec<_> = sides.iter().map(|side| Side::new(&side.name, Vec::new())).collect();
    for side in order(sides.len(), kills) {
        let took = sides[side].server.fail_over(shape).context(sides[side].name.clone())?;
        measured[side].samples.push(took.as_secs_f64());
    }
    measured.push(Side::limit(vec![LONGEST_FAILOVER; kills as usize]));
    let row = Row::new("From killing the leader to the next commit", Unit::Seconds, measured);
    Ok(row.aim(&[(Side::LIMIT, AtMost(1.0))]))
}

struct Joined {
    keys: u64,
    before: Turn,
    meanwhile: Turn,
    took: Duration,
    /// The anonymous memory of the new member, and of the leader.
    peaks: [u64; 2],
}

/// The last member joins while sets go on. The files suit `room` times the keys that they hold.
fn join(bench: &Bench, room: u64) -> Result<Joined> {
    let (flags, shape) = (&bench.flags, Shape::small(10 * bench.flags.keys));
    let first = JubeCluster::start(bench, Shape::small(room * shape.keys))?;
    let mut cluster = Driven::new(JUBE, shape, Box::new(first));
    cluster.pass(Load::pipelined(Mix::LoadSorted))?;
    (2..MEMBERS).try_for_each(|_| cluster.server.add_member(bench))?;
    cluster.flush()?;
    let (mut joiner, client) = (cluster.server.new_member(bench)?, cluster.server.client()?);
    let leader = cluster.server.leader().check()?;

    // The first checkpoint after the load rewrites most of the tree, and falls in neither rate.
    cluster.drive(SET_64, Until::Elapsed(flags.seconds * 15))?;
    let before = cluster.drive(SET_64, Until::Elapsed(flags.seconds * 10))?;
    let (ended, start, mut peaks) = (AtomicBool::new(false), Instant::now(), [0; 2]);
    joiner.start()?;
    let (took, meanwhile) = thread::scope(|scope| {
        let sets = scope.spawn(|| cluster.drive(SET_64, Until::Raised(&ended)));
        let joined = interrupt::wait_for("the new member to vote", || {
            for (peak, id) in peaks.iter_mut().zip([joiner.check()?, leader]) {
                *peak = anonymous_bytes(id)?.max(*peak);
            }
            Ok(sets.is_finished() || JubeCluster::follows(&client, joiner.address)?)
        });
        let took = joined.map(|()| start.elapsed());
        ended.store(true, Relaxed);
        (took, sets.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    Ok(Joined { keys: shape.keys, before, meanwhile: meanwhile?, took: took?, peaks })
}

impl Joined {
    fn rows(&self, title: &str) -> Vec<Row> {
        let rates = vec![only_turn("meanwhile", &self.meanwhile), only_turn(BEFORE, &self.before)];
        let time = vec![Side::new(JUBE, vec![self.took.as_secs_f64()])];
        vec![
            Row::new(title, Unit::PerSecond, rates).aim(&[(BEFORE, AtLeast(0.5))]),
            Row::new("From its start until it votes", Unit::Seconds, time),
        ]
    }

    fn memory_rows(&self, bench: &Bench) -> Vec<Row> {
        let limit = bench.flags.memory_bytes() as f64;
        let row = |(name, peak): (&str, u64)| {
            let sides = vec![Side::new(JUBE, vec![peak as f64]), Side::limit(vec![limit])];
            Row::new(&format!("Peak anonymous memory of {name} meanwhile"), Unit::Bytes, sides)
                .aim(&[(Side::LIMIT, AtMost(1.0))])
        };
        ["the new member", "the leader"].into_iter().zip(self.peaks).map(row).collect()
    }
}

fn only_turn(name: &str, turn: &Turn) -> Side {
    let mut turns = Turns::default();
    turns.add(turn);
    turns.side(name)
}
