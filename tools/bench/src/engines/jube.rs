//! Jube, embedded, with its default options.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use jube::{Db, KeyRange, Options, Store, Txn, Value, ValueRef};

use super::{Engine, each_record};
use crate::data::{Key, Shape, Tally};
use crate::interrupt;

/// Enough for a checkpoint that is due to begin.
const TIME_TO_START: Duration = Duration::from_millis(20);
/// A program would have values of this size lent, as the peers lend all of theirs.
const LENT_FROM_BYTES: usize = 1024;

struct Jube {
    store: Store,
    txn: Txn,
    shape: Shape,
}

pub fn options(shape: Shape, memory: u64) -> Options {
    let mut options = Options::default();
    options.memory_limit = memory;
    options.layout.size = shape.file_bytes();
    options
}

pub fn open(folder: &Path, shape: Shape, memory: u64) -> Result<Box<dyn Engine>> {
    let store = Store::open_with(folder.join("data.jube"), &options(shape, memory))?;
    Ok(Box::new(Jube { store, txn: Txn::new(), shape }))
}

/// Waits until no checkpoint runs, and gives their count. `info` is slow while much is pending, so callers
/// keep the count from one turn to the next.
pub fn settle(db: &Db) -> Result<u64> {
    let mut checkpoints = 0;
    interrupt::wait_for("Jube's checkpoint", || {
        std::thread::sleep(TIME_TO_START);
        let info = db.info()?;
        checkpoints = info.checkpoints;
        Ok(!info.checkpoint_running)
    })?;
    Ok(checkpoints)
}

impl Jube {
    #[inline]
    fn check(&self, record: u64, value: Option<Value>) -> Result<()> {
        self.shape.check(record, value.as_ref().and_then(Value::as_bytes))
    }
}

impl Engine for Jube {
    fn put(&mut self, records: &[u64]) -> Result<()> {
        self.txn.clear();
        each_record(self.shape, records, |key, value| {
            self.txn.set(key.text(), value);
            Ok(())
        })?;
        self.store.run(&self.txn)?;
        Ok(())
    }

    fn get(&self, records: &[u64]) -> Result<()> {
        if let &[record] = records {
            if self.shape.value_bytes >= LENT_FROM_BYTES {
                let check =
                    |value: Option<ValueRef>| self.shape.check(record, value.and_then(ValueRef::as_bytes));
                return self.store.get_with(Key::of(record).text(), check)?;
            }
            return self.check(record, self.store.get(Key::of(record).text())?);
        }
        let snapshot = self.store.snapshot()?;
        records.iter().try_for_each(|&record| self.check(record, snapshot.get(Key::of(record).text())?))
    }

    fn scan(&self, from: Option<&Key>, limit: usize, tally: &mut Tally) -> Result<()> {
        let scan = match from {
            Some(key) => self.store.scan(key.text()..).limit(limit),
            None => self.store.scan(KeyRange::all()),
        };
        scan.visit(|row| tally.add(row.record.value.and_then(ValueRef::as_bytes)))
    }

    fn settle(&self) -> Result<Option<u64>> {
        settle(&self.store).map(Some)
    }

    fn flush(&self) -> Result<()> {
        self.store.checkpoint()?;
        Ok(())
    }

    fn used_bytes(&self) -> Result<u64> {
        let regions = self.store.info()?.regions;
        Ok(regions.iter().filter(|region| region.name != "wal").map(|region| region.used_bytes).sum())
    }
}
