//! The only way to a store's file, so that a test can supply a disk of its own.

mod aligned;
mod careful;
mod device;
mod file;
mod new_file;

use std::io;

pub use aligned::Aligned;
pub use careful::Careful;
pub use device::Device;
pub use file::FileDisk;
pub use new_file::NewFile;

/// One file. A power cut may keep, drop or garble any sector written and not yet made durable.
pub trait Disk: Send + Sync {
    fn len(&self) -> io::Result<u64>;

    /// Fills all of `buffer`.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// As `read`, but never through a map, so that a failing disk gives an error.
    fn read_unmapped(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read(offset, buffer)
    }

    /// May write less than all. The bytes are durable after the next `sync`.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<usize>;

    /// May write less than all. The bytes written, and no others, are durable on return.
    fn write_durably(&self, offset: u64, bytes: &[u8]) -> io::Result<usize>;

    /// Makes every earlier write, and the length, durable.
    fn sync(&self) -> io::Result<()>;

    /// Lengthens the file to at least `len`, with space set aside for all of it.
    fn extend(&self, len: u64) -> io::Result<()>;

    /// Lets another process open the file. Nothing is written afterwards.
    fn release(&self);
}
