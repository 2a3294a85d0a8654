//! A journal. SQLite needs it to roll back its own cache, and never after a crash, so it is private and brief.

use std::ffi::{OsStr, c_int, c_void};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::slice;

use jube::{Error, ErrorKind};
use sqlite3_ext::ffi::*;
use tempfile::SpooledTempFile;

use super::errors::{guard, report};
use super::file::{BASIC_METHODS, Slot, zeroed};
use crate::stored::{spool, spool_error};

pub static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xFileSize: Some(size),
    ..BASIC_METHODS
};

pub struct Journal {
    spool: SpooledTempFile,
    /// It lists the journals of a transaction over several databases.
    is_super: bool,
}

impl Journal {
    pub fn new(is_super: bool) -> Self {
        Self { spool: spool(), is_super }
    }
}

unsafe fn with(
    file: *mut sqlite3_file,
    usual: c_int,
    work: impl FnOnce(&mut Journal) -> io::Result<c_int>,
) -> c_int {
    // SAFETY: these methods belong to a slot with a journal, and SQLite calls one at a time.
    guard(usual, || work(unsafe { &mut *Slot::contents(file) }).map_err(spool_error))
}

unsafe extern "C" fn close(file: *mut sqlite3_file) -> c_int {
    // SAFETY: this is the file's last use.
    drop(unsafe { Box::<Journal>::from_raw(Slot::contents(file)) });
    SQLITE_OK
}

unsafe extern "C" fn read(file: *mut sqlite3_file, buffer: *mut c_void, length: c_int, offset: i64) -> c_int {
    // SAFETY: the buffer has `length` bytes.
    unsafe {
        with(file, SQLITE_IOERR_READ, |Journal { spool, .. }| {
            spool.seek(SeekFrom::Start(offset as u64))?;
            let count = io::copy(&mut Read::take(spool, length as u64), &mut zeroed(buffer, length))?;
            Ok(if count < length as u64 { SQLITE_IOERR_SHORT_READ } else { SQLITE_OK })
        })
    }
}

unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    buffer: *const c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: the buffer has `length` bytes.
    unsafe {
        let bytes = slice::from_raw_parts(buffer.cast(), length as usize);
        with(file, SQLITE_IOERR_WRITE, |Journal { spool, is_super }| {
            if *is_super && let Some(refusal) = refuse_local_journal(bytes) {
                return Ok(report(SQLITE_IOERR_WRITE, &refusal));
            }
            spool.seek(SeekFrom::Start(offset as u64))?;
            spool.write_all(bytes).map(|()| SQLITE_OK)
        })
    }
}

/// A local journal that named this super-journal would be ignored after a crash, and its database left corrupt.
fn refuse_local_journal(entry: &[u8]) -> Option<Error> {
    let path = Path::new(OsStr::from_bytes(entry.strip_suffix(&[0])?));
    (path.is_absolute() && path.exists()).then(|| {
        let advice = "write that file in a transaction of its own, or put it in WAL mode";
        Error::new(ErrorKind::Unsupported, format!("nothing was committed, because of {path:?}; {advice}"))
    })
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, size: i64) -> c_int {
    // SAFETY: the file is a journal.
    unsafe {
        with(file, SQLITE_IOERR_TRUNCATE, |journal| journal.spool.set_len(size as u64).map(|()| SQLITE_OK))
    }
}

unsafe extern "C" fn size(file: *mut sqlite3_file, size: *mut i64) -> c_int {
    // SAFETY: the file is a journal, and `size` points to an integer.
    unsafe {
        with(file, SQLITE_IOERR_FSTAT, |journal| {
            *size = journal.spool.seek(SeekFrom::End(0))? as i64;
            Ok(SQLITE_OK)
        })
    }
}
