//! The embedded stores behind one trait. Each is used as its manual advises, with every commit durable.

mod fjall;
mod jube;
mod lmdb;
mod redb;

use std::path::Path;

use anyhow::Result;

pub use self::fjall::Fjall;
pub use self::jube::{options as jube_options, settle as settle_jube};
use crate::data::{Key, Shape, Tally};

pub const JUBE: &str = "Jube";
pub const REDB: &str = "redb";
pub const LMDB: &str = "LMDB";
pub const FJALL: &str = "fjall";

/// Opens a new store in a folder, with this many bytes of memory.
pub type Open = fn(&Path, Shape, u64) -> Result<Box<dyn Engine>>;

/// Each engine's name, its crate, and how to open it.
pub const ALL: [(&str, &str, Open); 4] = [
    (JUBE, "jube", jube::open),
    (FJALL, "fjall", fjall::open),
    (REDB, "redb", redb::open),
    (LMDB, "heed", lmdb::open),
];

pub trait Engine {
    /// Writes these records in one durable commit.
    fn put(&mut self, records: &[u64]) -> Result<()>;

    /// Reads and checks these records in one read transaction.
    fn get(&self, records: &[u64]) -> Result<()>;

    /// Reads up to `limit` rows in key order, from a key or from the start.
    fn scan(&self, from: Option<&Key>, limit: usize, tally: &mut Tally) -> Result<()>;

    /// Waits for background work to end. Jube gives its count of checkpoints.
    fn settle(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    /// Moves what is only in the log into the store proper.
    fn flush(&self) -> Result<()> {
        Ok(())
    }

    /// The space in use after a flush, without any log.
    fn used_bytes(&self) -> Result<u64>;
}

/// Lends each record's key and value to `write`.
#[inline]
fn each_record(
    shape: Shape,
    records: &[u64],
    mut write: impl FnMut(&Key, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut value = Vec::with_capacity(shape.value_bytes);
    records.iter().try_for_each(|&record| {
        value.clear();
        shape.push_value(record, &mut value);
        write(&Key::of(record), &value)
    })
}

/// The version of a crate that this program was built with.
pub fn version(package: &str) -> Option<&'static str> {
    let (_, entry) = include_str!("../../Cargo.lock").split_once(&format!("name = \"{package}\"\n"))?;
    entry.split('"').nth(1)
}
