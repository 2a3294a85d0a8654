//! The results as Markdown: a table for each suite, and a line for each side.

use std::collections::BTreeSet;
use std::time::Duration;

use super::results::Spread;
use super::{Measured, Results, Row, SUITES, Side, Unit, Verdict, in_suite};

const HEAD: &str = "\
| Workload | Side | Median | Ratio (spread) | Target | p50 | p99 | p99.9 | Checkpoints | Disk's floor | Stolen |
|---|---|--:|--:|---|--:|--:|--:|--:|--:|--:|
";

pub fn tables(results: &Results, names: &[&str]) -> String {
    let mut text = String::new();
    for (suite, heading) in SUITES {
        let lines: String = results.in_order(&in_suite(suite, names)).map(lines).collect();
        if !lines.is_empty() {
            text += &format!("### {heading}\n\n{HEAD}{lines}\n");
        }
    }
    text + &conditions(results, names)
}

/// The machine, the flags and the versions of the peers that took part.
pub fn conditions(results: &Results, names: &[&str]) -> String {
    let mut text = String::new();
    for conditions in results.in_order(names).map(|measured| &measured.conditions).collect::<BTreeSet<_>>() {
        text += &format!("Measured on {conditions}.\n");
    }
    let sides = || results.in_order(names).flat_map(|measured| &measured.rows).flat_map(|row| &row.sides);
    // redis-py is no side: it is how Python reaches one.
    let took_part = |peer: &str| {
        sides().any(|side| side.name == peer) || (peer == "redis-py" && !in_suite("python", names).is_empty())
    };
    let peers = results.versions.iter().filter(|(peer, _)| took_part(peer));
    let versions: Vec<_> = peers.map(|(peer, version)| format!("{peer} {version}")).collect();
    if !versions.is_empty() {
        text += &format!("Peers: {}.\n", versions.join(", "));
    }
    text
}

/// A short form, for while the run goes on.
pub fn progress(elapsed: Duration, name: &str, measured: &Measured) -> String {
    let line = |row: &Row| {
        let side = |(index, side): (usize, &Side)| {
            let comparison = if index == 0 {
                Default::default()
            } else {
                [ratio(row, side), verdict(measured, row, side)]
            };
            format!("{} {} {}", side.name, median(row, side), comparison.join(" ")).trim_end().to_owned()
        };
        let sides: Vec<_> = row.sides.iter().enumerate().map(side).collect();
        format!("[{:4} s] {name}: {}: {}\n", elapsed.as_secs(), row.title, sides.join("; "))
    };
    measured.rows.iter().map(line).collect()
}

fn lines(measured: &Measured) -> String {
    let mut text = String::new();
    for row in &measured.rows {
        for (index, side) in row.sides.iter().enumerate() {
            let [title, ratio, verdict, floor] = if index == 0 {
                [row.title.clone(), String::new(), String::new(), Unit::PerSecond.show(measured.floor)]
            } else {
                [String::new(), ratio(row, side), verdict(measured, row, side), String::new()]
            };
            let stolen = format!("{:.1}%", 100.0 * measured.stolen_from(side));
            let quantiles = side.latency.map(|latency| [latency.p50, latency.p99, latency.p999]);
            let [p50, p99, p999] =
                quantiles.map(|all| all.map(|one| Unit::Seconds.show(one))).unwrap_or_default();
            let checkpoints = side.checkpoints.map(|count| count.to_string()).unwrap_or_default();
            let cells = [
                title,
                side.name.clone(),
                median(row, side),
                ratio,
                verdict,
                p50,
                p99,
                p999,
                checkpoints,
                floor,
                stolen,
            ];
            text += &format!("| {} |\n", cells.join(" | "));
        }
    }
    text
}

pub fn median(row: &Row, side: &Side) -> String {
    side.median().map_or("no samples".to_owned(), |median| row.unit.show(median))
}

fn ratio(row: &Row, side: &Side) -> String {
    let show = |ratio| Unit::Number.show(ratio);
    match row.ratio(side) {
        None => String::new(),
        Some(Spread { median, count: 1, .. }) => format!("{}×", show(median)),
        Some(Spread { least, median, most, .. }) => {
            format!("{}× ({}–{})", show(median), show(least), show(most))
        }
    }
}

pub fn verdict(measured: &Measured, row: &Row, side: &Side) -> String {
    let outcome = match measured.verdict(row, side) {
        Some(Verdict::Met) => "met",
        Some(Verdict::Missed) => "**missed**",
        Some(Verdict::Noisy) => "reached, on a busy host",
        None => "not judged",
    };
    side.target.map(|target| format!("{target}: {outcome}")).unwrap_or_default()
}
