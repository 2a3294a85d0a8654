//! `checkpoint`, `grow`, `compact` and `repair`: they change the file, not its keys.

use jube::human;
use serde_json::json;

use crate::failure::Result;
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
