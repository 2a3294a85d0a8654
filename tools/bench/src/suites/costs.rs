//! Jube beside itself: what many connections gain, and what retry tokens and TLS cost.

use anyhow::{Context, Result};

use super::{Workload, chosen};
use crate::bench::Bench;
use crate::data::Shape;
use crate::mix::Mix;
use crate::report::Target::AtLeast;
use crate::report::{Row, Unit};
use crate::servers::{Driven, Jubed, Load};
use crate::turns::alternate;

const ALONE: &str = "1 connection";

/// What sets the first side apart from the second.
#[derive(Clone, Copy, PartialEq)]
enum Contrast {
    Connections,
    Tokens,
    Tls,
}

const SET_64: Load = Load::new(Mix::Set, 64);
const SET_PIPELINED: Load = Load::pipelined(Mix::Set);

const ALL: [Workload<(Contrast, Load)>; 7] = [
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
            Contrast::Tokens => (["retry tokens", "none"], [Load { retry_tokens: true, ..load }, load]),
            Contrast::Tls => (["TLS", "plain"], [load; 2]),
        };
        let sides = alternate(&names, flags.pairs, flags.seconds / 4, |side, length| {
            servers[[first_server, 0][side]].turn(loads[side], length)
        });
        let row = Row::new(workload.title, Unit::PerSecond, sides.context(workload.name)?);
        bench.record(workload.name, vec![row.aim(workload.targets)])?;
    }
    Ok(())
}
