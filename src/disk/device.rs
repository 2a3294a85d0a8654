//! An open file as its readers see it, and what all who use it know of its health. Only the `WriteHandle` that
//! is made with it can write.

use std::io;
use std::sync::{Arc, OnceLock};

use super::in_flight::InFlight;
use super::{Careful, Disk, Standing};
use crate::model::{Error, ErrorKind, Result};

#[derive(Clone)]
pub struct Device(Arc<Shared>);

struct Shared {
    disk: Arc<dyn Disk>,
    failure: OnceLock<Error>,
    /// Why nothing can be read any more.
    overwritten: OnceLock<Error>,
    /// The first page that was found damaged.
    damage: OnceLock<Error>,
    in_flight: InFlight,
}

impl Device {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self(Arc::new(Shared {
            disk,
            failure: OnceLock::new(),
            overwritten: OnceLock::new(),
            damage: OnceLock::new(),
            in_flight: InFlight::default(),
        }))
    }

    /// The same file, to be read by someone who looks for damage.
    pub fn careful(&self) -> Self {
        Self::new(Arc::new(Careful(self.0.disk.clone())))
    }

    pub fn len(&self) -> Result<u64> {
        self.0.disk.len().map_err(|cause| Error::io("learn the file's length", &cause))
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.0.disk.read(offset, buffer).map_err(|cause| self.explain(cannot_read(offset, &cause)))
    }

    pub fn read_unmapped(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.0.disk.read_unmapped(offset, buffer).map_err(|cause| self.explain(cannot_read(offset, &cause)))
    }

    /// Gives whether it could.
    pub fn read_stretch(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.0.disk.read_stretch(offset, buffer).is_ok()
    }

    /// Gives whether it could, without waiting for the disk.
    pub fn read_at_once(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.0.disk.read_at_once(offset, buffer)
    }

    pub fn start_read(&self, offset: u64, len: usize) {
        self.0.disk.start_read(offset, len);
    }

    /// How long the oldest write or sync that is under way has taken so far.
    #[cfg(feature = "server")]
    pub fn longest_wait(&self) -> std::time::Duration {
        self.0.in_flight.oldest().map(|began| began.elapsed()).unwrap_or_default()
    }

    pub(super) fn timed<T>(&self, call: impl FnOnce() -> T) -> T {
        self.0.in_flight.during(call)
    }

    /// Stops all writing. Returns `cause`, for the caller to pass on.
    pub fn stop(&self, cause: Error) -> Error {
        if !planted!(WritingAfterFailure) && self.0.failure.set(cause.clone()).is_ok() {
            tracing::error!("the store has stopped writing: {cause}");
        }
        cause
    }

    /// Refuses all writing, as after a failure, though nothing is wrong.
    pub fn make_read_only(&self, reason: &str) {
        self.0.failure.get_or_init(|| Error::new(ErrorKind::ReadOnly, reason));
    }

    pub fn damage(&self) -> Option<&Error> {
        self.0.damage.get()
    }

    #[inline]
    pub fn failure(&self) -> Option<&Error> {
        self.0.failure.get()
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.failure().map_or(Ok(()), |cause| {
            if cause.kind() == ErrorKind::ReadOnly {
                return Err(cause.clone());
            }
            let message =
                format!("the store has stopped writing ({cause}); mend the cause and open it again");
            Err(Error::new(ErrorKind::ReadOnly, message))
        })
    }

    /// Stops all writing on proof that the file is no longer the store's own. It costs a few system calls.
    pub fn check_own(&self) -> Result<()> {
        match self.0.disk.standing() {
            Standing::Own => self.check_writable(),
            Standing::Moved(cause) => Err(self.stop(cause)),
            Standing::Overwritten(cause) => Err(self.stop(self.0.overwritten.get_or_init(|| cause).clone())),
        }
    }

    /// What is cached of an overwritten file is not served, as it would be there only for some keys.
    #[inline]
    pub fn check_readable(&self) -> Result<()> {
        self.0.overwritten.get().map_or(Ok(()), |cause| Err(cause.clone()))
    }

    /// The true cause of a failed read, or of what looks like damage, if the file was overwritten.
    #[cold]
    pub fn explain(&self, error: Error) -> Error {
        if error.kind() == ErrorKind::Corrupt {
            self.0.damage.get_or_init(|| error.clone());
        }
        self.check_own().or_else(|_| self.check_readable()).err().unwrap_or(error)
    }

    pub fn has_lost_log_writes(&self) -> bool {
        self.0.disk.has_lost_log_writes()
    }
}

fn cannot_read(offset: u64, cause: &io::Error) -> Error {
    Error::io(format_args!("read at byte {offset}"), cause)
}
