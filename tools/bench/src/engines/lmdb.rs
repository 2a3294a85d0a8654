//! LMDB through heed, with its default, durable flags. It has no cache of its own to limit.

use std::ops::Bound;
use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvOpenOptions};

use super::{Engine, each_record};
use crate::data::{Key, Shape, Tally};

struct Lmdb {
    env: Env,
    table: Database<'static, Bytes, Bytes>,
    shape: Shape,
}

pub fn open(folder: &Path, shape: Shape, _memory: u64) -> Result<Box<dyn Engine>> {
    #[expect(unsafe_code)]
    // SAFETY: the folder is new and private, so nothing else changes the mapped file.
    let env = unsafe { EnvOpenOptions::new().map_size(2 * shape.file_bytes() as usize).open(folder)? };
    let created = env.create_databases_and_commit(env.write_txn()?, |opener, txn| {
        opener.create_database::<Bytes, Bytes>(txn, None).map(CommitOrAbort::<_, ()>::Commit)
    })?;
    let table = created.unwrap_commit();
    Ok(Box::new(Lmdb { env, table, shape }))
}

impl Engine for Lmdb {
    fn put(&mut self, records: &[u64]) -> Result<()> {
        let mut txn = self.env.write_txn()?;
        each_record(self.shape, records, |key, value| Ok(self.table.put(&mut txn, key.bytes(), value)?))?;
        Ok(txn.commit()?)
    }

    fn get(&self, records: &[u64]) -> Result<()> {
        let txn = self.env.read_txn()?;
        records
            .iter()
            .try_for_each(|&record| self.shape.check(record, self.table.get(&txn, Key::of(record).bytes())?))
    }

    fn scan(&self, from: Option<&Key>, limit: usize, tally: &mut Tally) -> Result<()> {
        let txn = self.env.read_txn()?;
        let range = (from.map_or(Bound::Unbounded, |key| Bound::Included(key.bytes())), Bound::Unbounded);
        self.table.range(&txn, &range)?.take(limit).try_for_each(|row| tally.add(Some(row?.1)))
    }

    fn used_bytes(&self) -> Result<u64> {
        let txn = self.env.read_txn()?;
        let stat = self.table.stat(&txn)?;
        Ok((stat.branch_pages + stat.leaf_pages + stat.overflow_pages) as u64 * u64::from(stat.page_size))
    }
}
