//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum, value_parser};

/// Measures Jube beside Valkey, etcd, redb, LMDB, fjall and SQLite.
#[derive(Parser)]
#[command(name = "jube-bench")]
pub struct Flags {
    /// Workloads, by name or by the start of one: tcp, tcp/set, embedded/ycsb-a [default: all]
    pub workloads: Vec<String>,

    /// Name the workloads, and stop
    #[arg(long)]
    pub list: bool,

    /// Alternating turns for each side; a row without a target gets at most three
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=1000))]
    pub pairs: u32,

    /// Seconds that the length of every turn is in proportion to; most take less
    #[arg(long, default_value = "2", value_parser = seconds)]
    pub seconds: Duration,

    /// Seconds that the whole run may spend on repeating turns of which the host stole over 3%
    #[arg(long, default_value_t = 180, value_name = "SECONDS")]
    pub repeats: u32,

    /// Keys in each store; some workloads also use four or ten times as many
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1000..=1_000_000_000))]
    pub keys: u64,

    /// The memory allowed to each side, in MiB
    #[arg(long, default_value_t = 256, value_parser = value_parser!(u64).range(8..=1 << 20))]
    pub memory: u64,

    /// Who runs; with "jube", for profiling, nothing is saved
    #[arg(long, value_enum, default_value_t = Sides::All)]
    pub side: Sides,

    /// The server to measure [default: build it in release]
    #[arg(long, value_name = "PATH")]
    pub jubed: Option<PathBuf>,

    /// A folder on the disk to measure; it also keeps results.json [default: tools/bench/target]
    #[arg(long)]
    pub dir: Option<PathBuf>,

    /// Run for a moment, to see that all works; nothing is saved
    #[arg(long, conflicts_with_all = ["pairs", "seconds", "repeats", "keys", "write_docs", "report"])]
    pub smoke: bool,

    /// Measure nothing, and print the saved results
    #[arg(long, conflicts_with = "side")]
    pub report: bool,

    /// Put the saved results into the docs: the cluster's if all of them are saved, and likewise the rest
    #[arg(long, conflicts_with = "side")]
    pub write_docs: bool,

    /// Be the process that serves fjall
    #[arg(long, hide = true)]
    pub serve_fjall: Option<SocketAddr>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Sides {
    All,
    Jube,
}

impl Flags {
    pub fn read() -> Self {
        let flags = Self::parse();
        if flags.smoke {
            Self { pairs: 1, seconds: Duration::from_millis(60), repeats: 0, keys: 2000, ..flags }
        } else {
            flags
        }
    }

    pub fn wants(&self, name: &str) -> bool {
        self.workloads.is_empty() || self.workloads.iter().any(|choice| selects(choice, name))
    }

    pub fn with_peers(&self) -> bool {
        self.side == Sides::All
    }

    pub fn memory_bytes(&self) -> u64 {
        self.memory << 20
    }
}

/// Whether `choice` is `name`, or its first whole words.
pub fn selects(choice: &str, name: &str) -> bool {
    name.strip_prefix(choice).is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '-']))
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.01 to 3600")
}
