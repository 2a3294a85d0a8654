//! Sides take turns, in an order that flips each round, so that the machine's moods fall on all alike.

use std::time::Duration;

use anyhow::{Context, Result};
use hdrhistogram::Histogram;

use crate::report::{Latency, Side};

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
    total: Turn,
}

impl Turns {
    pub fn add(&mut self, turn: &Turn) {
        self.rates.push(turn.rate());
        self.total.ops += turn.ops;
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
            ..Side::new(name, self.rates.clone())
        }
    }
}

/// The indices of the sides in the order of their turns.
pub fn order(sides: usize, pairs: u32) -> impl Iterator<Item = usize> {
    (0..pairs)
        .flat_map(move |round| (0..sides).map(move |at| if round % 2 == 0 { at } else { sides - 1 - at }))
}

/// Gives each side half a turn to warm up, and then `pairs` timed ones.
pub fn alternate(
    names: &[impl AsRef<str>],
    pairs: u32,
    length: Duration,
    mut take: impl FnMut(usize, Duration) -> Result<Turn>,
) -> Result<Vec<Side>> {
    let mut take = |side: usize, length| take(side, length).context(names[side].as_ref().to_owned());
    let mut turns: Vec<_> = names.iter().map(|_| Turns::default()).collect();
    for side in 0..names.len() {
        take(side, length / 2)?;
    }
    for side in order(names.len(), pairs) {
        turns[side].add(&take(side, length)?);
    }
    Ok(turns.iter().zip(names).map(|(turns, name)| turns.side(name.as_ref())).collect())
}
