//! redb, with its default one-phase durable commit and all the memory as its cache.

use std::path::Path;

use anyhow::Result;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Engine, each_record};
use crate::data::{Key, Shape, Tally};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("records");

struct Redb {
    database: Database,
    shape: Shape,
}

pub fn open(folder: &Path, shape: Shape, memory: u64) -> Result<Box<dyn Engine>> {
    let database = Database::builder().set_cache_size(memory as usize).create(folder.join("data.redb"))?;
    Ok(Box::new(Redb { database, shape }))
}

impl Engine for Redb {
    fn put(&mut self, records: &[u64]) -> Result<()> {
        let txn = self.database.begin_write()?;
        let mut table = txn.open_table(TABLE)?;
        each_record(self.shape, records, |key, value| Ok(table.insert(key.bytes(), value).map(drop)?))?;
        drop(table);
        Ok(txn.commit()?)
    }

    fn get(&self, records: &[u64]) -> Result<()> {
        let txn = self.database.begin_read()?;
        let table = txn.open_table(TABLE)?;
        records.iter().try_for_each(|&record| {
            let found = table.get(Key::of(record).bytes())?;
            self.shape.check(record, found.as_ref().map(|guard| guard.value()))
        })
    }

    fn scan(&self, from: Option<&Key>, limit: usize, tally: &mut Tally) -> Result<()> {
        let txn = self.database.begin_read()?;
        let table = txn.open_table(TABLE)?;
        let rows = from.map_or_else(|| table.iter(), |key| table.range(key.bytes()..))?;
        rows.take(limit).try_for_each(|row| tally.add(Some(row?.1.value())))
    }

    fn used_bytes(&self) -> Result<u64> {
        let stats = self.database.begin_write()?.stats()?;
        Ok(stats.allocated_pages() * stats.page_size() as u64)
    }
}
