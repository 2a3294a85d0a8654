//! A disk as the operator's tools use it. They expect damage, so they read without a map, under which a
//! bad sector would end the process, and they try a read again before they call a page lost.

use std::io;
use std::sync::Arc;

use super::{Disk, Standing};

const READ_ATTEMPTS: usize = 3;

pub struct Careful(pub Arc<dyn Disk>);

impl Disk for Careful {
    fn len(&self) -> io::Result<u64> {
        self.0.len()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if (1..READ_ATTEMPTS).any(|_| self.0.read_unmapped(offset, buffer).is_ok()) {
            return Ok(());
        }
        self.0.read_unmapped(offset, buffer)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(offset, bytes)
    }

    fn write_durably(&self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
        self.0.write_durably(offset, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }

    fn extend(&self, len: u64) -> io::Result<()> {
        self.0.extend(len)
    }

    /// A tool may open and close the store along the way, and keeps the file until its work is done.
    fn release(&self) {}

    fn standing(&self) -> Standing {
        self.0.standing()
    }
}
