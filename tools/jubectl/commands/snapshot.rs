//! `snapshot create`, `list`, `drop` and `rollback`.

use jube::{Db, SnapshotInfo};
use serde_json::json;

use crate::failure::Result;
use crate::target::Target;
use crate::terminal::escape::{quoted, word};
use crate::terminal::{self, Output, Progress, words};

/// Keep, list, drop or return to named snapshots
#[derive(clap::Args)]
#[command(after_help = "\
A snapshot copies nothing: it keeps the pages that it needs from being reused.

Examples:
  jubectl snapshot create before-migration
  jubectl get price --snapshot before-migration
  jubectl snapshot rollback before-migration")]
pub struct Snapshot {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Keep the present state under a name
    Create {
        /// A name that no snapshot has yet
        name: String,
    },
    /// Show each snapshot's age and revision, and the space that it alone holds
    List,
    /// Remove a snapshot, and free the space that it alone held
    Drop {
        /// The snapshot to remove
        name: String,
    },
    /// Return every key to its state in a snapshot, losing all that was written since
    Rollback {
        /// The snapshot to return to
        name: String,
        /// Do not ask for confirmation
        #[arg(long)]
        yes: bool,
    },
}

impl Snapshot {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        target.with(|db| match self.action {
            Action::Create { name } => {
                let revision = Progress::during("Taking the snapshot", |_| db.create_snapshot(&name))?;
                let remark = format_args!("Snapshot {} holds revision {revision}.", quoted(&name));
                out.done(&json!({ "name": name, "revision": revision }), remark)
            }
            Action::List => list(&db.snapshots()?, out),
            Action::Drop { name } => {
                Progress::during("Dropping the snapshot", |_| db.drop_snapshot(&name))?;
                out.done(&json!({ "name": name }), format_args!("Dropped snapshot {}.", quoted(&name)))
            }
            Action::Rollback { name, yes } => roll_back(db, &name, yes, out),
        })
    }
}

fn list(snapshots: &[SnapshotInfo], out: &mut Output) -> Result {
    if out.wants_json() {
        return snapshots.iter().try_for_each(|snapshot| out.json(snapshot));
    }
    if snapshots.is_empty() {
        terminal::remark("No snapshots.");
        return Ok(());
    }
    let rows = snapshots.iter().map(|snapshot| {
        let age = words::span(words::now_ms().saturating_sub(snapshot.created_at_ms));
        let (keys, space) = (words::number(snapshot.keys), words::size(snapshot.exclusive_bytes));
        [word(&snapshot.name).into_owned(), age, snapshot.revision.to_string(), keys, space]
    });
    out.table(["NAME", "AGE", "REVISION", "KEYS", "HOLDS ALONE"], rows)
}

fn roll_back(db: &Db, name: &str, yes: bool, out: &mut Output) -> Result {
    let kept = db.open_snapshot(name)?.revision();
    let loss = format!("discards all that was written since snapshot {} (revision {kept})", quoted(name));
    terminal::confirm(&loss, yes)?;
    let revision = Progress::during("Rolling back", |_| db.rollback(name))?;
    let remark = format_args!("Rolled back to snapshot {}, as revision {revision}.", quoted(name));
    out.done(&json!({ "name": name, "revision": revision }), remark)
}
