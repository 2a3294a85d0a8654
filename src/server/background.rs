//! A few threads beside the workers, for what is too slow for those.

use super::pool::Pool;
use crate::model::Result;

/// Separate pools, so that `info` never waits for a checkpoint, a checkpoint for a validation, or a get for a lock.
pub struct Background {
    pub reports: Pool,
    pub validations: Pool,
    pub others: Pool,
    /// For the pages that gets need from the disk.
    pub reads: Pool,
    /// For transactions that wait for the disk, walk a large range, or need a lock that such a one holds.
    pub transactions: Pool,
}

impl Background {
    pub fn start() -> Result<Self> {
        Ok(Self {
            reports: Pool::start(1)?,
            validations: Pool::start(1)?,
            others: Pool::start(4)?,
            reads: Pool::start(16)?,
            transactions: Pool::start(16)?,
        })
    }
}
