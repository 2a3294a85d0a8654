//! A disk in memory and a clock that stands still, and a store opened on them.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::clock::Clock;
use crate::disk::Disk;
use crate::model::{Options, Result};
use crate::storage::Storage;
use crate::sync::{Mutex, Unpoisoned};
use crate::txn::Engine;

const MAX_FILE_BYTES: u64 = 8 << 20;

#[derive(Default)]
pub struct MemoryDisk(pub Mutex<Vec<u8>>);

impl Disk for MemoryDisk {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.lock().unpoisoned().len() as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        io::Read::read_exact(
            &mut self.0.lock().unpoisoned().get(offset as usize..).unwrap_or_default(),
            buffer,
        )
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
        io::Write::write(
            &mut self.0.lock().unpoisoned().get_mut(offset as usize..).unwrap_or_default(),
            bytes,
        )
    }

    fn write_durably(&self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
        self.write(offset, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn extend(&self, len: u64) -> io::Result<()> {
        if len > MAX_FILE_BYTES {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let mut file = self.0.lock().unpoisoned();
        let len = file.len().max(len as usize);
        file.resize(len, 0);
        Ok(())
    }

    fn release(&self) {}
}

/// Stands still, at this many seconds.
pub struct FixedClock(pub u64);

impl Clock for FixedClock {
    fn wall_micros(&self) -> u64 {
        self.0 * 1_000_000
    }

    fn elapsed(&self) -> Duration {
        Duration::ZERO
    }
}

pub fn open(disk: Arc<MemoryDisk>, seconds: u64) -> Result<Engine> {
    let options = Options { memory_limit: 1 << 20, sweep_interval: Duration::ZERO, ..Options::default() };
    Storage::open(disk, Arc::new(FixedClock(seconds)), options).map(Engine::new)
}
