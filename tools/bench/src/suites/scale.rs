//! Jube with ten times the keys, beside Jube with the usual number, both behind `jubed`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use crate::bench::Bench;
use crate::data::Shape;
use crate::machine::proc_field;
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

const RANDOM_SETS: Load = Load::pipelined(Mix::Set);
const MEMORY_POLL: Duration = Duration::from_millis(20);
/// `info` is not free, so it is asked seldom.
const INFO_POLL: Duration = Duration::from_millis(50);

/// The store that has it harder, then the other.
type Stores = [Driven<Jubed>; 2];

pub fn run(bench: &Bench) -> Result<()> {
    let wants = |name| bench.flags.wants(name);
    if NAMES.into_iter().any(|name| name != TIGHT && wants(name)) {
        at_two_sizes(bench)?;
    }
    if wants(TIGHT) {
        bench.record(TIGHT, in_a_tight_file(bench).context(TIGHT)?)?;
    }
    Ok(())
}

fn start(bench: &Bench, shapes: [Shape; 2], name: impl Fn(Shape) -> String) -> Result<Stores> {
    let [first, second] = shapes.map(|shape| {
        Jubed::start(bench, shape, false).map(|jubed| Driven::new(&name(shape), shape, Box::new(jubed)))
    });
    Ok([first?, second?])
}

/// The larger store with less free space than data, beside the same with its usual room.
fn in_a_tight_file(bench: &Bench) -> Result<Vec<Row>> {
    let [roomy, _] = shapes(bench);
    let name = |shape: Shape| format!("a file of {} MiB", grouped(shape.file_bytes() >> 20));
    let mut stores = start(bench, [Shape { headroom: 2, ..roomy }, roomy], name)?;
    stores.iter_mut().try_for_each(|store| store.pass(Load::pipelined(Mix::Load)))?;
    let ([mut overall, _, longest, written], _) = sustained_sets(bench, &mut stores)?;
    overall.title = format!("{}, {} keys", overall.title, grouped(roomy.keys));
    Ok(vec![overall, longest, written])
}

fn at_two_sizes(bench: &Bench) -> Result<()> {
    let wants = |name| bench.flags.wants(name);
    let mut stores = start(bench, shapes(bench), |shape| format!("{} keys", grouped(shape.keys)))?;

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
        sides.push(Side::new("the limit", vec![bench.flags.memory_bytes() as f64]));
        let row = Row::new("Peak anonymous memory", Unit::Bytes, sides);
        bench.record(MEMORY, vec![row.aim(&[("the limit", AtMost(1.25))])])?;
    }
    if wants(RECOVERY) {
        bench.record(RECOVERY, vec![recovery(bench, &mut stores).context(RECOVERY)?])?;
    }
    if wants(OPEN) {
        bench.record(OPEN, vec![clean_open(bench, &mut stores).context(OPEN)?])?;
    }
    Ok(())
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
    stores.iter_mut().try_for_each(|store| store.pass(Load::pipelined(Mix::Load)))?;
    if wants(SETS) || wants(CHECKPOINT) {
        let ([overall, by_turn, longest, written], rates) = sustained_sets(bench, stores).context(SETS)?;
        bench
            .record(SETS, vec![overall.aim(&[(&stores[1].name, AtLeast(0.5))]), by_turn, longest, written])?;
        if wants(CHECKPOINT) {
            let rows =
                stores.iter_mut().zip(rates).map(|(store, rate)| at_steady_rate(bench, store, rate / 2.0));
            bench.record(CHECKPOINT, rows.collect::<Result<_>>().context(CHECKPOINT)?)?;
        }
    }
    if wants(MEMORY) {
        stores.iter_mut().try_for_each(|store| store.pass(Load::pipelined(Mix::ReadBack)))?;
    }
    Ok(())
}

/// Gives the rows and each store's rate. A store is frozen outside its turns, so that it cannot catch up
/// off the clock: its turns together are one unbroken run.
fn sustained_sets(bench: &Bench, stores: &mut Stores) -> Result<([Row; 4], [f64; 2])> {
    let before = [stores[0].server.client()?.info()?, stores[1].server.client()?.info()?];
    let (mut turns, mut sets) = (<[Turns; 2]>::default(), [0; 2]);
    stores.iter().try_for_each(|store| store.server.set_frozen(true))?;
    // The first round is not timed: it brings the pending changes to their steady level.
    for (count, side) in order(2, bench.flags.pairs + 1).enumerate() {
        stores[side].server.set_frozen(false)?;
        let turn = stores[side].drive(RANDOM_SETS, Until::Elapsed(bench.flags.seconds * 2))?;
        stores[side].server.set_frozen(true)?;
        sets[side] += turn.ops;
        if count >= stores.len() {
            turns[side].add(&turn);
        }
    }

    let rates = turns.each_ref().map(Turns::overall_rate);
    let (mut by_turn, mut overall) = (Vec::new(), figures(stores, rates.map(|rate| vec![rate])));
    let (mut longest, mut written) = <([Vec<f64>; 2], [Vec<f64>; 2])>::default();
    for (side, Driven { name, server, .. }) in stores.iter().enumerate() {
        server.set_frozen(false)?;
        overall[side].checkpoints = Some(server.client()?.info()?.checkpoints - before[side].checkpoints);
        server.flush()?;
        let bytes = |info: &jube::Info| info.log_bytes_written + info.checkpoint_bytes_written;
        let user_bytes = sets[side] * shapes(bench)[side].record_bytes();
        written[side]
            .push((bytes(&server.client()?.info()?) - bytes(&before[side])) as f64 / user_bytes as f64);
        by_turn.push(turns[side].side(name));
        longest[side].extend(by_turn[side].latency.map(|latency| latency.longest));
    }
    let rows = [
        Row::new("Sustained random SETs", Unit::PerSecond, overall),
        Row::new("The same, turn by turn", Unit::PerSecond, by_turn),
        Row::new("The longest wait of a SET", Unit::Seconds, figures(stores, longest)),
        Row::new("Bytes written per byte of user data", Unit::Number, figures(stores, written)),
    ];
    Ok((rows, rates))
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
        generator.open_loop(rate, bench.flags.seconds * 10, answered)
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
    for side in order(2, bench.flags.pairs) {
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

fn anonymous_bytes(process: u32) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let kibibytes = proc_field(&status, "RssAnon").and_then(|text| text.strip_suffix(" kB"));
    Ok(kibibytes.context("the kernel does not report jubed's anonymous memory")?.parse::<u64>()? << 10)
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
