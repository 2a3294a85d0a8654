//! `checkpoint`, `grow`, `compact` and `repair`: they change the file, not its keys.

use std::io::Write;
use std::path::PathBuf;

use jube::admin::{self, CompactOptions, RepairOptions};
use jube::human;
use serde_json::json;

use super::create::file_bytes;
use crate::failure::{Exit, Failure, Result};
use crate::target::Target;
use crate::terminal::{Output, Progress, words};

/// Merge the log into the tree now
#[derive(clap::Args)]
#[command(after_help = "\
Commits are safe without it: the store does this by itself, from time to time.

Examples:
  jubectl checkpoint")]
pub struct Checkpoint;

impl Checkpoint {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let revision = Progress::during("Checkpointing", |_| target.with(|db| Ok(db.checkpoint()?)))?;
        out.done(&json!({ "revision": revision }), format_args!("Checkpointed up to revision {revision}."))
    }
}

/// Enlarge the store's file, while it serves
#[derive(clap::Args)]
#[command(after_help = "\
To make a file smaller, use \"jubectl compact FILE --size SIZE\".

Examples:
  jubectl grow 4GiB")]
pub struct Grow {
    /// The whole new size, such as 4GiB or 500 MB
    #[arg(value_parser = human::size)]
    size: u64,
}

impl Grow {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let grow = |db: &jube::Db| Ok(db.grow(self.size).and_then(|()| db.info())?);
        let jube::Info { file_bytes, free_bytes, .. } = Progress::during("Growing", |_| target.with(grow))?;
        let remark =
            format_args!("The file has {}, with {} free.", words::size(file_bytes), words::size(free_bytes));
        out.done(&json!({ "file_bytes": file_bytes, "free_bytes": free_bytes }), remark)
    }
}

/// Rewrite a store into well-filled pages, at the same or a new size
#[derive(clap::Args)]
#[command(after_help = "\
Snapshots and revisions are kept. The store must not be open, and the disk needs room for the
new file beside the old one, which stays as it is until the new one is whole.

Examples:
  jubectl compact data.jube
  jubectl compact data.jube --size 256MiB")]
pub struct Compact {
    /// The store's file
    file: Option<PathBuf>,
    /// The new size [default: as it is]
    #[arg(long, value_parser = human::size)]
    size: Option<u64>,
}

impl Compact {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let path = target.required_file(self.file.as_deref())?;
        let mut options = CompactOptions::default();
        options.size = self.size;
        Progress::during("Compacting", |progress| admin::compact(path, &options, progress))?;
        let bytes = file_bytes(path)?;
        let remark = format_args!("Compacted {}, which has {}.", path.display(), words::size(bytes));
        out.done(&json!({ "file_bytes": bytes }), remark)
    }
}

/// Mend a damaged store
#[derive(clap::Args)]
#[command(after_help = "\
If data would be lost, it says what, changes nothing and exits with 3, unless you accept the loss.
The store must not be open.

Examples:
  jubectl repair data.jube --dry-run
  jubectl repair data.jube
  jubectl repair data.jube --accept-data-loss")]
pub struct Repair {
    /// The store's file
    file: Option<PathBuf>,
    /// Only show the plan
    #[arg(long)]
    dry_run: bool,
    /// Cut a damaged log and drop damaged pages, keeping all the rest
    #[arg(long)]
    accept_data_loss: bool,
    /// Set a store's clock that ran ahead back to the wall clock
    #[arg(long)]
    reset_clock: bool,
    /// Grow the file to this size first, if it has no room to mend its damage or reset its clock
    #[arg(long, value_parser = human::size)]
    size: Option<u64>,
}

impl Repair {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let path = target.required_file(self.file.as_deref())?;
        let mut options = RepairOptions::default();
        options.dry_run = self.dry_run;
        options.accept_data_loss = self.accept_data_loss;
        options.reset_clock = self.reset_clock;
        options.size = self.size;
        let repair = Progress::during("Repairing", |progress| admin::repair(path, &options, progress))?;
        let printed = if out.wants_json() { out.json(&repair) } else { print_repair(&repair, out) };
        if repair.applied || self.dry_run || repair.losses.is_empty() {
            return printed;
        }
        let refusal =
            format!("{} cannot be repaired without losing data, so it was not changed", path.display());
        Err(Failure::new(Exit::Damage, refusal)
            .and("Restore a backup, or copy the file and add --accept-data-loss."))
    }
}

fn print_repair(repair: &admin::Repair, out: &mut Output) -> Result {
    let headings = if repair.applied { ["Done:", "Lost:"] } else { ["The plan:", "This would be lost:"] };
    for (heading, items) in headings.into_iter().zip([&repair.steps, &repair.losses]) {
        if !items.is_empty() {
            writeln!(out, "{heading}\n  {}", items.join("\n  "))?;
        }
    }
    if repair.steps.is_empty() && repair.losses.is_empty() {
        writeln!(out, "There is nothing to repair.")?;
    }
    Ok(())
}
