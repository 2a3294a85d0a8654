//! Options that several commands share.

use jube::{Db, KeyRange, Snapshot, Txn};

use crate::failure::Result;
use crate::script::key_range;

#[derive(clap::Args)]
pub struct Bounds {
    /// Start at this key
    #[arg(long = "start", visible_alias = "from", value_name = "KEY")]
    from: Option<String>,
    /// Stop before this key
    #[arg(long = "end", visible_alias = "to", value_name = "KEY")]
    to: Option<String>,
}

impl Bounds {
    pub fn within(&self, prefix: Option<&str>) -> KeyRange {
        key_range(prefix, self.from.as_deref(), self.to.as_deref())
    }
}

/// A prefix, as an operand or as an option.
#[derive(clap::Args)]
pub struct PrefixArg {
    /// Only the keys that begin with this
    prefix: Option<String>,
    /// The same as PREFIX
    #[arg(long = "prefix", value_name = "PREFIX", conflicts_with = "prefix")]
    prefix_option: Option<String>,
}

impl PrefixArg {
    pub fn get(&self) -> Option<&str> {
        self.prefix.as_deref().or(self.prefix_option.as_deref())
    }
}

#[derive(clap::Args)]
pub struct SnapshotArg {
    /// Read from this snapshot, not from the present
    #[arg(long, value_name = "NAME")]
    pub snapshot: Option<String>,
}

impl SnapshotArg {
    /// An empty transaction that reads from the snapshot, if one was named.
    pub fn txn(&self) -> Txn {
        let mut txn = Txn::new();
        if let Some(name) = &self.snapshot {
            txn.snapshot(name);
        }
        txn
    }

    /// The named snapshot, or one of the present.
    pub fn open(&self, db: &Db) -> Result<Snapshot> {
        Ok(self.snapshot.as_ref().map_or_else(|| db.snapshot(), |name| db.open_snapshot(name))?)
    }
}
