//! SQLite on Jube, embedded and over TCP, beside SQLite on a local file in WAL mode.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use jube::{Db, Store};
use rusqlite::{Connection, params};

use super::{Workload, chosen};
use crate::bench::Bench;
use crate::data::Shape;
use crate::engines::{JUBE, jube_options, settle_jube};
use crate::interrupt;
use crate::report::Target::AtLeast;
use crate::report::{Row, Unit};
use crate::servers::Jubed;
use crate::turns::{CheckpointCount, Turn, alternate};

const SQLITE: &str = "SQLite";
const QUERIES_IN_A_TRANSACTION: u64 = 1000;

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Embedded,
    Served,
}

#[derive(Clone, Copy)]
enum Task {
    Commit,
    QueryInTransaction,
    QueryAlone,
}

const ALL: [Workload<(Place, Task)>; 6] = [
    Workload::new("sql/commit-embedded", "Commits of one row, embedded", (Place::Embedded, Task::Commit))
        .aim(&[(SQLITE, AtLeast(0.8))]),
    Workload::new("sql/commit-tcp", "Commits of one row, over TCP", (Place::Served, Task::Commit))
        .aim(&[(SQLITE, AtLeast(0.5))]),
    Workload::new(
        "sql/query-embedded",
        "Cached queries, 1,000 a transaction, embedded",
        (Place::Embedded, Task::QueryInTransaction),
    )
    .aim(&[(SQLITE, AtLeast(0.9))]),
    Workload::new(
        "sql/query-tcp",
        "Cached queries, 1,000 a transaction, over TCP",
        (Place::Served, Task::QueryInTransaction),
    )
    .aim(&[(SQLITE, AtLeast(0.9))]),
    Workload::new(
        "sql/lone-query-embedded",
        "Cached queries, a transaction each, embedded",
        (Place::Embedded, Task::QueryAlone),
    ),
    Workload::new(
        "sql/lone-query-tcp",
        "Cached queries, a transaction each, over TCP",
        (Place::Served, Task::QueryAlone),
    ),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    ALL.iter().map(|workload| workload.name)
}

pub fn run(bench: &Bench) -> Result<()> {
    let workloads = chosen(bench, &ALL);
    if workloads.is_empty() {
        return Ok(());
    }
    let (folder, whole) = (bench.folder()?, Shape::small(bench.flags.keys));
    let shape = Shape::small(whole.keys / 10);
    let options = jube_options(whole, bench.flags.memory_bytes());
    let store = Store::open_with(folder.path().join("data.jube"), &options)?;
    let jubed = Jubed::start(bench, whole, false)?;
    let mut embedded = Table::in_jube("embedded", &store, shape)?;
    let mut served = Table::in_jube("served", jubed.client()?, shape)?;
    let mut local = Table::in_wal_mode(Connection::open(folder.path().join("local.db"))?, shape)?;
    bench.note_version(SQLITE, rusqlite::version());

    let names = &[JUBE, SQLITE][..if bench.flags.with_peers() { 2 } else { 1 }];
    for workload in workloads {
        let (place, task) = workload.task;
        let mut tables = [if place == Place::Embedded { &mut embedded } else { &mut served }, &mut local];
        let sides = alternate(names, workload.pairs(bench), bench.flags.seconds / 2, |side, length| {
            tables[side].turn(task, length)
        });
        let row = Row::new(workload.title, Unit::PerSecond, sides.context(workload.name)?);
        bench.record(workload.name, vec![row.aim(workload.targets)])?;
    }
    drop(embedded);
    Ok(store.close()?)
}

struct Table {
    sql: Connection,
    store: Option<Db>,
    shape: Shape,
    random: fastrand::Rng,
    checkpoints: CheckpointCount,
}

impl Table {
    fn in_jube(vfs: &str, store: &Db, shape: Shape) -> Result<Self> {
        jube_sqlite::register(vfs, store)?;
        Self::load(Connection::open(format!("file:bench?vfs={vfs}"))?, Some(store.clone()), shape)
    }

    fn in_wal_mode(sql: Connection, shape: Shape) -> Result<Self> {
        let mode: String = sql.query_one("pragma journal_mode = wal", [], |row| row.get(0))?;
        ensure!(mode == "wal", "SQLite stays in the journal mode {mode}");
        Self::load(sql, None, shape)
    }

    fn load(sql: Connection, store: Option<Db>, shape: Shape) -> Result<Self> {
        let cache_kib = 2 * shape.keys * shape.record_bytes() / 1024 + 1024;
        sql.execute_batch(&format!(
            "pragma synchronous = full; pragma cache_size = -{cache_kib};
             create table record(id integer primary key, changes integer, value blob); begin"
        ))?;
        let mut value = Vec::new();
        for record in 0..shape.keys {
            value.clear();
            shape.push_value(record, &mut value);
            // From 1,000 on, a count takes two bytes for long enough that no row grows.
            sql.prepare_cached("insert into record values (?, 1000, ?)")?
                .execute(params![record as i64, value])?;
        }
        sql.execute_batch("commit")?;
        let (random, checkpoints) = (fastrand::Rng::with_seed(1), CheckpointCount::default());
        let mut table = Self { sql, store, shape, random, checkpoints };
        table.settle()?;
        Ok(table)
    }

    fn turn(&mut self, task: Task, length: Duration) -> Result<Turn> {
        let (mut turn, start) = (Turn::default(), Instant::now());
        while turn.took < length {
            turn.ops += self.transact(task)?;
            let elapsed = start.elapsed();
            turn.latencies.record(elapsed - turn.took);
            turn.took = elapsed;
            interrupt::check()?;
        }
        Ok(Turn { checkpoints: self.settle()?, ..turn })
    }

    /// Runs one transaction, and counts its statements.
    fn transact(&mut self, task: Task) -> Result<u64> {
        match task {
            Task::Commit => {
                let mut update =
                    self.sql.prepare_cached("update record set changes = changes + 1 where id = ?")?;
                let changed = update.execute([self.random.u64(..self.shape.keys) as i64])?;
                ensure!(changed == 1, "an update changed {changed} rows");
                Ok(1)
            }
            Task::QueryAlone => self.query(1),
            Task::QueryInTransaction => {
                self.sql.execute_batch("begin")?;
                let count = self.query(QUERIES_IN_A_TRANSACTION)?;
                self.sql.execute_batch("commit")?;
                Ok(count)
            }
        }
    }

    fn query(&mut self, count: u64) -> Result<u64> {
        let mut select = self.sql.prepare_cached("select value from record where id = ?")?;
        for _ in 0..count {
            let record = self.random.u64(..self.shape.keys);
            select.query_row([record as i64], |row| {
                Ok(self.shape.check(record, row.get_ref(0)?.as_blob().ok()))
            })??;
        }
        Ok(count)
    }

    fn settle(&mut self) -> Result<Option<u64>> {
        Ok(self.checkpoints.advance(self.store.as_ref().map(settle_jube).transpose()?))
    }
}
