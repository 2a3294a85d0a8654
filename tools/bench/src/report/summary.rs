//! The short table, and a list of every target that was missed.

use super::tables::{median, verdict};
use super::{Results, Unit, Verdict, heading_of};

/// The workloads whose first row the table shows, and what it calls them.
const HEADLINES: [(&str, &str); 25] = [
    ("tcp/set-1", "SET, 1 connection"),
    ("tcp/set-64", "SET, 64 connections"),
    ("tcp/set-pipelined", "SET, pipelined"),
    ("tcp/add-hot", "Add to one key, 64 connections"),
    ("tcp/transfer", "Checked transfer, 64 connections"),
    ("tcp/get-64", "GET, 64 connections"),
    ("tcp/get-pipelined", "GET, pipelined"),
    ("cache/after-load", "GET, pipelined, four times the keys"),
    ("cache/cold", "The same, from the disk"),
    ("scale/sets", "SET, pipelined, ten times the keys"),
    ("embedded/load", "Embedded load"),
    ("embedded/get-single", "Embedded gets"),
    ("embedded/commit", "Embedded commits"),
    ("python/get", "Python, `get`"),
    ("python/mget", "Python, `mget` of 100"),
    ("python/workers", "Python, jobs of 16 workers"),
    ("sql/commit-tcp", "SQL commits over TCP"),
    ("cluster/set-1", "SET, 1 connection"),
    ("cluster/set-64", "SET, 64 connections"),
    ("cluster/transfer", "Checked transfer, 64 connections"),
    ("cluster/get-64", "Linearizable GET, 64 connections"),
    ("cluster/failover", "From killing the leader to the next commit"),
    ("cluster/join", "SET, while a new member copies ten times the keys"),
    ("cluster/join-memory", "That member's peak memory"),
    ("cluster/join-roomy", "SET during that copy, in files for twice the keys"),
];

pub fn headlines(results: &Results, names: &[&str]) -> String {
    let mut text = "| Workload | Jube | Beside | Ratio | Target |\n|---|--:|---|--:|---|\n".to_owned();
    for (name, title) in HEADLINES.into_iter().filter(|(name, _)| names.contains(name)) {
        let Some(measured) = results.workloads.get(name) else { continue };
        let Some(row) = measured.rows.first() else { continue };
        let Some(other) = row.sides.iter().find(|side| side.target.is_some()) else { continue };
        let ratio = row.ratio(other).map(|ratio| Unit::Number.show(ratio.median) + "×").unwrap_or_default();
        let (ours, theirs) = (median(row, &row.sides[0]), median(row, other));
        let verdict = verdict(measured, row, other);
        text += &format!("| {title} | {ours} | {}: {theirs} | {ratio} | {verdict} |\n", other.name);
    }
    text
}

/// `targets` says which those of `names` are.
pub fn shortfalls(results: &Results, names: &[&str], targets: &str) -> String {
    let (mut met, mut noisy, mut missed) = (0, 0, Vec::new());
    for (name, measured) in names.iter().filter_map(|name| Some((name, results.workloads.get(*name)?))) {
        for (row, side) in measured.rows.iter().flat_map(|row| row.sides.iter().map(move |side| (row, side)))
        {
            match measured.verdict(row, side) {
                None => {}
                Some(Verdict::Met) => met += 1,
                Some(Verdict::Noisy) => noisy += 1,
                Some(Verdict::Missed) => {
                    let ratio =
                        row.ratio(side).map(|ratio| Unit::Number.show(ratio.median)).unwrap_or_default();
                    let (heading, aim) = (heading_of(name), side.target.map(|aim| aim.to_string()));
                    let aim = aim.unwrap_or_default();
                    missed
                        .push(format!("| {heading} | {} | {} | {ratio}× | {aim} |\n", row.title, side.name));
                }
            }
        }
    }
    let mut text = format!(
        "Of {targets} in [the full tables](benchmark.md#results), Jube met {met}, reached {noisy} on a host too \
         busy to trust, and missed {}.\n\n",
        missed.len()
    );
    if !missed.is_empty() {
        text += "| Table | Missed | Beside | Ratio | Target |\n|---|---|---|--:|---|\n";
        text += &(missed.concat() + "\n");
    }
    text
}
