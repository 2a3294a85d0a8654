//! `export`: writes one snapshot's keys as JSON Lines, CSV or TSV.

use std::io::Write;
use std::path::PathBuf;

use jube::{KeyRange, Snapshot};

use super::destination::Destination;
use super::options::{Bounds, SnapshotArg};
use crate::exchange::{Format, Writer};
use crate::failure::{Failure, Result};
use crate::target::Target;
use crate::terminal::{Output, Progress};

const KEYS_PER_REPORT: u64 = 4096;

/// Write the keys of one moment as JSON Lines, CSV or TSV
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl export > all.jsonl
  jubectl export orders.csv --prefix order: --bom
  jubectl export | jubectl --file copy.jube import -")]
pub struct Export {
    /// The file to make, or - for standard output
    #[arg(default_value = "-")]
    out: PathBuf,
    /// What to write [default: as OUT ends, else jsonl]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// Only the keys that begin with this
    #[arg(long)]
    prefix: Option<String>,
    #[command(flatten)]
    bounds: Bounds,
    #[command(flatten)]
    source: SnapshotArg,
    /// Begin with a byte-order mark, by which Excel knows UTF-8
    #[arg(long)]
    bom: bool,
    /// Replace OUT if it exists
    #[arg(long)]
    force: bool,
}

impl Export {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let destination = Destination::open(&self.out, self.force)?;
        target.with(|db| {
            destination.copy(
                || self.source.open(db),
                out,
                |snapshot, sink, progress| self.write(snapshot, sink, progress),
            )
        })
    }

    fn write(&self, snapshot: &Snapshot, sink: &mut dyn Write, progress: &Progress) -> Result<u64> {
        if self.bom {
            sink.write_all("\u{feff}".as_bytes())?;
        }
        let format = self.format.or_else(|| Format::from_extension(&self.out)).unwrap_or(Format::Jsonl);
        let mut writer = Writer::new(sink, format)?;
        let range = self.bounds.within(self.prefix.as_deref());
        let total = if range == KeyRange::all() { snapshot.key_count() } else { 0 };
        let mut keys = 0;
        snapshot.scan(range).visit(|row| {
            keys += 1;
            if keys % KEYS_PER_REPORT == 0 {
                progress.set(keys, total);
            }
            writer.write(row).map_err(Failure::from)
        })?;
        writer.finish()?;
        Ok(keys)
    }
}
