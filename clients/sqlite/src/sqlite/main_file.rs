//! The methods of a database's main file.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::{mem, process, ptr, slice};

use jube::{Error, ErrorKind, Result};
use sqlite3_ext::ffi::*;

use super::busy::{self, Handler};
use super::errors::{caught, code_of, guard, report};
use super::file::{BASIC_METHODS, Slot, zeroed};
use super::{files_of, owned_by_sqlite};
use crate::database::Database;
use crate::location::Link;
use crate::stored::Obstacle;

pub static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xFileSize: Some(size),
    xLock: Some(lock),
    xUnlock: Some(unlock),
    xFileControl: Some(control),
    ..BASIC_METHODS
};

pub struct MainFile {
    /// It is taken out for each call, so that after a panic it is gone.
    database: Cell<Option<Box<Database>>>,
    /// Dropped after the database, which may have a turn to give up.
    _link: Link,
    process: u32,
    level: Cell<c_int>,
    handler: Cell<Option<Handler>>,
    connection: Cell<*const *mut sqlite3>,
}

impl MainFile {
    pub fn new(database: Database, link: Link) -> Self {
        Self {
            database: Cell::new(Some(Box::new(database))),
            _link: link,
            process: process::id(),
            level: Cell::new(SQLITE_LOCK_NONE),
            handler: Cell::new(None),
            connection: Cell::new(ptr::null()),
        }
    }

    /// Any of SQLite's files may be given. The result lasts while that is open.
    pub unsafe fn of<'a>(file: *mut sqlite3_file) -> Option<&'a Self> {
        // SAFETY: only a slot with a `MainFile` has these methods.
        unsafe { (!file.is_null() && ptr::eq((*file).pMethods, &METHODS)).then(|| &*Slot::contents(file)) }
    }

    pub fn with<T>(&self, work: impl FnOnce(&mut Database) -> Result<T>) -> Result<T> {
        if self.process != process::id() {
            let message = "the connection belongs to the parent process; open another after a fork";
            return Err(Error::new(ErrorKind::BadRequest, message));
        }
        let gone = || {
            Error::new(ErrorKind::Internal, "the database is in use by this call's caller, or has panicked")
        };
        let mut database = self.database.take().ok_or_else(gone)?;
        let outcome = work(&mut database);
        self.database.set(Some(database));
        outcome
    }

    unsafe fn reserve(&self, file: *mut sqlite3_file, database: &mut Database) -> Result<c_int> {
        let obstacle = match database.begin_writing() {
            Ok(None) => return Ok(SQLITE_OK),
            Ok(Some(obstacle)) => obstacle,
            // The same token has just read.
            Err(error) if error.kind() == ErrorKind::Unauthorized => {
                return Ok(report(SQLITE_READONLY, &error));
            }
            Err(error) => return Err(error),
        };
        // SAFETY: this runs inside a method of the file.
        unsafe {
            // A transaction that has read cannot begin again by itself, so waiting would not help it.
            if let Some(handler) = self.handler.get().filter(|_| !self.is_in_transaction(file)) {
                busy::set_next_sleep_skipped(database.await_turn(|| handler.patience())?);
            }
        }
        Ok(if obstacle == Obstacle::Outdated { SQLITE_BUSY_SNAPSHOT } else { SQLITE_BUSY })
    }

    unsafe fn is_in_transaction(&self, file: *mut sqlite3_file) -> bool {
        // SAFETY: SQLite keeps the pointer to the connection up to date, and its lock is held by this thread.
        unsafe {
            self.connection.get().as_ref().is_none_or(|&db| {
                files_of(db)
                    .any(|(name, other)| other == file && sqlite3_txn_state(db, name) != SQLITE_TXN_NONE)
            })
        }
    }
}

unsafe fn with(
    file: *mut sqlite3_file,
    usual: c_int,
    work: impl FnOnce(&MainFile, &mut Database) -> Result<c_int>,
) -> c_int {
    // SAFETY: these methods belong to a slot with a `MainFile`.
    let main: &MainFile = unsafe { &*Slot::contents(file) };
    guard(usual, || main.with(|database| work(main, database)))
}

unsafe extern "C" fn close(file: *mut sqlite3_file) -> c_int {
    // SAFETY: this is the file's last use.
    let main = unsafe { Box::<MainFile>::from_raw(Slot::contents(file)) };
    guard(SQLITE_IOERR_CLOSE, || {
        // A forked child must not give up its parent's turn, or close its parent's store.
        if main.process == process::id() {
            drop(main)
        } else {
            mem::forget(main)
        }
        Ok(SQLITE_OK)
    })
}

unsafe extern "C" fn read(file: *mut sqlite3_file, buffer: *mut c_void, length: c_int, offset: i64) -> c_int {
    // SAFETY: the buffer has `length` bytes.
    unsafe {
        with(file, SQLITE_IOERR_READ, |_, database| {
            database.read(offset as u64, zeroed(buffer, length))?;
            let is_short = (offset + i64::from(length)) as u64 > database.size();
            Ok(if is_short { SQLITE_IOERR_SHORT_READ } else { SQLITE_OK })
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
        with(file, SQLITE_IOERR_WRITE, |_, database| database.write(offset as u64, bytes).map(|()| SQLITE_OK))
    }
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, size: i64) -> c_int {
    // SAFETY: the file is a main file.
    unsafe {
        with(file, SQLITE_IOERR_TRUNCATE, |_, database| database.truncate(size as u64).map(|()| SQLITE_OK))
    }
}

unsafe extern "C" fn size(file: *mut sqlite3_file, size: *mut i64) -> c_int {
    // SAFETY: the file is a main file, and `size` points to an integer.
    unsafe {
        with(file, SQLITE_IOERR_FSTAT, |_, database| {
            *size = database.size() as i64;
            Ok(SQLITE_OK)
        })
    }
}

unsafe extern "C" fn lock(file: *mut sqlite3_file, level: c_int) -> c_int {
    busy::set_next_sleep_skipped(false);
    // SAFETY: the file is a main file.
    unsafe {
        with(file, SQLITE_IOERR_RDLOCK, |main, database| {
            let code = match main.level.get() {
                SQLITE_LOCK_NONE => database.begin_reading().map(|()| SQLITE_OK)?,
                SQLITE_LOCK_SHARED if level > SQLITE_LOCK_SHARED => main.reserve(file, database)?,
                // Readers have their own versions, so there is nobody else to keep out.
                _ => SQLITE_OK,
            };
            if code == SQLITE_OK {
                main.level.set(level.max(main.level.get()));
            }
            Ok(code)
        })
    }
}

unsafe extern "C" fn unlock(file: *mut sqlite3_file, level: c_int) -> c_int {
    // SAFETY: the file is a main file.
    unsafe {
        with(file, SQLITE_IOERR_UNLOCK, |main, database| {
            if level == SQLITE_LOCK_NONE {
                database.end_reading()
            } else {
                database.end_writing()
            }
            main.level.set(level.min(main.level.get()));
            Ok(SQLITE_OK)
        })
    }
}

unsafe extern "C" fn control(file: *mut sqlite3_file, operation: c_int, argument: *mut c_void) -> c_int {
    // SAFETY: the file is a main file, and each operation's argument is as SQLite defines it.
    unsafe {
        let main: &MainFile = &*Slot::contents(file);
        match operation {
            SQLITE_FCNTL_SYNC => {
                // Only a commit names a super-journal, and it would ignore an error from `commit_late`.
                let has_super_journal = !argument.is_null();
                return with(file, SQLITE_IOERR_WRITE, |_, database| {
                    database.sync(has_super_journal).map(|()| SQLITE_OK)
                });
            }
            SQLITE_FCNTL_COMMIT_PHASETWO => return commit_late(main),
            SQLITE_FCNTL_PRAGMA => return decline_exclusive_mode(&mut *argument.cast()),
            SQLITE_FCNTL_BUSYHANDLER => main.handler.set(Some(*argument.cast())),
            SQLITE_FCNTL_PDB => main.connection.set(argument.cast()),
            _ => return SQLITE_NOTFOUND,
        }
    }
    SQLITE_OK
}

/// This late, only two codes make SQLite drop the pages that it takes for committed.
fn commit_late(main: &MainFile) -> c_int {
    let Err(error) = caught(|| main.with(Database::commit)) else { return SQLITE_OK };
    let code = code_of(&error, SQLITE_IOERR_WRITE);
    report(if matches!(code & 0xFF, SQLITE_IOERR | SQLITE_FULL) { code } else { SQLITE_IOERR_WRITE }, &error)
}

/// A connection in that mode would never look at the store again, and so never see another's commit.
unsafe fn decline_exclusive_mode([answer, name, value]: &mut [*mut c_char; 3]) -> c_int {
    // SAFETY: the name and the value are strings or null, and SQLite frees the answer.
    unsafe {
        let is = |text: *mut c_char, word: &str| {
            !text.is_null() && CStr::from_ptr(text).to_bytes().eq_ignore_ascii_case(word.as_bytes())
        };
        if !(is(*name, "locking_mode") && is(*value, "exclusive")) {
            return SQLITE_NOTFOUND;
        }
        *answer = owned_by_sqlite("normal");
    }
    SQLITE_OK
}
