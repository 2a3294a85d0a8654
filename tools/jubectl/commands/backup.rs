//! `backup`: streams a checksummed copy of one snapshot.

use std::path::PathBuf;

use super::destination::Destination;
use super::options::SnapshotArg;
use crate::failure::{Failure, Result};
use crate::target::Target;
use crate::terminal::Output;

/// Make a consistent, checksummed copy of the data, while commits go on
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl backup monday.backup
  jubectl backup monday.backup.zst
  jubectl restore monday.backup new.jube")]
pub struct Backup {
    /// The file to make, or - for standard output. One that ends in .gz or .zst is compressed
    out: PathBuf,
    #[command(flatten)]
    source: SnapshotArg,
    /// Replace OUT if it exists
    #[arg(long)]
    force: bool,
}

impl Backup {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let destination = Destination::open(&self.out, self.force)?;
        if destination.is_standard_output() && out.is_terminal() {
            return Err(Failure::usage("a backup is binary; name a file for it, or send it into a pipe"));
        }
        target.with(|db| {
            destination.copy(
                || self.source.open(db),
                out,
                |snapshot, sink, progress| {
                    Ok(snapshot.backup(sink, |done, total| progress.set(done, total))?)
                },
            )
        })
    }
}
