//! Jube beside redb, LMDB and fjall, each called from one thread of this process.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use super::{Workload, chosen, ycsb};
use crate::bench::Bench;
use crate::data::{Key, Shape, Tally};
use crate::engines::{self, Engine, FJALL, JUBE, LMDB, Open, REDB};
use crate::interrupt;
use crate::machine::Ticks;
use crate::mix::{Mix, Op, Source};
use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Row, Side, Unit};
use crate::turns::{CheckpointCount, Turn, Turns, alternate, order};

const BATCH: usize = 1000;
const LARGEST_COMMIT_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Task {
    Load,
    Space,
    Ops(Mix),
    GetBatch,
    ScanAll,
}

const MAIN: [Workload<Task>; 6] = [
    Workload::new("embedded/load", "Load, 1,000 keys a commit", Task::Load).aim(&[(FJALL, AtLeast(1.5))]),
    Workload::new("embedded/space", "Space in use", Task::Space).aim(&[(REDB, AtMost(0.85))]),
    Workload::new("embedded/get-single", "Random gets, a transaction each", Task::Ops(Mix::Get))
        .aim(&[(REDB, AtLeast(1.5))]),
    Workload::new("embedded/get-batch", "Random gets, 1,000 a transaction", Task::GetBatch)
        .aim(&[(REDB, AtLeast(1.5))]),
    Workload::new("embedded/scan", "Scanned rows", Task::ScanAll).aim(&[(REDB, AtLeast(1.0))]),
    Workload::new("embedded/commit", "Durable one-key commits", Task::Ops(Mix::Set)).aim(&[
        (REDB, AtLeast(2.0)),
        (LMDB, AtLeast(2.0)),
        (FJALL, AtLeast(0.9)),
    ]),
];

const YCSB: [Workload<Task>; 6] = ycsb!("embedded", ycsb_task);

const LARGE: [Workload<Task>; 2] = [
    Workload::new("embedded/large-get", "Random gets of 16 KiB, lent", Task::Ops(Mix::Get))
        .aim(&[(LMDB, AtLeast(0.8))]),
    Workload::new("embedded/large-commit", "Durable commits of 16 KiB", Task::Ops(Mix::Set)),
];

const fn ycsb_task(workload: char) -> Task {
    Task::Ops(Mix::Ycsb(workload))
}

pub fn names() -> impl Iterator<Item = &'static str> {
    MAIN.iter().chain(&YCSB).chain(&LARGE).map(|workload| workload.name)
}

pub fn run(bench: &Bench) -> Result<()> {
    let keys = bench.flags.keys;
    run_group(bench, Shape::small(keys), &[chosen(bench, &MAIN), chosen(bench, &YCSB)].concat())?;
    run_group(bench, Shape::large(keys), &chosen(bench, &LARGE))
}

fn run_group(bench: &Bench, shape: Shape, workloads: &[&Workload<Task>]) -> Result<()> {
    let Some(first) = workloads.first() else { return Ok(()) };
    let engines = &engines::ALL[..if bench.flags.with_peers() { engines::ALL.len() } else { 1 }];
    let names: Vec<_> = engines.iter().map(|(name, ..)| *name).collect();
    for (name, package, _) in &engines[1..] {
        let version = engines::version(package).unwrap_or_default();
        bench.note_version(
            name,
            &if name == package { version.to_owned() } else { format!("through {package} {version}") },
        );
    }

    let mut loads: Vec<_> = engines.iter().map(|_| Turns::default()).collect();
    let mut stores: Vec<Option<Loaded>> = engines.iter().map(|_| None).collect();
    for side in order(engines.len(), if first.task == Task::Load { bench.flags.pairs.min(3) } else { 1 }) {
        let (name, _, open) = engines[side];
        // The B-trees take several times as long to load and no target rests on it, so they load once.
        if stores[side].is_none() || [JUBE, FJALL].contains(&name) {
            stores[side] = None;
            let (store, turn) = Loaded::new(bench, shape, open).with_context(|| format!("loading {name}"))?;
            loads[side].add(&turn);
            stores[side] = Some(store);
        }
    }
    let mut stores: Vec<_> = stores.into_iter().flatten().collect();

    for workload in workloads {
        stores.iter_mut().try_for_each(Loaded::flush)?;
        if matches!(workload.task, Task::Ops(Mix::Get) | Task::GetBatch) {
            stores.iter().try_for_each(Loaded::warm)?;
        }
        let sides = match workload.task {
            Task::Load => Ok(loads.iter().zip(&names).map(|(turns, name)| turns.side(name)).collect()),
            Task::Space => {
                let space = |(store, name): (&Loaded, &&str)| {
                    Ok(Side::new(name, vec![store.engine.used_bytes()? as f64]))
                };
                stores.iter().zip(&names).map(space).collect()
            }
            task => alternate(&names, workload.pairs(bench), bench.flags.seconds / 8, |side, length| {
                stores[side].turn(task, length)
            }),
        };
        let unit = if workload.task == Task::Space { Unit::Bytes } else { Unit::PerSecond };
        let row = Row::new(workload.title, unit, sides.context(workload.name)?);
        bench.record(workload.name, vec![row.aim(workload.targets)])?;
    }
    Ok(())
}

struct Loaded {
    engine: Box<dyn Engine>,
    source: Source,
    checkpoints: CheckpointCount,
    _folder: TempDir,
}

impl Loaded {
    /// A new store with all records in it, and how long they took to put there.
    fn new(bench: &Bench, shape: Shape, open: Open) -> Result<(Self, Turn)> {
        let folder = bench.folder()?;
        let engine = open(folder.path(), shape, bench.flags.memory_bytes())?;
        let mut store = Self {
            engine,
            source: Source::new(shape),
            checkpoints: CheckpointCount::default(),
            _folder: folder,
        };
        store.checkpoints.advance(store.engine.settle()?);
        let records: Vec<_> = (0..shape.keys).collect();
        let mut batches = records.chunks(BATCH.min(LARGEST_COMMIT_BYTES / shape.value_bytes));
        let turn = store.time(|store, _| {
            batches.next().map(|batch| store.engine.put(batch).map(|()| batch.len() as u64)).transpose()
        })?;
        store.flush()?;
        Ok((store, turn))
    }

    fn flush(&mut self) -> Result<()> {
        self.engine.flush()?;
        self.checkpoints.advance(self.engine.settle()?);
        Ok(())
    }

    /// Reads every record once, so that no timed read waits for the disk.
    fn warm(&self) -> Result<()> {
        (0..self.source.shape.keys).try_for_each(|record| self.engine.get(&[record]))
    }

    fn turn(&mut self, task: Task, length: Duration) -> Result<Turn> {
        self.time(|store, elapsed| (elapsed < length).then(|| store.step(task)).transpose())
    }

    /// Times calls of `step`, which counts its operations, until it gives None. Then lets the store settle.
    fn time(&mut self, mut step: impl FnMut(&mut Self, Duration) -> Result<Option<u64>>) -> Result<Turn> {
        let (mut turn, ticks, start) = (Turn::default(), Ticks::now()?, Instant::now());
        while let Some(ops) = step(self, turn.took)? {
            let elapsed = start.elapsed();
            turn.latencies.record(elapsed - turn.took);
            (turn.ops, turn.took) = (turn.ops + ops, elapsed);
            interrupt::check()?;
        }
        turn.ticks = ticks.elapsed()?;
        turn.checkpoints = self.checkpoints.advance(self.engine.settle()?);
        Ok(turn)
    }

    #[inline]
    fn step(&mut self, task: Task) -> Result<u64> {
        match task {
            Task::Ops(mix) => {
                let mut next = Some(self.source.next(mix));
                while let Some(op) = next {
                    self.apply(op)?;
                    next = self.source.done(op);
                }
                Ok(1)
            }
            Task::GetBatch => {
                let records: [u64; BATCH] = std::array::from_fn(|_| self.source.any_record());
                self.engine.get(&records).map(|()| BATCH as u64)
            }
            Task::ScanAll => {
                let (mut tally, records) = (Tally::new(self.source.shape), self.source.records());
                self.engine.scan(None, usize::MAX, &mut tally)?;
                tally.check_whole(records).map(|()| records)
            }
            Task::Load | Task::Space => bail!("this task has no steps"),
        }
    }

    #[inline]
    fn apply(&mut self, op: Op) -> Result<()> {
        match op {
            Op::Get(record) | Op::Modify(record) => self.engine.get(&[record]),
            Op::Set(record) | Op::Insert(record) => self.engine.put(&[record]),
            Op::Scan { first, limit } => {
                let mut tally = Tally::new(self.source.shape);
                self.engine.scan(Some(&Key::of(first)), limit as usize, &mut tally)?;
                tally.check_from(first, limit)
            }
            _ => bail!("{op:?} is measured over TCP only"),
        }
    }
}
