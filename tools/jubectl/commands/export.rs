//! `export`: writes one snapshot's keys as JSON Lines, CSV or TSV.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::io::Write;
use std::path::PathBuf;

use jube::{KeyRange, Snapshot};

use super::destination::Destination;
use super::options::{Bounds, SnapshotArg};
use crate::exchange::{Format, Writer};
use crate::failure::{Failure, Result};
use crate::script;
use crate::target::Target;
use crate::terminal::{self, Output, Progress, escape};

const KEYS_PER_REPORT: u64 = 4096;

/// Write the keys of one moment as JSON Lines, CSV or TSV
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl export > all.jsonl
  jubectl export all.csv.gz
  jubectl export orders.csv --prefix order: --bom
  jubectl export | jubectl --file copy.jube import -")]
pub struct Export {
    /// The file to make, or - for standard output. One that ends in .gz or .zst is compressed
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
        if let Some(prefix) = self.prefix_given_as_file() {
            terminal::warn(format_args!(
                "{} is taken as the name of a file; to choose keys, write: --prefix {prefix}",
                self.out.display()
            ));
        }
        let destination = Destination::open(&self.out, self.force)?;
        target.with(|db| {
            destination.copy(
                || self.source.open(db),
                out,
                |snapshot, sink, progress| self.write(snapshot, sink, progress),
            )
        })
    }

    /// `scan` takes a prefix where `export` takes a file.
    fn prefix_given_as_file(&self) -> Option<Cow<'_, str>> {
        let name = self.out.to_str().filter(|_| self.prefix.is_none())?;
        let has_key_marks = name.ends_with(['/', '*', '_', '.', '#', '|', '-']) || name.contains(':');
        let is_prefix = has_key_marks && name != "-" && self.out.extension().is_none_or(OsStr::is_empty);
        is_prefix.then(|| escape::word(name.trim_end_matches('*')))
    }

    fn write(&self, snapshot: &Snapshot, sink: &mut dyn Write, progress: &Progress) -> Result<u64> {
        if self.bom {
            sink.write_all("\u{feff}".as_bytes())?;
        }
        let format = self.format.or_else(|| Format::from_extension(&self.out)).unwrap_or(Format::Jsonl);
        let mut writer = Writer::new(sink, format)?;
        let range = self.bounds.within(self.prefix.as_deref());
        let total =
            if range == KeyRange::all() && progress.is_shown() { snapshot.try_key_count()? } else { 0 };
        let mut keys = 0;
        snapshot.scan(range).visit(|row| {
            keys += 1;
            if keys % KEYS_PER_REPORT == 0 {
                progress.set(keys, total);
            }
            writer.write(row).map_err(Failure::from)
        })?;
        writer.finish()?;
        script::explain_if_empty(keys, self.prefix.as_deref());
        Ok(keys)
    }
}
