//! What is measured, and the targets. A workload's name begins with its suite's.

mod cache;
mod cluster;
mod costs;
mod embedded;
mod python;
mod queues;
mod scale;
mod sql;
mod tcp;

use anyhow::Result;

use crate::bench::Bench;
use crate::report::Target;

/// All workloads, in the order of the tables.
pub fn names() -> Vec<&'static str> {
    tcp::names()
        .chain(embedded::names())
        .chain(python::names())
        .chain(queues::names())
        .chain(sql::names())
        .chain(cache::NAMES)
        .chain(scale::NAMES)
        .chain(costs::names())
        .chain(cluster::names())
        .collect()
}

pub fn run(bench: &Bench) -> Result<()> {
    [
        tcp::run,
        cache::run,
        embedded::run,
        python::run,
        queues::run,
        sql::run,
        scale::run,
        costs::run,
        cluster::run,
    ]
    .iter()
    .try_for_each(|suite| suite(bench))
}

struct Workload<T> {
    name: &'static str,
    title: &'static str,
    task: T,
    /// For the ratio of the first side to each side named.
    targets: &'static [(&'static str, Target)],
}

impl<T> Workload<T> {
    const fn new(name: &'static str, title: &'static str, task: T) -> Self {
        Self { name, title, task, targets: &[] }
    }

    const fn aim(mut self, targets: &'static [(&'static str, Target)]) -> Self {
        self.targets = targets;
        self
    }

    /// The run's time goes to the rows that have a target.
    fn pairs(&self, bench: &Bench) -> u32 {
        if self.targets.is_empty() { bench.flags.pairs.min(3) } else { bench.flags.pairs }
    }
}

fn chosen<'a, T>(bench: &Bench, workloads: &'a [Workload<T>]) -> Vec<&'a Workload<T>> {
    workloads.iter().filter(|workload| bench.flags.wants(workload.name)).collect()
}

/// YCSB's core workloads, named under `$suite`. D and E add records, so they come last.
macro_rules! ycsb {
    ($suite:literal, $task:ident) => {
        [
            Workload::new(concat!($suite, "/ycsb-a"), "YCSB A: 50% updates", $task('a')),
            Workload::new(concat!($suite, "/ycsb-b"), "YCSB B: 5% updates", $task('b')),
            Workload::new(concat!($suite, "/ycsb-c"), "YCSB C: reads", $task('c')),
            Workload::new(concat!($suite, "/ycsb-f"), "YCSB F: 50% read-modify-write", $task('f')),
            Workload::new(concat!($suite, "/ycsb-d"), "YCSB D: latest records, 5% inserts", $task('d')),
            Workload::new(concat!($suite, "/ycsb-e"), "YCSB E: short scans, 5% inserts", $task('e')),
        ]
    };
}
use ycsb;
