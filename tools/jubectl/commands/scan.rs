//! `scan` and `count`: go through a range, a page at a time.

use std::io::Write;
use std::num::NonZeroU32;

use jube::Scan as Rows;

use super::options::{Bounds, PrefixArg, SnapshotArg};
use crate::failure::Result;
use crate::script::{self, Listing};
use crate::target::Target;
use crate::terminal::{self, Interrupt, Output};

/// List keys and their values, in order
#[derive(clap::Args)]
#[command(after_help = "\
A line holds a key, a tab and the value. Use --json where these may hold tabs or newlines.

Examples:
  jubectl scan order:
  jubectl scan order: --reverse --limit 10
  jubectl scan --start a --end n --keys-only")]
pub struct Scan {
    #[command(flatten)]
    prefix: PrefixArg,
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
        let range = self.bounds.within(self.prefix.get());
        let prefix = self.prefix.get().map(str::to_owned);
        let listing =
            Listing { range, prefix, limit: self.limit, reverse: self.reverse, keys_only: self.keys_only };
        let rows = target.with(|db| {
            let scan = match &self.source.snapshot {
                Some(name) => db.open_snapshot(name)?.scan(&listing.range),
                None => db.scan(&listing.range),
            };
            listing.print(scan, out, &Interrupt::default())
        })?;
        if rows == 0 && out.is_terminal() {
            terminal::remark("No keys.");
        }
        Ok(())
    }
}

/// Print how many keys there are, at one moment
#[derive(clap::Args)]
#[command(after_help = "\
It reads every key that it counts. \"jubectl info\" has the total at once.

Examples:
  jubectl count
  jubectl count order:")]
pub struct Count {
    #[command(flatten)]
    prefix: PrefixArg,
    #[command(flatten)]
    bounds: Bounds,
    #[command(flatten)]
    source: SnapshotArg,
}

impl Count {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let prefix = self.prefix.get();
        target.with(|db| {
            count(self.source.open(db)?.scan(self.bounds.within(prefix)), prefix, &Interrupt::default(), out)
        })
    }
}

pub fn count(rows: Rows<'_>, prefix: Option<&str>, interrupt: &Interrupt, out: &mut Output) -> Result {
    let mut keys = 0_u64;
    for key in rows.keys() {
        interrupt.check()?;
        keys += key.map(|_| 1)?;
    }
    script::explain_if_empty(keys, prefix);
    if out.wants_json() {
        out.json(&serde_json::json!({ "count": keys }))
    } else {
        Ok(writeln!(out, "{keys}")?)
    }
}
