//! fjall, with plain batches synced by `fdatasync`, and the memory shared between cache and memtable.

use std::path::Path;

use anyhow::Result;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode, Readable};

use super::{Engine, each_record};
use crate::data::{Key, Shape, Tally};
use crate::interrupt;

/// The top of the range that fjall recommends.
const LARGEST_MEMTABLE: u64 = 64 << 20;
const LARGE_VALUE_BYTES: usize = 1024;

pub struct Fjall {
    pub table: Keyspace,
    database: Database,
    shape: Shape,
}

pub fn open(folder: &Path, shape: Shape, memory: u64) -> Result<Box<dyn Engine>> {
    Ok(Box::new(Fjall::open(folder, shape, memory)?))
}

impl Fjall {
    pub fn open(folder: &Path, shape: Shape, memory: u64) -> Result<Self> {
        let memtable = (memory / 4).min(LARGEST_MEMTABLE);
        let database = Database::builder(folder).cache_size(memory - memtable).open()?;
        let table = database.keyspace("records", || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(memtable)
                .expect_point_read_hits(true)
                .with_kv_separation(
                    (shape.value_bytes > LARGE_VALUE_BYTES).then(KvSeparationOptions::default),
                )
        })?;
        Ok(Self { table, database, shape })
    }
}

impl Engine for Fjall {
    fn put(&mut self, records: &[u64]) -> Result<()> {
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        each_record(self.shape, records, |key, value| {
            batch.insert(&self.table, key.bytes(), value);
            Ok(())
        })?;
        Ok(batch.commit()?)
    }

    fn get(&self, records: &[u64]) -> Result<()> {
        if let &[record] = records {
            return self.shape.check(record, self.table.get(Key::of(record).bytes())?.as_deref());
        }
        let snapshot = self.database.snapshot();
        records.iter().try_for_each(|&record| {
            self.shape.check(record, snapshot.get(&self.table, Key::of(record).bytes())?.as_deref())
        })
    }

    fn scan(&self, from: Option<&Key>, limit: usize, tally: &mut Tally) -> Result<()> {
        let rows = from.map_or_else(|| self.table.iter(), |key| self.table.range(key.bytes()..));
        rows.take(limit).try_for_each(|row| tally.add(Some(&row.value()?)))
    }

    fn settle(&self) -> Result<Option<u64>> {
        // A compaction may follow a flush after a pause, so it must be idle twice running.
        let mut was_idle = false;
        interrupt::wait_for("fjall's compaction", || {
            let idle = self.table.sealed_memtable_count() + self.database.active_compactions() == 0;
            Ok(std::mem::replace(&mut was_idle, idle) && idle)
        })?;
        Ok(None)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.table.rotate_memtable_and_wait()?)
    }

    fn used_bytes(&self) -> Result<u64> {
        Ok(self.table.disk_space())
    }
}
