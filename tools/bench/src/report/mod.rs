//! What was measured: saved sample by sample, and shown as tables and a chart.

mod chart;
mod docs;
mod results;
mod summary;
mod tables;
mod units;

pub use chart::chart;
pub use docs::{check_docs, write_docs};
pub use results::{Latency, MOST_STOLEN, Measured, Results, Row, Side, Target, Verdict};
pub use tables::{progress, tables};
pub use units::{Unit, grouped};

/// Each suite's name and heading.
const SUITES: [(&str, &str); 9] = [
    ("tcp", "Over TCP"),
    ("embedded", "Embedded"),
    ("python", "From Python, beside redis-py"),
    ("queues", "Queues and locks, from Rust"),
    ("sql", "SQL, beside a local SQLite file"),
    ("cache", "More than fits in the cache"),
    ("scale", "At ten times the size"),
    ("costs", "Group commit, retry tokens, TLS, watches and views"),
    ("cluster", "A cluster of three, beside etcd's"),
];

fn heading_of(workload: &str) -> &'static str {
    SUITES
        .iter()
        .find(|(suite, _)| workload.split('/').next() == Some(suite))
        .map_or("", |(_, heading)| heading)
}

fn in_suite<'a>(suite: &str, names: &[&'a str]) -> Vec<&'a str> {
    names.iter().copied().filter(|name| name.split('/').next() == Some(suite)).collect()
}
