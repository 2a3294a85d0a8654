//! `scan`: lists a range, a page at a time.

use std::num::NonZeroU32;

use super::options::{Bounds, SnapshotArg};
use crate::failure::Result;
use crate::script::Listing;
use crate::target::Target;
use crate::terminal::{self, Interrupt, Output};

/// List keys and their values, in order
#[derive(clap::Args)]
#[command(after_help = "\
A line holds a key, a tab and the value. Use --json where these may hold tabs or newlines.

Examples:
  jubectl scan order:
  jubectl scan order: --reverse --limit 10
  jubectl scan --from a --to n --keys-only")]
pub struct Scan {
    /// Only the keys that begin with this
    prefix: Option<String>,
    #[command(flatten)]
    bounds: Bounds,
    /// Stop after this many keys
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroU32>,
    /// Go from the last key to the first
    #[arg(long)]
    reverse: bool,
    /// Leave out the values
    #[arg(long)]
    keys_only: bool,
    #[command(flatten)]
    source: SnapshotArg,
}

impl Scan {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let range = self.bounds.within(self.prefix.as_deref());
        let listing = Listing { range, limit: self.limit, reverse: self.reverse, keys_only: self.keys_only };
        let rows = target.with(|db| {
            let scan = match &self.source.snapshot {
                Some(name) => db.open_snapshot(name)?.scan(&listing.range),
                None => db.scan(&listing.range),
            };
            listing.print(scan, out, &Interrupt::default())
        })?;
        if rows == 0 && out.is_terminal() {
            let is_pattern = self.prefix.is_some_and(|prefix| prefix.contains('*'));
            terminal::remark(if is_pattern {
                "No keys. A prefix is plain text: leave out the *."
            } else {
                "No keys."
            });
        }
        Ok(())
    }
}
