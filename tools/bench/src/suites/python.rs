//! The Python client beside redis-py. A process of `python/driver.py` for each side makes the calls.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;

use super::{Workload, chosen};
use crate::bench::{Bench, PACKAGE};
use crate::data::Shape;
use crate::engines::JUBE;
use crate::report::Target::{self, AtLeast};
use crate::report::{Row, Unit};
use crate::servers::{Jubed, Server, VALKEY, Valkey};
use crate::turns::{Turn, alternate};

const PEER: [&str; 2] = ["redis~=8.2", "hiredis~=3.5"];
const LEVEL: &[(&str, Target)] = &[(VALKEY, AtLeast(1.0))];

/// A workload for each kind of client. A task is a turn's length, in tenths of `--seconds`.
macro_rules! both_clients {
    ($($name:literal: $title:literal,)*) => {
        [
            $(Workload::new(concat!("python/", $name), $title, 2).aim(LEVEL),)*
            $(Workload::new(concat!("python/asyncio-", $name), concat!($title, ", asyncio"), 2).aim(LEVEL),)*
            Workload::new("python/workers", "Jobs, 16 workers", 5).aim(&[(VALKEY, AtLeast(1.2))]),
        ]
    };
}

const WORKLOADS: [Workload<u32>; 15] = both_clients! {
    "get": "get",
    "set": "set",
    "mget": "mget of 100",
    "mget-varied": "mget of 100, varied sizes",
    "pipeline-get": "Pipeline of 100 gets",
    "pipeline-set": "Pipeline of 100 sets",
    "pipeline-txn": "50 sets and 50 gets in a transaction",
};

pub fn names() -> impl Iterator<Item = &'static str> {
    WORKLOADS.iter().map(|workload| workload.name)
}

pub fn run(bench: &Bench) -> Result<()> {
    let workloads = chosen(bench, &WORKLOADS);
    if workloads.is_empty() {
        return Ok(());
    }
    let folder = bench.folder()?;
    let python = install(folder.path())?;
    let jubed = Jubed::start(bench, Shape::small(bench.flags.keys), false)?;
    let mut sides = vec![Driver::start(bench, &python, JUBE, jubed.address()?, Box::new(jubed))?];
    if bench.flags.with_peers() {
        let valkey = Valkey::start(bench)?;
        sides.push(Driver::start(bench, &python, VALKEY, valkey.address(), Box::new(valkey))?);
    }
    let names = &[JUBE, VALKEY][..sides.len()];
    for workload in workloads {
        let (name, length) = (&workload.name["python/".len()..], bench.flags.seconds * workload.task / 10);
        sides.iter().try_for_each(|side| side.server.flush())?;
        let measured =
            alternate(names, workload.pairs(bench), length, |side, length| sides[side].turn(name, length));
        let row = Row::new(workload.title, Unit::PerSecond, measured.context(workload.name)?);
        bench.record(workload.name, vec![row.aim(workload.targets)])?;
    }
    Ok(())
}

/// Makes a virtual environment with both clients, as a user would, and gives its interpreter.
fn install(folder: &Path) -> Result<PathBuf> {
    let python = folder.join("bin/python");
    let (mut create, mut pip) = (Command::new("python3"), Command::new(&python));
    create.args(["-m", "venv"]).arg(folder);
    pip.args(["-m", "pip", "-q", "--disable-pip-version-check", "install", "--no-compile"]).args(PEER);
    pip.arg(Path::new(PACKAGE).join("../../clients/python"));
    for mut command in [create, pip] {
        let status = command.status().context("cannot run python3; install Python 3.11 or later")?;
        ensure!(status.success(), "{command:?} failed");
    }
    Ok(python)
}

/// It ends with its input, and so never outlives this program for long.
struct Driver {
    process: Child,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
    server: Box<dyn Server>,
}

impl Driver {
    fn start(
        bench: &Bench,
        python: &Path,
        side: &str,
        address: SocketAddr,
        server: Box<dyn Server>,
    ) -> Result<Self> {
        let mut process = Command::new(python)
            .arg(Path::new(PACKAGE).join("python/driver.py"))
            .args([side.to_lowercase(), address.port().to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let (orders, answers) = process.stdin.take().zip(process.stdout.take()).context("no pipes")?;
        let mut driver = Self { process, orders, answers: BufReader::new(answers), server };
        bench.note_version("redis-py", &driver.answer::<String>()?);
        Ok(driver)
    }

    fn turn(&mut self, workload: &str, length: Duration) -> Result<Turn> {
        writeln!(self.orders, "{workload} {}", length.as_secs_f64())?;
        let (took, latencies): (u64, Vec<u64>) = self.answer()?;
        let mut turn =
            Turn { ops: latencies.len() as u64, took: Duration::from_nanos(took), ..Turn::default() };
        latencies.into_iter().for_each(|latency| turn.latencies.record(Duration::from_nanos(latency)));
        self.server.settle()?;
        Ok(turn)
    }

    fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = String::new();
        ensure!(self.answers.read_line(&mut line)? > 0, "the Python driver ended");
        Ok(serde_json::from_str(&line)?)
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
