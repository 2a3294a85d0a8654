//! The one handle that can write to an open file. It completes short writes, and stops writing for good at its
//! first failure: after one, nobody knows what the file holds, and a second sync would only claim success.

use std::io;
use std::sync::Arc;

use super::{Device, Disk};
use crate::model::units::Size;
use crate::model::{Error, Result};

/// It cannot be cloned, so whoever owns it is the only writer.
pub struct WriteHandle {
    disk: Arc<dyn Disk>,
    device: Device,
}

impl WriteHandle {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { device: Device::new(disk.clone()), disk }
    }

    /// The same file, for readers.
    pub fn device(&self) -> &Device {
        &self.device
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write_all(offset, bytes, Disk::write)
    }

    pub fn write_durably(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write_all(offset, bytes, Disk::write_durably)
    }

    pub fn start_write_back(&self) {
        self.device.timed(|| self.disk.start_write_back());
    }

    pub fn sync(&self) -> Result<()> {
        self.device.check_writable()?;
        self.device
            .timed(|| self.disk.sync())
            .map_err(|cause| self.device.stop(Error::io("sync the file", &cause)))
    }

    /// A refusal touches nothing that the store holds, so it does not stop the device.
    pub fn extend(&self, len: u64) -> Result<()> {
        self.device.check_own()?;
        self.device
            .timed(|| self.disk.extend(len))
            .map_err(|cause| Error::io(format_args!("set aside {}", Size(len)), &cause))
    }

    pub fn release(&self) {
        self.disk.release();
    }

    fn write_all(
        &self,
        mut offset: u64,
        mut bytes: &[u8],
        write: impl Fn(&(dyn Disk + 'static), u64, &[u8]) -> io::Result<usize>,
    ) -> Result<()> {
        while !bytes.is_empty() {
            self.device.check_writable()?;
            let cause = match self.device.timed(|| write(&*self.disk, offset, bytes)) {
                Ok(0) => io::ErrorKind::WriteZero.into(),
                Ok(written) => {
                    offset += written as u64;
                    bytes = &bytes[written..];
                    continue;
                }
                Err(cause) => cause,
            };
            self.device.check_own()?;
            return Err(self.device.stop(Error::io(format_args!("write at byte {offset}"), &cause)));
        }
        Ok(())
    }
}
