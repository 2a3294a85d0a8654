//! The blocks that a transaction has written. Nothing of them reaches the store before it commits.

use std::collections::BTreeMap;
use std::io::{self, Read, Seek, SeekFrom, Write};

use jube::{Error, ErrorKind, Result};
use tempfile::SpooledTempFile;

use super::{BLOCK_BYTES, Block, blocks_in};

/// Bytes that lie in memory while they are few, and then in a temporary file.
pub fn spool() -> SpooledTempFile {
    SpooledTempFile::new(8 << 20)
}

pub fn spool_error(cause: io::Error) -> Error {
    let kind = if cause.kind() == io::ErrorKind::StorageFull { ErrorKind::Full } else { ErrorKind::Io };
    Error::new(kind, format!("cannot use a temporary file in {:?}: {cause}", std::env::temp_dir()))
}

pub struct Changes {
    /// The file's length in bytes.
    pub size: u64,
    /// How many of the earlier version's blocks no truncation has reached.
    kept: u64,
    /// Where each written block lies in the spool.
    places: BTreeMap<u64, u64>,
    spool: SpooledTempFile,
    spool_end: u64,
}

impl Changes {
    pub fn new(size: u64) -> Self {
        Self { size, kept: blocks_in(size), places: BTreeMap::new(), spool: spool(), spool_end: 0 }
    }

    pub fn kept(&self) -> u64 {
        self.kept
    }

    /// Gives false if the block is as in the earlier version.
    pub fn read(&mut self, number: u64, block: &mut Block) -> Result<bool> {
        match self.places.get(&number) {
            Some(&place) => {
                let read = self.spool.seek(SeekFrom::Start(place)).and_then(|_| self.spool.read_exact(block));
                read.map_err(spool_error)?;
            }
            None if number < self.kept => return Ok(false),
            None => block.fill(0),
        }
        Ok(true)
    }

    pub fn write(&mut self, number: u64, block: &Block) -> Result<()> {
        let place = *self.places.entry(number).or_insert(self.spool_end);
        self.spool_end = self.spool_end.max(place + BLOCK_BYTES as u64);
        self.spool.seek(SeekFrom::Start(place)).and_then(|_| self.spool.write_all(block)).map_err(spool_error)
    }

    /// Takes back the write of a block that turned out to be as it was.
    pub fn forget(&mut self, number: u64) {
        if number < self.kept {
            self.places.remove(&number);
        }
    }

    pub fn truncate(&mut self, size: u64) {
        self.size = size;
        self.kept = self.kept.min(blocks_in(size));
        self.places.split_off(&blocks_in(size));
    }

    /// The blocks to store, in order. Holes are among them, so that a missing key is always damage.
    pub fn numbers(&self) -> Vec<u64> {
        self.places
            .range(..self.kept)
            .map(|(&number, _)| number)
            .chain(self.kept..blocks_in(self.size))
            .collect()
    }
}
