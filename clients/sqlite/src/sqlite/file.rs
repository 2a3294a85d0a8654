//! What a main file and a journal have in common.

use std::ffi::{c_int, c_void};
use std::slice;

use sqlite3_ext::ffi::*;

/// The memory that SQLite provides for a file.
#[repr(C)]
pub struct Slot<T> {
    base: sqlite3_file,
    contents: *mut T,
}

impl<T> Slot<T> {
    pub unsafe fn fill(file: *mut sqlite3_file, methods: &'static sqlite3_io_methods, contents: T) {
        let slot =
            Self { base: sqlite3_file { pMethods: methods }, contents: Box::into_raw(Box::new(contents)) };
        // SAFETY: the VFS asked for this much room.
        unsafe { file.cast::<Self>().write(slot) }
    }

    /// `file` must have been filled with a `T`, which lives until its box is dropped at closing.
    pub unsafe fn contents(file: *mut sqlite3_file) -> *mut T {
        // SAFETY: as above.
        unsafe { (*file.cast::<Self>()).contents }
    }
}

/// The buffer of a read.
pub unsafe fn zeroed<'a>(buffer: *mut c_void, length: c_int) -> &'a mut [u8] {
    // SAFETY: it has this many bytes, which are initialised here.
    unsafe {
        buffer.cast::<u8>().write_bytes(0, length as usize);
        slice::from_raw_parts_mut(buffer.cast(), length as usize)
    }
}

/// There is no shared memory, so SQLite declines WAL mode.
pub const BASIC_METHODS: sqlite3_io_methods = sqlite3_io_methods {
    iVersion: 1,
    xClose: None,
    xRead: None,
    xWrite: None,
    xTruncate: None,
    xSync: Some(do_nothing),
    xFileSize: None,
    xLock: Some(do_nothing),
    xUnlock: Some(do_nothing),
    xCheckReservedLock: Some(is_reserved),
    xFileControl: Some(no_control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(characteristics),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};

extern "C" fn do_nothing(_: *mut sqlite3_file, _: c_int) -> c_int {
    SQLITE_OK
}

/// SQLite asks only to tell whether a journal was left behind.
unsafe extern "C" fn is_reserved(_: *mut sqlite3_file, answer: *mut c_int) -> c_int {
    // SAFETY: it points to an integer.
    unsafe { *answer = 0 };
    SQLITE_OK
}

extern "C" fn no_control(_: *mut sqlite3_file, _: c_int, _: *mut c_void) -> c_int {
    SQLITE_NOTFOUND
}

extern "C" fn sector_size(_: *mut sqlite3_file) -> c_int {
    512
}

/// These spare SQLite the care that it takes over a journal on disk.
extern "C" fn characteristics(_: *mut sqlite3_file) -> c_int {
    SQLITE_IOCAP_SAFE_APPEND | SQLITE_IOCAP_SEQUENTIAL | SQLITE_IOCAP_POWERSAFE_OVERWRITE
}
