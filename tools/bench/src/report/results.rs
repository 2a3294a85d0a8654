//! The samples, and what follows from them: medians, ratios and verdicts.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;
use std::{fmt, fs};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Unit;

/// A turn is quiet if the host stole no more than this share of the cores' time.
pub const MOST_STOLEN: f64 = 0.03;

/// The latest run of each workload.
#[derive(Default, Serialize, Deserialize)]
pub struct Results {
    pub versions: BTreeMap<String, String>,
    pub workloads: BTreeMap<String, Measured>,
}

#[derive(Serialize, Deserialize)]
pub struct Measured {
    pub rows: Vec<Row>,
    /// Synced writes a second, just after the workload.
    pub floor: f64,
    /// The share of the cores' time that a virtual machine's host took, since the workload before.
    pub stolen: f64,
    /// The machine and the flags.
    pub conditions: String,
}

/// One comparison: of its first side with each of the others.
#[derive(Serialize, Deserialize)]
pub struct Row {
    pub title: String,
    pub unit: Unit,
    pub sides: Vec<Side>,
}

#[derive(Serialize, Deserialize)]
pub struct Side {
    pub name: String,
    /// One for each round, so that those of two sides pair up.
    pub samples: Vec<f64>,
    pub latency: Option<Latency>,
    pub checkpoints: Option<u64>,
    /// The share of its timed turns that the host took. Without it, that of the whole workload counts.
    pub stolen: Option<f64>,
    /// For the ratio of the row's first side to this one.
    pub target: Option<Target>,
}

/// In seconds, over all turns.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub longest: f64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Target {
    AtLeast(f64),
    /// And with a p99 that is no worse.
    AtLeastAndP99(f64),
    AtMost(f64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Met,
    Missed,
    /// Reached, but on a busy host, which slows the sides unequally.
    Noisy,
}

#[derive(Clone, Copy)]
pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
    pub count: usize,
}

impl Results {
    pub fn read(path: &Path) -> Result<Self> {
        match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            bytes => {
                serde_json::from_slice(&bytes?).with_context(|| format!("cannot read {path:?}; delete it"))
            }
        }
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        let draft = path.with_extension("new");
        fs::write(&draft, serde_json::to_vec_pretty(self)?)?;
        Ok(fs::rename(draft, path)?)
    }

    pub fn in_order<'a>(&'a self, names: &[&str]) -> impl Iterator<Item = &'a Measured> {
        names.iter().filter_map(|name| self.workloads.get(*name))
    }
}

impl Measured {
    pub fn stolen_from(&self, side: &Side) -> f64 {
        side.stolen.unwrap_or(self.stolen)
    }

    /// None without a target, or without samples to judge it by.
    pub fn verdict(&self, row: &Row, other: &Side) -> Option<Verdict> {
        let met = row.meets_target(other)?;
        let is_timed = matches!(row.unit, Unit::PerSecond | Unit::Seconds);
        let was_busy = [&row.sides[0], other].iter().any(|side| self.stolen_from(side) > MOST_STOLEN);
        Some(match met {
            false => Verdict::Missed,
            true if is_timed && was_busy => Verdict::Noisy,
            true => Verdict::Met,
        })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(ratio) => write!(out, "≥ {ratio}×"),
            Self::AtLeastAndP99(ratio) => write!(out, "≥ {ratio}×, p99 no worse"),
            Self::AtMost(ratio) => write!(out, "≤ {ratio}×"),
        }
    }
}

impl Row {
    pub fn new(title: &str, unit: Unit, sides: Vec<Side>) -> Self {
        Self { title: title.to_owned(), unit, sides }
    }

    pub fn aim(mut self, targets: &[(&str, Target)]) -> Self {
        for side in &mut self.sides {
            side.target = targets.iter().find(|(name, _)| *name == side.name).map(|(_, target)| *target);
        }
        self
    }

    /// The first side's samples over those of `other`, round by round.
    pub fn ratio(&self, other: &Side) -> Option<Spread> {
        Spread::of(self.sides.first()?.samples.iter().zip(&other.samples).map(|(ours, theirs)| ours / theirs))
    }

    fn meets_target(&self, other: &Side) -> Option<bool> {
        let ratio = self.ratio(other)?.median;
        Some(match other.target? {
            Target::AtLeast(least) => ratio >= least,
            Target::AtLeastAndP99(least) => {
                ratio >= least && self.sides[0].latency?.p99 <= other.latency?.p99
            }
            Target::AtMost(most) => ratio <= most,
        })
    }
}

impl Side {
    pub const LIMIT: &str = "the limit";

    pub fn new(name: &str, samples: Vec<f64>) -> Self {
        Self { name: name.to_owned(), samples, latency: None, checkpoints: None, stolen: None, target: None }
    }

    /// A figure to stay within. Nothing can be stolen from it.
    pub fn limit(samples: Vec<f64>) -> Self {
        Self { stolen: Some(0.0), ..Self::new(Self::LIMIT, samples) }
    }

    pub fn median(&self) -> Option<f64> {
        Spread::of(self.samples.iter().copied()).map(|spread| spread.median)
    }
}

impl Spread {
    fn of(samples: impl Iterator<Item = f64>) -> Option<Self> {
        let mut sorted: Vec<_> = samples.collect();
        sorted.sort_by(f64::total_cmp);
        let (least, most, count) = (*sorted.first()?, *sorted.last()?, sorted.len());
        Some(Self { least, median: sorted[(count - 1) / 2].midpoint(sorted[count / 2]), most, count })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(ours: &[f64], theirs: &[f64], target: Target) -> Option<bool> {
        let side = |name, samples: &[f64], p99| Side {
            latency: Some(Latency { p50: 0.0, p99, p999: p99, longest: p99 }),
            ..Side::new(name, samples.to_vec())
        };
        let row = Row::new("", Unit::Number, vec![side("ours", ours, 2.0), side("theirs", theirs, 1.0)]);
        let row = row.aim(&[("theirs", target)]);
        row.meets_target(&row.sides[1])
    }

    #[test]
    fn the_verdict_rests_on_the_median_of_the_pairs_not_on_the_ratio_of_the_medians() {
        let (ours, theirs) = ([10.0, 40.0, 50.0], [10.0, 10.0, 50.0]);
        assert_eq!(verdict(&ours, &theirs, Target::AtLeast(1.0)), Some(true));
        assert_eq!(verdict(&ours, &theirs, Target::AtLeast(1.1)), Some(false));
        assert_eq!(verdict(&ours, &theirs, Target::AtMost(0.9)), Some(false));
    }

    #[test]
    fn a_timed_target_is_met_only_if_both_its_sides_were_quiet() {
        let judge = |unit, ours, theirs| {
            let side = |name, stolen| Side { stolen, ..Side::new(name, vec![1.0]) };
            let row = Row::new("", unit, vec![side("ours", ours), side("theirs", theirs)]);
            let row = row.aim(&[("theirs", Target::AtLeast(1.0))]);
            let measured = Measured { rows: Vec::new(), floor: 0.0, stolen: 0.5, conditions: String::new() };
            measured.verdict(&row, &row.sides[1])
        };
        assert_eq!(judge(Unit::PerSecond, Some(0.03), Some(0.0)), Some(Verdict::Met));
        assert_eq!(judge(Unit::PerSecond, Some(0.0), Some(0.04)), Some(Verdict::Noisy));
        assert_eq!(judge(Unit::Seconds, None, Some(0.0)), Some(Verdict::Noisy));
        assert_eq!(judge(Unit::Bytes, None, None), Some(Verdict::Met));
    }

    #[test]
    fn a_worse_p99_misses_and_no_samples_give_no_verdict() {
        assert_eq!(verdict(&[9.0], &[1.0], Target::AtLeastAndP99(1.2)), Some(false));
        assert_eq!(verdict(&[], &[1.0], Target::AtMost(3.0)), None);
    }
}
