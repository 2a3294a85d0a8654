//! The only way to a store's file, so that a test can supply a disk of its own.

mod aligned;
mod allocation;
mod attributes;
#[cfg(any(feature = "server", feature = "cli"))]
mod bus_error;
mod careful;
mod device;
mod file;
mod guard;
mod in_flight;
mod interrupts;
mod new_file;
mod write_handle;

use std::io;

pub use aligned::Aligned;
#[cfg(any(feature = "server", feature = "cli"))]
pub use bus_error::explain_bus_errors;
pub use careful::Careful;
pub use device::Device;
pub use file::FileDisk;
pub use guard::Guarded;
pub use new_file::{EMPTY_FILE_ADVICE, NewFile};
pub use write_handle::WriteHandle;

use crate::model::Error;

/// Whether a file is still the store's own.
#[derive(Clone, Debug)]
pub enum Standing {
    Own,
    /// It holds what the store wrote, but the store's path no longer leads to it.
    Moved(Error),
    /// It no longer holds what the store wrote.
    Overwritten(Error),
}

impl Standing {
    fn loss(&self) -> Option<&Error> {
        match self {
            Self::Own => None,
            Self::Moved(cause) | Self::Overwritten(cause) => Some(cause),
        }
    }
}

/// One file. A power cut may keep, drop or garble any sector written and not yet made durable.
pub trait Disk: Send + Sync {
    fn len(&self) -> io::Result<u64>;

    /// Fills all of `buffer`.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// As `read`, but never through a map, so that a failing disk gives an error.
    fn read_unmapped(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read(offset, buffer)
    }

    /// As `read_unmapped`, for many pages in a row that the kernel's cache may well hold.
    fn read_stretch(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_unmapped(offset, buffer)
    }

    /// Fills all of `buffer` if that takes no wait for the device, and gives whether it did.
    fn read_at_once(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.read(offset, buffer).is_ok()
    }

    /// Has the device start on bytes that will soon be read. It promises nothing.
    fn start_read(&self, _offset: u64, _len: usize) {}

    /// May write less than all. The bytes are durable after the next `sync`.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<usize>;

    /// May write less than all. The bytes written, and no others, are durable on return.
    fn write_durably(&self, offset: u64, bytes: &[u8]) -> io::Result<usize>;

    /// Sends earlier writes on their way, so that the next `sync` is short. It promises nothing.
    fn start_write_back(&self) {}

    /// Makes every earlier write, and the length, durable.
    fn sync(&self) -> io::Result<()>;

    /// Lengthens the file to at least `len`, with space set aside for all of it.
    fn extend(&self, len: u64) -> io::Result<()>;

    /// Lets another process open the file. Nothing is written afterwards.
    fn release(&self);

    fn standing(&self) -> Standing {
        Standing::Own
    }

    /// Whether something written to the log since the last switch is seen to be gone. Damage does that, and
    /// so does a copy that is too recent to have other superblocks. A checkpoint makes up for either.
    fn has_lost_log_writes(&self) -> bool {
        false
    }
}
