//! A disk that completes short writes, and that stops writing for good at its first failure: after
//! one, nobody knows what the file holds, and a second sync would only claim success.

use std::io;
use std::sync::{Arc, OnceLock};

use super::{Aligned, Careful, Disk, Standing};
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, Result};

pub struct Device {
    disk: Arc<dyn Disk>,
    failure: OnceLock<Error>,
    /// Why nothing can be read any more.
    overwritten: OnceLock<Error>,
}

impl Device {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, failure: OnceLock::new(), overwritten: OnceLock::new() }
    }

    /// The same file, to be read by someone who looks for damage.
    pub fn careful(&self) -> Self {
        Self::new(Arc::new(Careful(self.disk.clone())))
    }

    pub fn len(&self) -> Result<u64> {
        self.disk.len().map_err(|cause| Error::io("learn the file's length", &cause))
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.disk.read(offset, buffer).map_err(|cause| self.explain(cannot_read(offset, &cause)))
    }

    pub fn read_unmapped(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.disk.read_unmapped(offset, buffer).map_err(|cause| self.explain(cannot_read(offset, &cause)))
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write_all(offset, bytes, Disk::write)
    }

    pub fn write_durably(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write_all(offset, bytes, Disk::write_durably)
    }

    pub fn write_zeros(&self, offset: u64, len: u64) -> Result<()> {
        const SLICE: u64 = 1 << 20;
        let zeros = Aligned::zeroed(len.min(SLICE) as usize);
        (0..len)
            .step_by(SLICE as usize)
            .try_for_each(|done| self.write(offset + done, &zeros[..(len - done).min(SLICE) as usize]))
    }

    pub fn sync(&self) -> Result<()> {
        self.check_writable()?;
        self.disk.sync().map_err(|cause| self.stop(Error::io("sync the file", &cause)))
    }

    /// A refusal touches nothing that the store holds, so it does not stop the device.
    pub fn extend(&self, len: u64) -> Result<()> {
        self.check_own()?;
        self.disk.extend(len).map_err(|cause| Error::io(format_args!("set aside {}", Size(len)), &cause))
    }

    pub fn release(&self) {
        self.disk.release();
    }

    /// Stops all writing. Returns `cause`, for the caller to pass on.
    pub fn stop(&self, cause: Error) -> Error {
        if !planted!(WritingAfterFailure) && self.failure.set(cause.clone()).is_ok() {
            tracing::error!("the store has stopped writing: {cause}");
        }
        cause
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    pub fn check_writable(&self) -> Result<()> {
        self.failure().map_or(Ok(()), |cause| {
            let message =
                format!("the store has stopped writing ({cause}); mend the cause and open it again");
            Err(Error::new(ErrorKind::ReadOnly, message))
        })
    }

    /// Stops all writing on proof that the file is no longer the store's own. It costs a few system calls.
    pub fn check_own(&self) -> Result<()> {
        match self.disk.standing() {
            Standing::Own => self.check_writable(),
            Standing::Moved(cause) => Err(self.stop(cause)),
            Standing::Overwritten(cause) => Err(self.stop(self.overwritten.get_or_init(|| cause).clone())),
        }
    }

    /// What is cached of an overwritten file is not served, as it would be there only for some keys.
    #[inline]
    pub fn check_readable(&self) -> Result<()> {
        self.overwritten.get().map_or(Ok(()), |cause| Err(cause.clone()))
    }

    /// The true cause of a failed read, or of what looks like damage, if the file was overwritten.
    #[cold]
    pub fn explain(&self, error: Error) -> Error {
        self.check_own().or_else(|_| self.check_readable()).err().unwrap_or(error)
    }

    pub fn has_lost_log_writes(&self) -> bool {
        self.disk.has_lost_log_writes()
    }

    fn write_all(
        &self,
        mut offset: u64,
        mut bytes: &[u8],
        write: impl Fn(&(dyn Disk + 'static), u64, &[u8]) -> io::Result<usize>,
    ) -> Result<()> {
        while !bytes.is_empty() {
            self.check_writable()?;
            let cause = match write(&*self.disk, offset, bytes) {
                Ok(0) => io::ErrorKind::WriteZero.into(),
                Ok(written) => {
                    offset += written as u64;
                    bytes = &bytes[written..];
                    continue;
                }
                Err(cause) => cause,
            };
            self.check_own()?;
            return Err(self.stop(Error::io(format_args!("write at byte {offset}"), &cause)));
        }
        Ok(())
    }
}

fn cannot_read(offset: u64, cause: &io::Error) -> Error {
    Error::io(format_args!("read at byte {offset}"), cause)
}
