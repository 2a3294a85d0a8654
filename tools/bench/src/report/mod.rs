//! What was measured: saved sample by sample, and shown as tables and a chart.

mod chart;
mod results;
mod tables;
mod units;

pub use chart::chart;
pub use results::{Latency, Measured, Results, Row, Side, Target};
pub use tables::{fill_page, progress, tables};
pub use units::{Unit, grouped};

/// Each suite's name and heading.
const SUITES: [(&str, &str); 6] = [
    ("tcp", "Over TCP"),
    ("embedded", "Embedded"),
    ("python", "From Python, beside redis-py"),
    ("queues", "Queues and locks, from Rust"),
    ("scale", "At ten times the size"),
    ("costs", "Group commit, retry tokens, TLS and watches"),
];

fn in_suite<'a>(suite: &str, names: &[&'a str]) -> Vec<&'a str> {
    names.iter().copied().filter(|name| name.split('/').next() == Some(suite)).collect()
}
