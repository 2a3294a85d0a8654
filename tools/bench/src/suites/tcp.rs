//! Jube beside Valkey, and beside etcd for transfers. A group of workloads shares one loading of its servers.

use anyhow::{Context, Result};

use super::{Workload, chosen, ycsb};
use crate::bench::Bench;
use crate::data::Shape;
use crate::engines::JUBE;
use crate::mix::Mix;
use crate::report::Target::{AtLeast, AtLeastAndP99};
use crate::report::{Row, Unit};
use crate::servers::{Driven, ETCD, Etcd, Jubed, Load, VALKEY, Valkey};
use crate::turns::alternate;

const MAIN: [Workload<Load>; 7] = [
    Workload::new("tcp/set-1", "SET, 1 connection", Load::new(Mix::Set, 1)).aim(&[(VALKEY, AtLeast(1.25))]),
    Workload::new("tcp/set-64", "SET, 64 connections", Load::new(Mix::Set, 64))
        .aim(&[(VALKEY, AtLeastAndP99(1.5))]),
    Workload::new("tcp/set-pipelined", "SET, 16 × 64 pipelined", Load::pipelined(Mix::Set))
        .aim(&[(VALKEY, AtLeast(2.0))]),
    Workload::new("tcp/add-hot", "Add to one hot key, 64 connections", Load::new(Mix::AddHot, 64))
        .aim(&[(VALKEY, AtLeast(1.25))]),
    Workload::new("tcp/get-64", "GET, 64 connections", Load::new(Mix::Get, 64))
        .aim(&[(VALKEY, AtLeastAndP99(1.05))]),
    Workload::new("tcp/get-pipelined", "GET, 16 × 64 pipelined", Load::pipelined(Mix::Get))
        .aim(&[(VALKEY, AtLeast(1.0))]),
    Workload::new("tcp/transfer", "Checked transfer, 64 connections", Load::new(Mix::Transfer, 64))
        .aim(&[(VALKEY, AtLeast(1.5)), (ETCD, AtLeast(5.0))]),
];

const YCSB: [Workload<Load>; 6] = ycsb!("tcp", ycsb_load);

const LARGE: [Workload<Load>; 2] = [
    Workload::new("tcp/large-set", "SET of 16 KiB, 64 connections", Load::new(Mix::Set, 64)),
    Workload::new("tcp/large-get", "GET of 16 KiB, 64 connections", Load::new(Mix::Get, 64)),
];

const fn ycsb_load(workload: char) -> Load {
    Load::new(Mix::Ycsb(workload), 64)
}

pub fn names() -> impl Iterator<Item = &'static str> {
    MAIN.iter().chain(&YCSB).chain(&LARGE).map(|workload| workload.name)
}

pub fn run(bench: &Bench) -> Result<()> {
    let keys = bench.flags.keys;
    run_group(bench, Shape::small(keys), &chosen(bench, &MAIN))?;
    // Its scans must not meet the counter or the accounts.
    run_group(bench, Shape::small(keys), &chosen(bench, &YCSB))?;
    run_group(bench, Shape::large(keys), &chosen(bench, &LARGE))
}

fn run_group(bench: &Bench, shape: Shape, workloads: &[&Workload<Load>]) -> Result<()> {
    if workloads.is_empty() {
        return Ok(());
    }
    let mut sides: Vec<Driven> = vec![Driven::new(JUBE, shape, Box::new(Jubed::start(bench, shape, false)?))];
    if bench.flags.with_peers() {
        sides.push(Driven::new(VALKEY, shape, Box::new(Valkey::start(bench)?)));
    }
    sides.iter_mut().try_for_each(|side| side.pass(Load::pipelined(Mix::Load)))?;
    for workload in workloads {
        prepare(bench, shape, &mut sides, workload.task.mix)
            .and_then(|()| measure(bench, &mut sides, workload))
            .context(workload.name)?;
        sides.retain(|side| side.name != ETCD);
    }
    Ok(())
}

fn prepare(bench: &Bench, shape: Shape, sides: &mut Vec<Driven>, mix: Mix) -> Result<()> {
    if mix == Mix::Transfer && bench.flags.with_peers() {
        sides.push(Driven::new(ETCD, shape, Box::new(Etcd::start(bench, 1)?)));
    }
    sides.iter_mut().try_for_each(|side| match mix {
        Mix::Transfer => side.pass(Load::new(Mix::OpenAccounts, 256)),
        Mix::Ycsb('e') if side.name == VALKEY => side.pass(Load::pipelined(Mix::LoadIndexed)),
        _ => side.flush(),
    })
}

fn measure(bench: &Bench, sides: &mut [Driven], workload: &Workload<Load>) -> Result<()> {
    let (load, flags) = (workload.task, &bench.flags);
    let length = match load.mix {
        _ if workload.targets.is_empty() => flags.seconds / 4,
        Mix::Get | Mix::Transfer => flags.seconds / 2,
        // Long enough to take in checkpoints and rewrites of the log.
        _ => flags.seconds * 3 / 2,
    };
    let names: Vec<_> = sides.iter().map(|side| side.name.clone()).collect();
    let measured =
        alternate(&names, workload.pairs(bench), length, |side, length| sides[side].turn(load, length))?;
    bench.record(
        workload.name,
        vec![Row::new(workload.title, Unit::PerSecond, measured).aim(workload.targets)],
    )
}
