//! Sides take turns, in an order that flips each round, so that the machine's moods fall on all alike. A turn
//! that the host disturbed is taken again.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hdrhistogram::Histogram;

use crate::machine::Ticks;
use crate::report::{Latency, MOST_STOLEN, Side};

const MOST_REPEATS: usize = 2;

/// The milliseconds that repeated turns may still add to the run.
static TIME_FOR_REPEATS: AtomicU64 = AtomicU64::new(0);

/// Latencies in nanoseconds.
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new_with_max(3_600_000_000_000, 2).expect("the bounds are valid"))
    }
}

impl Latencies {
    #[inline]
    pub fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_nanos() as u64);
    }

    pub fn summary(&self) -> Option<Latency> {
        let seconds = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e9;
        (!self.0.is_empty()).then(|| Latency {
            p50: seconds(0.5),
            p99: seconds(0.99),
            p999: seconds(0.999),
            longest: seconds(1.0),
        })
    }
}

/// What one side did in one turn.
#[derive(Default)]
pub struct Turn {
    pub ops: u64,
    pub took: Duration,
    pub latencies: Latencies,
    /// Jube's checkpoints that began in it.
    pub checkpoints: Option<u64>,
    /// Those of its timed part. Without any, all that it took to prepare and to settle counts too.
    pub ticks: Ticks,
}

impl Turn {
    fn rate(&self) -> f64 {
        self.ops as f64 / self.took.as_secs_f64()
    }
}

/// Jube's count of checkpoints when it was last idle.
#[derive(Default)]
pub struct CheckpointCount(Option<u64>);

impl CheckpointCount {
    /// Takes the present count, and gives how many are new.
    pub fn advance(&mut self, now: Option<u64>) -> Option<u64> {
        Some(now? - std::mem::replace(&mut self.0, now).unwrap_or(0))
    }
}

/// All of one side's timed turns.
#[derive(Default)]
pub struct Turns {
    rates: Vec<f64>,
    p99s: Vec<f64>,
    total: Turn,
}

impl Turns {
    pub fn add(&mut self, turn: &Turn) {
        self.rates.push(turn.rate());
        self.p99s.extend(turn.latencies.summary().map(|latency| latency.p99));
        self.total.ops += turn.ops;
        self.total.ticks.all += turn.ticks.all;
        self.total.ticks.stolen += turn.ticks.stolen;
        self.total.took += turn.took;
        self.total.latencies.0 += &turn.latencies.0;
        self.total.checkpoints = turn.checkpoints.map(|count| count + self.total.checkpoints.unwrap_or(0));
    }

    pub fn overall_rate(&self) -> f64 {
        self.total.rate()
    }

    pub fn side(&self, name: &str) -> Side {
        Side {
            latency: self.total.latencies.summary(),
            checkpoints: self.total.checkpoints,
            stolen: (self.total.ticks.all > 0).then(|| self.total.ticks.stolen_share()),
            ..Side::new(name, self.rates.clone())
        }
    }

    /// With each turn's p99 as a sample, in place of its rate.
    pub fn p99_side(&self, name: &str) -> Side {
        Side { samples: self.p99s.clone(), ..self.side(name) }
    }
}

/// The indices of the sides in the order of their turns.
pub fn order(sides: usize, pairs: u32) -> impl Iterator<Item = usize> {
    (0..pairs)
        .flat_map(move |round| (0..sides).map(move |at| if round % 2 == 0 { at } else { sides - 1 - at }))
}

pub fn allow_repeats(time: Duration) {
    TIME_FOR_REPEATS.store(time.as_millis() as u64, Relaxed);
}

/// Takes a turn, and again while too much of its time is stolen and there is time left. Gives the quietest.
pub fn quietly(mut take: impl FnMut() -> Result<Turn>) -> Result<Turn> {
    let mut attempt = || {
        let (start, ticks) = (Instant::now(), Ticks::now()?);
        let mut turn = take()?;
        if turn.ticks.all == 0 {
            turn.ticks = ticks.elapsed()?;
        }
        anyhow::Ok((turn, start.elapsed().as_millis() as u64))
    };
    let (mut best, cost) = attempt()?;
    for _ in 0..MOST_REPEATS {
        let pay = || TIME_FOR_REPEATS.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(cost.max(1)));
        if best.ticks.stolen_share() <= MOST_STOLEN || pay().is_err() {
            break;
        }
        let (again, _) = attempt()?;
        if again.ticks.stolen_share() < best.ticks.stolen_share() {
            best = again;
        }
    }
    Ok(best)
}

/// Gives each side half a turn to warm up, and then `pairs` timed ones.
pub fn take_turns(
    names: &[impl AsRef<str>],
    pairs: u32,
    length: Duration,
    mut take: impl FnMut(usize, Duration) -> Result<Turn>,
) -> Result<Vec<Turns>> {
    let mut take = |side: usize, length| take(side, length).context(names[side].as_ref().to_owned());
    let mut turns: Vec<_> = names.iter().map(|_| Turns::default()).collect();
    for side in 0..names.len() {
        take(side, length / 2)?;
    }
    for side in order(names.len(), pairs) {
        turns[side].add(&quietly(|| take(side, length))?);
    }
    Ok(turns)
}

/// The rates of [`take_turns`].
pub fn alternate(
    names: &[impl AsRef<str>],
    pairs: u32,
    length: Duration,
    take: impl FnMut(usize, Duration) -> Result<Turn>,
) -> Result<Vec<Side>> {
    let turns = take_turns(names, pairs, length, take)?;
    Ok(turns.iter().zip(names).map(|(turns, name)| turns.side(name.as_ref())).collect())
}

#[test]
fn a_disturbed_turn_is_repeated_within_bounds_and_the_quietest_is_kept() {
    let kept_and_taken = |percents: &[u64]| {
        let mut rest = percents.iter().map(|&stolen| Ticks { all: 100, stolen });
        let turn = quietly(|| Ok(Turn { ticks: rest.next().context("too many")?, ..Turn::default() }));
        turn.ok().map(|turn| (turn.ticks.stolen, percents.len() - rest.len()))
    };
    allow_repeats(Duration::from_secs(3600));
    assert_eq!(kept_and_taken(&[3, 0]), Some((3, 1)));
    assert_eq!(kept_and_taken(&[4, 2, 0]), Some((2, 2)));
    assert_eq!(kept_and_taken(&[9, 5, 7, 0]), Some((5, 3)));
    allow_repeats(Duration::ZERO);
    assert_eq!(kept_and_taken(&[9, 0]), Some((9, 1)));
}
