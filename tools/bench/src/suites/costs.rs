//! Jube beside itself: what many connections gain, and what retry tokens, TLS, idle watches and
//! views cost.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use jube::{KeyRange, Value};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::{Workload, chosen};
use crate::bench::Bench;
use crate::data::{Key, Shape};
use crate::mix::Mix;
use crate::report::Target::AtLeast;
use crate::report::{Row, Unit};
use crate::servers::{Driven, Jubed, Load};
use crate::turns::{Turn, alternate};

const ALONE: &str = "1 connection";
const NONE: &str = "none";
const GET: &str = "a GET";
const IDLE_WATCHES: u32 = 10_000;

/// What sets the first side apart from the second.
#[derive(Clone, Copy, PartialEq)]
enum Contrast {
    Connections,
    Tokens,
    Tls,
    Watches,
    View,
}

const SET_64: Load = Load::new(Mix::Set, 64);
const SET_PIPELINED: Load = Load::pipelined(Mix::Set);

const ALL: [Workload<(Contrast, Load)>; 9] = [
    Workload::new("costs/group-random", "SET, random keys", (Contrast::Connections, SET_64))
        .aim(&[(ALONE, AtLeast(5.0))]),
    Workload::new("costs/group-hot", "SET, one hot key", (Contrast::Connections, Load::new(Mix::SetHot, 64)))
        .aim(&[(ALONE, AtLeast(5.0))]),
    Workload::new("costs/tokens-64", "SET, 64 connections", (Contrast::Tokens, SET_64)),
    Workload::new("costs/tokens-pipelined", "SET, 16 × 64 pipelined", (Contrast::Tokens, SET_PIPELINED)),
    Workload::new("costs/tls-set-64", "SET, 64 connections", (Contrast::Tls, SET_64)),
    Workload::new("costs/tls-get-64", "GET, 64 connections", (Contrast::Tls, Load::new(Mix::Get, 64))),
    Workload::new(
        "costs/tls-get-pipelined",
        "GET, 16 × 64 pipelined",
        (Contrast::Tls, Load::pipelined(Mix::Get)),
    ),
    Workload::new("costs/idle-watches", "SET, 64 connections", (Contrast::Watches, SET_64))
        .aim(&[(NONE, AtLeast(0.9))]),
    Workload::new("costs/view", "Calls of the Rust client, each after a write", (Contrast::View, SET_64))
        .aim(&[(GET, AtLeast(0.5))]),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    ALL.iter().map(|workload| workload.name)
}

pub fn run(bench: &Bench) -> Result<()> {
    let (flags, shape) = (&bench.flags, Shape::small(bench.flags.keys));
    // Without TLS and with it, each started when it is first needed.
    let mut servers: Vec<Driven<Jubed>> = Vec::new();
    for workload in chosen(bench, &ALL) {
        let (contrast, load) = workload.task;
        let first_server = usize::from(contrast == Contrast::Tls);
        while servers.len() <= first_server {
            let mut server =
                Driven::new("jubed", shape, Box::new(Jubed::start(bench, shape, !servers.is_empty())?));
            server.pass(Load::pipelined(Mix::Load))?;
            servers.push(server);
        }
        servers.iter_mut().try_for_each(Driven::flush)?;
        let (names, loads) = match contrast {
            Contrast::Connections => (["64 connections", ALONE], [load, Load { connections: 1, ..load }]),
            Contrast::Tokens => (["retry tokens", NONE], [Load { retry_tokens: true, ..load }, load]),
            Contrast::Tls => (["TLS", "plain"], [load; 2]),
            Contrast::Watches => (["10,000 idle watches", NONE], [load; 2]),
            Contrast::View => (["opening a view", GET], [load; 2]),
        };
        // A turn with watches is long enough for each to be sent a mark of progress.
        let length = if contrast == Contrast::Watches { flags.seconds * 3 / 2 } else { flags.seconds / 4 };
        let sides = alternate(&names, workload.pairs(bench), length, |side, length| {
            let server = &mut servers[[first_server, 0][side]];
            if contrast == Contrast::Watches && side == 0 {
                let count = if flags.smoke { IDLE_WATCHES / 100 } else { IDLE_WATCHES };
                return turn_with_watches(server, count, load, length);
            }
            if contrast == Contrast::View {
                return calls_after_writes(server, side == 0, length);
            }
            server.turn(loads[side], length)
        });
        let row = Row::new(workload.title, Unit::PerSecond, sides.context(workload.name)?);
        bench.record(workload.name, vec![row.aim(workload.targets)])?;
    }
    Ok(())
}

/// Times only the opening of the view, or the GET. The write leaves each view a pending change to hold.
fn calls_after_writes(driven: &mut Driven<Jubed>, opens_views: bool, length: Duration) -> Result<Turn> {
    const KEY: &str = "counter";
    let (client, mut turn, start) = (driven.server.client()?.clone(), Turn::default(), Instant::now());
    while start.elapsed() < length {
        let written = client.add(KEY, 1)?;
        let began = Instant::now();
        let (took, seen) = if opens_views {
            let view = client.snapshot()?;
            (began.elapsed(), view.get(KEY)?)
        } else {
            let seen = client.get(KEY)?;
            (began.elapsed(), seen)
        };
        ensure!(seen == Some(Value::Int(written)), "{seen:?} was read after {written} was written");
        turn.latencies.record(took);
        (turn.ops, turn.took) = (turn.ops + 1, turn.took + took);
    }
    Ok(Turn { checkpoints: driven.settle()?, ..turn })
}

/// Half of the watches are on a key and half on a prefix. They lie among the keys written, and match none.
fn turn_with_watches(driven: &mut Driven<Jubed>, count: u32, load: Load, length: Duration) -> Result<Turn> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let client = driven.server.client()?.clone();
    let before = client.info()?.connections;
    let watch = |number: u32| {
        let name = format!("{}/idle", String::from_utf8_lossy(Key::of(number.into()).bytes()));
        client
            .watch(if number.is_multiple_of(2) { KeyRange::key(name) } else { KeyRange::prefix(name) }, None)
    };
    let watches = (0..count).map(watch).collect::<Result<Vec<_>, _>>();
    let watches = watches.context("cannot open the watches; is the limit on open files above 10,100?")?;
    let turn = driven.turn(load, length)?;
    drop(watches);
    while client.info()?.connections > before {
        thread::sleep(Duration::from_millis(10));
    }
    Ok(turn)
}
