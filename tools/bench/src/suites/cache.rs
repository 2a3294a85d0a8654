//! Reads of more than fits in the cache, and what slow work costs the reads of others.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use jube::{Db, KeyRange, Revision, Txn};

use crate::bench::Bench;
use crate::cgroup::{Cgroup, evict};
use crate::data::Shape;
use crate::engines::{FJALL, JUBE};
use crate::fio::{FIO, Fio};
use crate::interrupt;
use crate::mix::{HOT_RECORDS, Mix, Source};
use crate::net::{TICK, Until};
use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Row, Side, Unit, grouped};
use crate::servers::{Driven, FjallServer, Jubed, Load, OnDisk, Server};
use crate::turns::{Turn, Turns, alternate, quietly, take_turns};

const LOADED: &str = "cache/after-load";
const COLD: &str = "cache/cold";
const BESIDE_COLD: &str = "cache/beside-cold";
const BESIDE_ASSERT: &str = "cache/beside-assert";
const BESIDE_DELETE: &str = "cache/beside-delete";
pub const NAMES: [&str; 5] = [LOADED, COLD, BESIDE_COLD, BESIDE_ASSERT, BESIDE_DELETE];

const GETS: Load = Load::pipelined(Mix::Get);
const CACHED_GETS: Load = Load::new(Mix::GetHot, 16);
const ALONE: &str = "alone";
/// No record's key begins so.
const ELSEWHERE: &str = "range/";

pub fn run(bench: &Bench) -> Result<()> {
    let wants = |names: &[&str]| names.iter().any(|name| bench.flags.wants(name));
    if wants(&[LOADED, COLD, BESIDE_COLD]) {
        beyond_the_cache(bench)?;
    }
    if wants(&[BESIDE_ASSERT, BESIDE_DELETE]) {
        beside_ranges(bench)?;
    }
    Ok(())
}

fn beyond_the_cache(bench: &Bench) -> Result<()> {
    let flags = &bench.flags;
    let [shape, small] = [4, 1].map(|times| Shape::small(times * flags.keys));
    // As much as the memory row allows a server, with the kernel's cache counted in.
    let bytes = flags.memory_bytes() / 4 * 5;
    let cgroups = [JUBE, FJALL].into_iter().map(|name| Cgroup::new(name, bytes)).collect::<Result<Vec<_>>>();
    let jubed = |shape| Ok(Box::new(Jubed::start(bench, shape, false)?) as _);
    let (store, side) = after_load(bench, JUBE, shape, || jubed(shape))?;
    let (mut stores, mut sides) = (vec![store], vec![side]);
    let fits = format!("Jube, {} keys", grouped(small.keys));
    if flags.wants(LOADED) {
        sides.push(after_load(bench, &fits, small, || jubed(small))?.1);
    }
    if flags.with_peers() && (flags.wants(LOADED) || flags.wants(COLD)) {
        let (store, side) = after_load(bench, FJALL, shape, || Ok(Box::new(FjallServer::start(bench)?)))?;
        stores.push(store);
        sides.push(side);
    }
    let title = format!("Pipelined GET of {} keys", grouped(shape.keys));
    if flags.wants(LOADED) {
        let row = Row::new(&format!("{title}, straight after the load"), Unit::PerSecond, sides);
        bench.record(LOADED, vec![row.aim(&[(&fits, AtLeast(0.4))])])?;
    }
    if !flags.wants(COLD) && !flags.wants(BESIDE_COLD) {
        return Ok(());
    }

    let how = match &cgroups {
        Ok(_) => format!("in a cgroup of {} MiB", bytes >> 20),
        Err(error) => {
            eprintln!("{COLD}: the kernel's cache is only emptied before each turn: {error:#}");
            "with the kernel's cache emptied before each turn, but no cgroup".to_owned()
        }
    };
    for (side, store) in stores.iter_mut().enumerate() {
        let process = store.start_afresh()?;
        cgroups.iter().try_for_each(|cgroups| cgroups[side].admit(process))?;
        evict(store.server.folder())?;
        // This fills its own cache.
        store.turn(GETS, flags.seconds)?;
    }
    if flags.wants(COLD) {
        let sides = from_the_disk(bench, shape, &mut stores).context(COLD)?;
        let row = Row::new(&format!("{title}, cold, {how}"), Unit::PerSecond, sides);
        bench.record(COLD, vec![row.aim(&[(FIO, AtLeast(0.7))])])?;
    }
    if flags.wants(BESIDE_COLD) {
        let (server, mut source) = (&*stores[0].server, Source::with_seed(shape, 8));
        let read = |length| {
            let generator = Load::new(Mix::Get, 16).generator(server, &mut source)?;
            generator.closed_loop(1, Until::Elapsed(length)).map(drop)
        };
        let row = beside(bench, server, "cold GETs on 16 other connections", || evict(server.folder()), read);
        bench.record(BESIDE_COLD, vec![row.context(BESIDE_COLD)?])?;
    }
    Ok(())
}

/// A new store, and its one turn in the first seconds after its last write. To repeat that takes a new load.
fn after_load(
    bench: &Bench,
    name: &str,
    shape: Shape,
    start: impl Fn() -> Result<Box<dyn OnDisk>>,
) -> Result<(Driven<dyn OnDisk>, Side)> {
    let mut last = None;
    let turn = quietly(|| {
        let store = last.insert(Driven::new(name, shape, start()?));
        store.drive(Load::pipelined(Mix::Load), Until::Sent(shape.keys))?;
        let turn = store.drive(GETS, Until::Elapsed(bench.flags.seconds * 3 / 2))?;
        store.flush().map(|()| turn)
    });
    let mut turns = Turns::default();
    turns.add(&turn.with_context(|| format!("{LOADED}: {name}"))?);
    Ok((last.context("no turn was taken")?, turns.side(name)))
}

fn from_the_disk(bench: &Bench, shape: Shape, stores: &mut [Driven<dyn OnDisk>]) -> Result<Vec<Side>> {
    let fio = Fio::new(bench, shape.keys * shape.record_bytes())?;
    if fio.is_none() {
        eprintln!("{COLD}: fio is not installed, so the disk's own rate is left out");
    }
    let mut names: Vec<_> = stores.iter().map(|store| store.name.clone()).collect();
    names.extend(fio.iter().map(|_| FIO.to_owned()));
    alternate(&names, bench.flags.pairs, bench.flags.seconds / 2, |side, length| match stores.get_mut(side) {
        Some(store) => evict(store.server.folder()).and_then(|()| store.turn(GETS, length)),
        None => fio.as_ref().context("no such side")?.turn(length),
    })
}

fn beside_ranges(bench: &Bench) -> Result<()> {
    let (keys, shape) = (bench.flags.keys, Shape::small(bench.flags.keys));
    let mut store = Driven::new(JUBE, shape, Box::new(Jubed::start(bench, shape, false)?));
    store.pass(Load::pipelined(Mix::Load))?;
    let (server, db) = (&*store.server, store.server.client()?);
    if bench.flags.wants(BESIDE_ASSERT) {
        let mut txn = Txn::new();
        txn.assert_range(KeyRange::prefix(ELSEWHERE), keys, fill_range(db, shape)?);
        let assert = |length| {
            let start = Instant::now();
            while db.run(&txn).map(|_| start.elapsed() < length)? {}
            Ok(())
        };
        let row = beside(bench, server, &format!("AssertRange of {} keys", grouped(keys)), || Ok(()), assert);
        bench.record(BESIDE_ASSERT, vec![row.context(BESIDE_ASSERT)?])?;
    }
    if bench.flags.wants(BESIDE_DELETE) {
        let delete = |_| {
            let count = db.delete_range(KeyRange::prefix(ELSEWHERE))?;
            ensure!(count == keys, "a range of {keys} keys had {count}");
            Ok(())
        };
        let (name, fill) =
            (format!("DelRange of {} keys", grouped(keys)), || fill_range(db, shape).map(drop));
        bench.record(
            BESIDE_DELETE,
            vec![beside(bench, server, &name, fill, delete).context(BESIDE_DELETE)?],
        )?;
    }
    Ok(())
}

fn fill_range(db: &Db, shape: Shape) -> Result<Revision> {
    let (mut txn, value) = (Txn::new(), vec![0; shape.value_bytes]);
    for first in (0..shape.keys).step_by(1000) {
        txn.clear();
        (first..shape.keys.min(first + 1000))
            .for_each(|key| _ = txn.set(format!("{ELSEWHERE}{key:018}"), &value));
        db.run(&txn)?;
        interrupt::check()?;
    }
    Ok(db.checkpoint()?)
}

/// The p99 of cached GETs while another thread does `work`, and without that. They come at a fixed rate, so
/// a stall counts against every one that it holds up. A turn lasts until the work is done.
fn beside<S: Server + ?Sized>(
    bench: &Bench,
    server: &S,
    name: &str,
    prepare: impl Fn() -> Result<()>,
    mut work: impl FnMut(Duration) -> Result<()> + Send,
) -> Result<Row> {
    let (names, mut source) = (["beside it", ALONE], Source::new(Shape::small(HOT_RECORDS)));
    let turns = take_turns(&names, bench.flags.pairs, bench.flags.seconds / 4, |side, length| {
        if side == 0 {
            prepare()?;
        }
        server.settle()?;
        CACHED_GETS.generator(server, &mut source)?.closed_loop(1, Until::Sent(20 * HOT_RECORDS))?;
        let generator = CACHED_GETS.generator(server, &mut source)?;
        thread::scope(|scope| {
            let worker = scope.spawn(|| if side == 0 { work(length) } else { Ok(()) });
            let goes_on = |elapsed| elapsed < length || !worker.is_finished();
            let turn = generator.open_loop(1.0 / TICK.as_secs_f64(), goes_on, |_, _| ());
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and::<Turn>(turn)
        })
    })?;
    let sides = turns.iter().zip(names).map(|(turns, name)| turns.p99_side(name)).collect();
    Ok(Row::new(&format!("p99 of cached GETs beside {name}"), Unit::Seconds, sides)
        .aim(&[(ALONE, AtMost(3.0))]))
}
