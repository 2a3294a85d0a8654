//! Queues and locks through the Rust client: workers, waking, and what idle workers cost everyone else.

mod clients;

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use jube::{Db, Txn};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use self::clients::{HOUR, Jobs, JubeJobs, RedisJobs, in_batches};
use super::{Workload, chosen};
use crate::bench::Bench;
use crate::data::Shape;
use crate::engines::JUBE;
use crate::interrupt;
use crate::mix::Mix;
use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Row, Side, Unit, grouped};
use crate::servers::{Driven, Jubed, Load, Server, VALKEY, Valkey};
use crate::turns::{Turn, alternate};

const WORKERS: usize = 16;
const WAKING_LIMIT: f64 = 0.005;
const NONE: &str = "none";
/// Long enough for a waiter to be asleep.
const PAUSE: Duration = Duration::from_millis(10);

type Measure = fn(&Bench) -> Result<(Unit, Vec<Side>)>;

const ALL: [Workload<Measure>; 6] = [
    Workload::new("queues/workers", "Jobs, 16 workers", workers),
    Workload::new("queues/behind", "Jobs, behind finished, delayed and taken ones", behind),
    Workload::new("queues/wake-job", "From a put to a waiting worker", wake_job as Measure)
        .aim(&[(Side::LIMIT, AtMost(1.0))]),
    Workload::new("queues/wake-lock", "From a lock's expiry to a waiter", wake_lock as Measure)
        .aim(&[(Side::LIMIT, AtMost(1.0))]),
    Workload::new(
        "queues/parked-get",
        "GET, 64 connections, beside waiting takes",
        (|bench| parked(bench, Mix::Get)) as Measure,
    )
    .aim(&[(NONE, AtLeast(0.9))]),
    Workload::new(
        "queues/parked-set",
        "SET, 64 connections, beside waiting takes",
        (|bench| parked(bench, Mix::Set)) as Measure,
    )
    .aim(&[(NONE, AtLeast(0.9))]),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    ALL.iter().map(|workload| workload.name)
}

pub fn run(bench: &Bench) -> Result<()> {
    chosen(bench, &ALL).into_iter().try_for_each(|workload| {
        let (unit, sides) = (workload.task)(bench).context(workload.name)?;
        bench.record(workload.name, vec![Row::new(workload.title, unit, sides).aim(workload.targets)])
    })
}

/// A server, and the clients of one queue on it.
struct Crew {
    clients: Vec<Box<dyn Jobs>>,
    /// The jobs that are ready.
    jobs: u64,
    server: Box<dyn Server>,
}

impl Crew {
    fn of_jube(bench: &Bench, prepare: impl FnOnce(&Db) -> Result<()>) -> Result<Self> {
        // A job is three keys.
        let jubed = Jubed::start(bench, Shape::small(3 * bench.flags.keys), false)?;
        let db = jubed.client()?;
        prepare(db)?;
        let clients = (0..WORKERS).map(|_| Box::new(JubeJobs::new(db, "jobs")) as _).collect();
        Ok(Self { clients, jobs: 0, server: Box::new(jubed) })
    }

    fn of_each_side(bench: &Bench) -> Result<(&'static [&'static str], Vec<Self>)> {
        let mut crews = vec![Self::of_jube(bench, |_| Ok(()))?];
        if bench.flags.with_peers() {
            let valkey = Valkey::start(bench)?;
            let client = |_| Ok(Box::new(RedisJobs::new(valkey.address(), "jobs")?) as _);
            let clients = (0..WORKERS).map(client).collect::<Result<_>>()?;
            crews.push(Self { clients, jobs: 0, server: Box::new(valkey) });
        }
        Ok((&[JUBE, VALKEY][..crews.len()], crews))
    }

    /// Fills the queue up to `jobs`, and works until the time or the jobs run out.
    fn turn(&mut self, jobs: u64, length: Duration) -> Result<Turn> {
        interrupt::check()?;
        self.clients[0].put(jobs - self.jobs)?;
        self.server.settle()?;
        let began = Instant::now();
        let work = |client: &mut Box<dyn Jobs>| {
            let (mut latencies, mut last) = (Vec::new(), began);
            while last - began < length && client.work(false, &mut || ())? {
                latencies.push(last.elapsed());
                last = Instant::now();
            }
            Ok(latencies)
        };
        let latencies = thread::scope(|scope| {
            let workers: Vec<_> =
                self.clients.iter_mut().map(|client| scope.spawn(move || work(client))).collect();
            workers.into_iter().map(joined).collect::<Result<Vec<_>>>()
        })?
        .concat();
        let mut turn = Turn { ops: latencies.len() as u64, took: began.elapsed(), ..Turn::default() };
        latencies.into_iter().for_each(|latency| turn.latencies.record(latency));
        self.jobs = jobs - turn.ops;
        self.server.settle()?;
        Ok(turn)
    }

    /// The time from the start of a put until a waiting worker has the job, several times.
    fn wakings(&mut self, times: u32) -> Result<Vec<f64>> {
        let [producer, worker, ..] = &mut self.clients[..] else { unreachable!("a crew is larger") };
        let (taken, receipts) = mpsc::channel();
        thread::scope(|scope| {
            let worker = scope.spawn(move || {
                (0..times)
                    .try_for_each(|_| worker.work(true, &mut || _ = taken.send(Instant::now())).map(drop))
            });
            let waking = |_| {
                thread::sleep(PAUSE);
                let began = Instant::now();
                producer.put(1)?;
                Ok((receipts.recv()? - began).as_secs_f64())
            };
            let samples = (0..times).map(waking).collect();
            joined(worker).and(samples)
        })
    }
}

fn joined<T>(thread: thread::ScopedJoinHandle<'_, Result<T>>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a worker panicked"))?
}

fn in_turns(bench: &Bench, names: &[&str], mut crews: Vec<Crew>) -> Result<(Unit, Vec<Side>)> {
    let flags = &bench.flags;
    let turn = |side: usize, length| crews[side].turn(flags.keys / 10, length);
    Ok((Unit::PerSecond, alternate(names, flags.pairs.min(3), flags.seconds / 2, turn)?))
}

fn workers(bench: &Bench) -> Result<(Unit, Vec<Side>)> {
    let (names, crews) = Crew::of_each_side(bench)?;
    in_turns(bench, names, crews)
}

/// As many jobs as `--keys`, a third of each kind.
fn behind(bench: &Bench) -> Result<(Unit, Vec<Side>)> {
    let crowd = |db: &Db| {
        let queue = db.queue("jobs");
        in_batches(bench.flags.keys / 3, |values| {
            let mut txn = Txn::new();
            for value in &values {
                txn.enqueue(&queue, value).enqueue(&queue, value).enqueue_after(&queue, value, HOUR);
            }
            db.run(&txn)?;
            // A take ends early once its reply is full.
            let mut taken = Vec::new();
            while taken.len() < 2 * values.len() {
                let jobs = queue.take_many(values.len(), HOUR, Duration::ZERO)?;
                ensure!(!jobs.is_empty(), "the queue ran out of jobs");
                taken.extend(jobs);
            }
            taken.iter().take(values.len()).fold(txn.clear(), Txn::done);
            db.run(&txn)?;
            interrupt::check()
        })?;
        ensure!(queue.counts()?.taken == bench.flags.keys / 3, "the queue is not as it was to be");
        Ok(())
    };
    let crews = vec![Crew::of_jube(bench, crowd)?, Crew::of_jube(bench, |_| Ok(()))?];
    in_turns(bench, &[&format!("{} jobs", grouped(bench.flags.keys)), NONE], crews)
}

fn wake_job(bench: &Bench) -> Result<(Unit, Vec<Side>)> {
    let ((names, crews), times) = (Crew::of_each_side(bench)?, 15 * bench.flags.pairs);
    let sides = names.iter().zip(crews).map(|(name, mut crew)| Ok(Side::new(name, crew.wakings(times)?)));
    Ok(beside_limit(sides.collect::<Result<_>>()?))
}

/// The expiry is reckoned from before the holder asked, so it errs on the long side.
fn wake_lock(bench: &Bench) -> Result<(Unit, Vec<Side>)> {
    let jubed = Jubed::start(bench, Shape::small(bench.flags.keys), false)?;
    let waking = |_| {
        let db = jubed.client()?;
        let (mut waiter, began) = (db.lock("leader", HOUR), Instant::now());
        ensure!(
            db.lock("leader", PAUSE).acquire(Duration::ZERO)? && waiter.acquire(HOUR)?,
            "the lock is held"
        );
        let late = began.elapsed().saturating_sub(PAUSE);
        waiter.release()?;
        Ok(late.as_secs_f64())
    };
    Ok(beside_limit(vec![Side::new(JUBE, (0..15 * bench.flags.pairs).map(waking).collect::<Result<_>>()?)]))
}

fn beside_limit(mut sides: Vec<Side>) -> (Unit, Vec<Side>) {
    sides.push(Side::limit(vec![WAKING_LIMIT; sides[0].samples.len()]));
    (Unit::Seconds, sides)
}

/// One take waits for every hundred of `--keys`, each on a thread and a connection of its own.
fn parked(bench: &Bench, mix: Mix) -> Result<(Unit, Vec<Side>)> {
    let (flags, shape) = (&bench.flags, Shape::small(bench.flags.keys));
    let (takes, most_files) = ((flags.keys / 100).min(10_000), getrlimit(Resource::RLIMIT_NOFILE)?.1);
    ensure!(
        most_files > takes + 1000,
        "{takes} waiting takes need more than the limit of {most_files} open files"
    );
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let mut servers = Vec::new();
    for _ in 0..2 {
        let mut server = Driven::new(JUBE, shape, Box::new(Jubed::start(bench, shape, false)?));
        server.pass(Load::pipelined(Mix::Load))?;
        servers.push(server);
    }
    let db = Db::clone(servers[0].server.client()?);
    for _ in 0..takes {
        let queue = db.queue("idle");
        thread::Builder::new().stack_size(128 << 10).spawn(move || queue.take(HOUR, HOUR))?;
    }
    // Now and then one is between two slices of its wait.
    interrupt::wait_for("the takes", || Ok(db.info()?.waiting_transactions >= takes - takes / 100))?;
    let names = [&format!("{} takes", grouped(takes)), NONE];
    let sides = alternate(&names, flags.pairs, flags.seconds / 2, |side, length| {
        servers[side].turn(Load::new(mix, 64), length)
    });
    JubeJobs::new(&db, "idle").put(takes)?;
    interrupt::wait_for("the takes to end", || Ok(db.queue("idle").counts()?.taken == takes))?;
    Ok((Unit::PerSecond, sides?))
}
