//! The real disk: a locked file, read through a map or `pread`. The log is written around the kernel's cache
//! where the file system allows it. Pages go through it, so that spare memory serves what Jube's cache cannot keep.

use std::fs::{File, OpenOptions, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use memmap2::{Advice, Mmap};
use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::libc::{
    O_DIRECT, O_DSYNC, O_NONBLOCK, RWF_NOWAIT, SYNC_FILE_RANGE_WRITE, iovec, preadv2, sync_file_range,
};

use super::aligned::ALIGNMENT;
use super::interrupts::uninterrupted;
use super::{Disk, allocation};
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, ReadMode, Result};
use crate::sync::{RwLock, Unpoisoned};

/// Below this, a read costs less through the page cache than around it.
const DIRECT_FROM_BYTES: usize = 64 << 10;
/// The most that the page cache handles as one piece.
const FOLIO_BYTES: u64 = 2 << 20;

pub struct FileDisk {
    file: File,
    direct: Option<File>,
    /// An opening for lookups, through which the kernel reads no more than is asked for.
    random: Option<File>,
    /// Linux reports a failed write-back once for each opening of a file. Durable writes have
    /// openings of their own, so that they cannot swallow an error that `sync` has to see.
    durable: Option<File>,
    durable_direct: Option<File>,
    map: Option<RwLock<Mmap>>,
}

impl FileDisk {
    /// Opens a file for writing, and keeps every other process out.
    pub fn open(path: &Path, read_mode: ReadMode) -> Result<Self> {
        Self::writable(open_locked(path, true)?, path, read_mode)
    }

    /// Opens a file that will not be written, and keeps every other process out.
    pub fn open_read_only(path: &Path) -> Result<Self> {
        Ok(Self::plain(open_locked(path, false)?))
    }

    /// `path` must lead to `file`.
    pub(super) fn writable(file: File, path: &Path, read_mode: ReadMode) -> Result<Self> {
        let reopen = |flags| {
            let again = OpenOptions::new().read(true).write(true).custom_flags(flags).open(path)?;
            if same_file(&again, &file.metadata()?) {
                Ok(again)
            } else {
                Err(io::Error::other("it was replaced"))
            }
        };
        let durable = reopen(O_DSYNC).map_err(|cause| Error::io("open the file", &cause))?;
        let (direct, durable_direct) = (reopen(O_DIRECT).ok(), reopen(O_DIRECT | O_DSYNC).ok());
        let random = reopen(0)
            .ok()
            .filter(|file| posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM).is_ok());
        // After a failed write-back the cache can show what the disk never got. This is only advice,
        // and a file system that ignores it has no such cache.
        let _ = posix_fadvise(&file, 0, FOLIO_BYTES as i64, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        // Where a map is refused, `pread` serves.
        let map = (read_mode == ReadMode::Mmap).then(|| map(&file).ok()).flatten().map(RwLock::new);
        let mut disk = Self::plain(file);
        disk.random = random;
        (disk.direct, disk.durable, disk.durable_direct, disk.map) =
            (direct, Some(durable), durable_direct, map);
        Ok(disk)
    }

    fn plain(file: File) -> Self {
        Self { file, direct: None, random: None, durable: None, durable_direct: None, map: None }
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    /// What has become of the file, if `path` is sure not to lead to it any more.
    pub(super) fn departure_from(&self, path: &Path) -> Option<&'static str> {
        let own = self.file.metadata().ok()?;
        let is_gone = |cause: &io::Error| {
            matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
        };
        match path.metadata() {
            Ok(found) if (found.dev(), found.ino()) == (own.dev(), own.ino()) => None,
            Ok(_) => Some("was replaced by another"),
            Err(_) if own.nlink() == 0 => Some("was removed"),
            Err(cause) => is_gone(&cause).then_some("was renamed or moved, or its folder was,"),
        }
    }

    /// Sets aside the space that a sparse copy lacks in its first `len` bytes.
    pub fn fill_holes(&self, len: u64) -> Result<()> {
        allocation::fill_holes(&self.file, len).map_err(|cause| {
            let missing = Size(allocation::missing_bytes(&self.file, len));
            let advice = "make room on its file system, or move it to another";
            let message =
                format!("cannot set aside the {missing} that this sparse copy lacks: {cause}; {advice}");
            Error::new(ErrorKind::Io, message)
        })
    }
}

impl Disk for FileDisk {
    fn len(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if let Some(map) = &self.map
            && let Some(bytes) = map.read().unpoisoned().get(offset as usize..offset as usize + buffer.len())
        {
            buffer.copy_from_slice(bytes);
            return Ok(());
        }
        self.read_unmapped(offset, buffer)
    }

    fn read_unmapped(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let direct =
            self.direct.as_ref().filter(|_| buffer.len() >= DIRECT_FROM_BYTES && is_aligned(offset, buffer));
        if direct.is_some_and(|direct| direct.read_exact_at(buffer, offset).is_ok()) {
            return Ok(());
        }
        self.file.read_exact_at(buffer, offset)
    }

    fn read_stretch(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.random.as_ref().unwrap_or(&self.file).read_exact_at(buffer, offset)
    }

    #[allow(unsafe_code)]
    fn read_at_once(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let file = self.random.as_ref().unwrap_or(&self.file);
        let target = iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        // SAFETY: `target` describes `buffer`, which is borrowed for the whole call.
        let read = unsafe { preadv2(file.as_raw_fd(), &target, 1, offset as i64, RWF_NOWAIT) };
        match Errno::result(read) {
            // This file system cannot tell.
            Err(Errno::EOPNOTSUPP) => self.read(offset, buffer).is_ok(),
            read => read == Ok(buffer.len() as isize),
        }
    }

    fn start_read(&self, offset: u64, len: usize) {
        let _ = posix_fadvise(&self.file, offset as i64, len as i64, PosixFadviseAdvice::POSIX_FADV_WILLNEED);
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
        uninterrupted(|| self.file.write_at(bytes, offset))
    }

    fn write_durably(&self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
        write_direct(self.durable_direct.as_ref(), offset, bytes).unwrap_or_else(|| {
            let durable = self.durable.as_ref().ok_or(Errno::EBADF)?;
            uninterrupted(|| durable.write_at(bytes, offset))
        })
    }

    #[allow(unsafe_code)]
    fn start_write_back(&self) {
        // SAFETY: the call takes no pointer. It waits for nothing, and so leaves any error for `sync` to report.
        unsafe { sync_file_range(self.file.as_raw_fd(), 0, 0, SYNC_FILE_RANGE_WRITE) };
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn extend(&self, len: u64) -> io::Result<()> {
        allocation::extend(&self.file, len)?;
        if let Some(current) = &self.map
            && let Ok(longer) = map(&self.file)
        {
            *current.write().unpoisoned() = longer;
        }
        Ok(())
    }

    fn release(&self) {
        // Closing the file would release it anyway.
        let _ = self.file.unlock();
    }
}

/// A child process that has forked and not yet run `exec` would otherwise keep the lock alive.
impl Drop for FileDisk {
    fn drop(&mut self) {
        self.release();
    }
}

pub(super) fn open_locked(path: &Path, write: bool) -> Result<File> {
    let cannot_open = |cause| Error::io("open the file", &cause);
    let in_use = || {
        let advice = "the file is in use by another process or handle; stop that, or go through its server";
        Error::new(ErrorKind::InUse, advice)
    };
    if !path.metadata().map_err(cannot_open)?.is_file() {
        return Err(Error::new(ErrorKind::NotAStore, "not a Jube store: it is not a regular file"));
    }
    let file = OpenOptions::new()
        .read(true)
        .write(write)
        .custom_flags(O_NONBLOCK)
        .open(path)
        .map_err(cannot_open)?;
    match file.try_lock() {
        // A compaction or a restore may have put another file in its place since it was opened.
        Ok(()) if same_file(&file, &path.metadata().map_err(cannot_open)?) => Ok(file),
        Ok(()) | Err(TryLockError::WouldBlock) => Err(in_use()),
        Err(TryLockError::Error(cause)) => Err(Error::io("lock the file", &cause)),
    }
}

fn same_file(file: &File, other: &std::fs::Metadata) -> bool {
    file.metadata().is_ok_and(|own| (own.dev(), own.ino()) == (other.dev(), other.ino()))
}

#[allow(unsafe_code)]
fn map(file: &File) -> io::Result<Mmap> {
    // SAFETY: bytes are only ever copied out of the map, and checked against a checksum afterwards,
    // so a change under it is seen as damage. The lock keeps other Jube processes from shortening it;
    // if anything else does, the process gets SIGBUS.
    let map = unsafe { Mmap::map(file) }?;
    // Otherwise one missing page makes the kernel read as much as 8 MiB around it.
    map.advise(Advice::Random)?;
    Ok(map)
}

/// `None` if direct I/O cannot take this write, in which case nothing was written.
fn write_direct(file: Option<&File>, offset: u64, bytes: &[u8]) -> Option<io::Result<usize>> {
    let file = file.filter(|_| is_aligned(offset, bytes))?;
    Some(uninterrupted(|| file.write_at(bytes, offset)))
        .filter(|outcome| !outcome.as_ref().is_err_and(|cause| cause.kind() == io::ErrorKind::InvalidInput))
}

fn is_aligned(offset: u64, bytes: &[u8]) -> bool {
    (offset as usize | bytes.len() | bytes.as_ptr().addr()).is_multiple_of(ALIGNMENT)
}
