//! Jube with ten times the keys, beside Jube with the usual number, both behind `jubed`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::bench::Bench;
use crate::data::Shape;
use crate::machine::anonymous_bytes;
use crate::mix::Mix;
use crate::net::Until;
use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Row, Side, Unit, grouped};
use crate::servers::{Driven, Jubed, Load, Server};
use crate::turns::{Latencies, Turns, order};

const SETS: &str = "scale/sets";
const CHECKPOINT: &str = "scale/checkpoint";
const MEMORY: &str = "scale/memory";
const RECOVERY: &str = "scale/recovery";
const OPEN: &str = "scale/open";
const TIGHT: &str = "scale/tight";
pub const NAMES: [&str; 6] = [SETS, CHECKPOINT, MEMORY, RECOVERY, OPEN, TIGHT];

const LOAD: Load = Load::pipelined(Mix::LoadSorted);
const RANDOM_SETS: Load = Load::pipelined(Mix::Set);
const MEMORY_POLL: Duration = Duration::from_millis(20);
/// `info` is not free, so it is asked seldom.
const INFO_POLL: Duration = Duration::from_millis(50);

const LONGEST_WAIT: f64 = 0.25;

/// The store that has it harder, then the other.
type Stores = [Driven<Jubed>; 2];

pub fn run(bench: &Bench) -> Result<()> {
    let wants = |name| bench.flags.wants(name);
    if !NAMES.into_iter().any(wants) {
        return Ok(());
    }
    let [large, small] =
        shapes(bench).map(|shape| start(bench, shape, &format!("{} keys", grouped(shape.keys))));
    let mut stores = [large?, small?];

    let (ids, mut peaks) = ([stores[0].server.id()?, stores[1].server.id()?], [0; 2]);
    let note_peaks = || {
        for (peak, id) in peaks.iter_mut().zip(ids) {
            *peak = anonymous_bytes(id)?.max(*peak);
        }
        Ok(())
    };
    while_polling(MEMORY_POLL, note_peaks, || under_load(bench, &mut stores))?;
    if wants(MEMORY) {
        let mut sides = figures(&stores, peaks.map(|peak| vec![peak as f64]));
        sides.push(Side::limit(vec![bench.flags.memory_bytes() as f64]));
        let row = Row::new("Peak anonymous memory", Unit::Bytes, sides);
        bench.record(MEMORY, vec![row.aim(&[(Side::LIMIT, AtMost(1.25))])])?;
    }
    if wants(RECOVERY) {
        bench.record(RECOVERY, vec![recovery(bench, &mut stores).context(RECOVERY)?])?;
    }
    if wants(OPEN) {
        bench.record(OPEN, vec![clean_open(bench, &mut stores).context(OPEN)?])?;
    }
    Ok(())
}

fn start(bench: &Bench, shape: Shape, name: &str) -> Result<Driven<Jubed>> {
    Ok(Driven::new(name, shape, Box::new(Jubed::start(bench, shape, false)?)))
}

fn shapes(bench: &Bench) -> [Shape; 2] {
    [10, 1].map(|times| Shape::small(times * bench.flags.keys))
}

fn figures(stores: &Stores, samples: [Vec<f64>; 2]) -> Vec<Side> {
    stores.iter().zip(samples).map(|(store, samples)| Side::new(&store.name, samples)).collect()
}

/// All that counts towards the peak of memory.
fn under_load(bench: &Bench, stores: &mut Stores) -> Result<()> {
    let wants = |name| bench.flags.wants(name);
    stores.iter_mut().try_for_each(|store| store.pass(LOAD))?;
    if wants(SETS) || wants(CHECKPOINT) || wants(TIGHT) {
        let rates = sustained(bench, stores)?;
        if wants(CHECKPOINT) {
            let rows =
                stores.iter_mut().zip(rates).map(|(store, rate)| at_steady_rate(bench, store, rate / 2.0));
            bench.record(CHECKPOINT, rows.collect::<Result<_>>().context(CHECKPOINT)?)?;
        }
    }
    if wants(MEMORY) {
        // Enough reads to fill the cache.
        let reads = Until::Sent(bench.flags.keys / 4);
        stores.iter_mut().try_for_each(|store| store.drive(Load::pipelined(Mix::Get), reads).map(drop))?;
    }
    Ok(())
}

/// Records the rows of sustained sets, and gives each store's rate. A third store, which has less free
/// space than data, takes its turns among theirs.
fn sustained(bench: &Bench, [large, small]: &mut Stores) -> Result<[f64; 2]> {
    let [roomy, _] = shapes(bench);
    let file = |shape: Shape| format!("a file of {} MiB", grouped(shape.file_bytes() >> 20));
    let shape = Shape { headroom: 2, ..roomy };
    let mut tight = bench.flags.wants(TIGHT).then(|| start(bench, shape, &file(shape))).transpose()?;
    tight.iter_mut().try_for_each(|store| store.pass(LOAD)).context(TIGHT)?;
    let mut stores: Vec<_> = [&mut *large, small].into_iter().chain(&mut tight).collect();
    let runs = sustained_sets(bench, &mut stores, roomy).context(SETS)?;

    let [overall, by_turn, longest, written] =
        rows([(&runs[0], &stores[0].name), (&runs[1], &stores[1].name)]);
    bench.record(SETS, vec![overall.aim(&[(&stores[1].name, AtLeast(0.5))]), by_turn, longest, written])?;
    if let Some(run) = runs.get(2) {
        let [mut overall, _, mut longest, written] = rows([(run, &file(shape)), (&runs[0], &file(roomy))]);
        overall.title = format!("{}, {} keys", overall.title, grouped(roomy.keys));
        longest.sides.push(Side::limit(vec![LONGEST_WAIT]));
        let overall = overall.aim(&[(&file(roomy), AtLeast(0.4))]);
        bench.record(TIGHT, vec![overall, longest.aim(&[(Side::LIMIT, AtMost(1.0))]), written])?;
    }
    Ok([0, 1].map(|side| runs[side].turns.overall_rate()))
}

/// One store's sustained sets.
#[derive(Default)]
struct Run {
    turns: Turns,
    sets: u64,
    checkpoints: u64,
    /// Bytes written for each byte of keys and values.
    written: f64,
}

/// A store is frozen outside its turns, so that it cannot catch up off the clock: its turns together are one
/// unbroken run, and none can be repeated.
fn sustained_sets(bench: &Bench, stores: &mut [&mut Driven<Jubed>], shape: Shape) -> Result<Vec<Run>> {
    let info = |store: &Driven<Jubed>| anyhow::Ok(store.server.client()?.info()?);
    let before = stores.iter().map(|store| info(store)).collect::<Result<Vec<_>>>()?;
    let mut runs: Vec<_> = stores.iter().map(|_| Run::default()).collect();
    stores.iter().try_for_each(|store| store.server.set_frozen(true))?;
    // The first round is not timed: it brings the pending changes to their steady level.
    for (count, side) in order(stores.len(), bench.flags.pairs + 1).enumerate() {
        stores[side].server.set_frozen(false)?;
        let turn = stores[side].drive(RANDOM_SETS, Until::Elapsed(bench.flags.seconds * 2))?;
        stores[side].server.set_frozen(true)?;
        runs[side].sets += turn.ops;
        if count >= stores.len() {
            runs[side].turns.add(&turn);
        }
    }
    for ((store, run), before) in stores.iter().zip(&mut runs).zip(before) {
        store.server.set_frozen(false)?;
        run.checkpoints = info(store)?.checkpoints - before.checkpoints;
        store.server.flush()?;
        let bytes = |info: &jube::Info| info.log_bytes_written + info.checkpoint_bytes_written;
        run.written =
            (bytes(&info(store)?) - bytes(&before)) as f64 / (run.sets * shape.record_bytes()) as f64;
    }
    Ok(runs)
}

fn rows(runs: [(&Run, &String); 2]) -> [Row; 4] {
    let row = |title, unit, figure: fn(&Run, Side) -> Side| {
        Row::new(title, unit, runs.map(|(run, name)| figure(run, run.turns.side(name))).into())
    };
    fn only(figure: f64, side: Side) -> Side {
        Side { samples: vec![figure], latency: None, ..side }
    }
    [
        row("Sustained random SETs", Unit::PerSecond, |run, side| {
            only(run.turns.overall_rate(), Side { checkpoints: Some(run.checkpoints), ..side })
        }),
        row("The same, turn by turn", Unit::PerSecond, |_, side| side),
        row("The longest wait of a SET", Unit::Seconds, |_, side| {
            only(side.latency.map_or(f64::NAN, |latency| latency.longest), side)
        }),
        row("Bytes written per byte of user data", Unit::Number, |run, side| only(run.written, side)),
    ]
}

fn at_steady_rate(bench: &Bench, store: &mut Driven<Jubed>, rate: f64) -> Result<Row> {
    store.flush()?;
    let client = store.server.client()?.clone();
    let running = AtomicBool::new(false);
    let (mut during, mut between, mut last_running) = (Latencies::default(), Latencies::default(), None);
    let note_checkpoint = || {
        running.store(client.info()?.checkpoint_running, Relaxed);
        Ok(())
    };
    let answered = |due: Instant, now: Instant| {
        if running.load(Relaxed) {
            last_running = Some(now);
        }
        // What fell due during a checkpoint is counted to it, however late the answer.
        let latencies = if Some(due) <= last_running { &mut during } else { &mut between };
        latencies.record(now - due);
    };
    let generator = store.generator(RANDOM_SETS)?;
    while_polling(INFO_POLL, note_checkpoint, || {
        generator.open_loop(rate, |elapsed| elapsed < bench.flags.seconds * 6, answered).map(drop)
    })?;
    let checkpoints = store.settle()?;
    store.flush()?;

    let side = |name, latencies: Latencies| {
        let latency = latencies.summary();
        Side { latency, ..Side::new(name, latency.iter().map(|latency| latency.p99).collect()) }
    };
    let sides = vec![Side { checkpoints, ..side("in a checkpoint", during) }, side("between them", between)];
    let title = format!("p99 at half of peak load ({}/s), {}", grouped(rate as u64), store.name);
    Ok(Row::new(&title, Unit::Seconds, sides).aim(&[("between them", AtMost(3.0))]))
}

/// Both stores are killed with the same number of sets in their logs.
fn recovery(bench: &Bench, stores: &mut Stores) -> Result<Row> {
    let (sets, mut seconds) = (bench.flags.keys / 50, <[Vec<f64>; 2]>::default());
    for side in order(2, bench.flags.pairs.min(3)) {
        stores[side].drive(RANDOM_SETS, Until::Sent(sets))?;
        stores[side].server.kill();
        seconds[side].push(seconds_to_open(&stores[side], shapes(bench)[side])?);
        stores[side].server.restart()?;
    }
    let title = format!("Recovery with {} SETs in the log", grouped(sets));
    Ok(Row::new(&title, Unit::Seconds, figures(stores, seconds)))
}

fn clean_open(bench: &Bench, stores: &mut Stores) -> Result<Row> {
    stores.iter_mut().try_for_each(|store| store.server.stop_cleanly())?;
    let mut seconds = <[Vec<f64>; 2]>::default();
    for side in order(2, bench.flags.pairs) {
        seconds[side].push(seconds_to_open(&stores[side], shapes(bench)[side])?);
    }
    Ok(Row::new("Clean open", Unit::Seconds, figures(stores, seconds)).aim(&[(&stores[1].name, AtMost(1.0))]))
}

fn seconds_to_open(store: &Driven<Jubed>, shape: Shape) -> Result<f64> {
    let (took, keys) = store.server.time_opening()?;
    ensure!(keys == shape.keys, "the store of {} opened with {keys}", store.name);
    Ok(took.as_secs_f64())
}

/// Does `work` while another thread calls `poll` now and then.
fn while_polling(
    period: Duration,
    mut poll: impl FnMut() -> Result<()> + Send,
    work: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let (working, ended) = std::sync::mpsc::channel::<()>();
    thread::scope(|scope| {
        let poller = scope.spawn(move || {
            while ended.recv_timeout(period) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
                poll()?;
            }
            poll()
        });
        let outcome = work();
        drop(working);
        outcome.and(poller.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
