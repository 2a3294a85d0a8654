//! Jube's errors as SQLite's. A VFS can return only a code, so the message goes to the log and to `jube_error()`.

use std::cell::RefCell;
use std::ffi::{CString, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use jube::{Error, ErrorKind, Result};
use sqlite3_ext::ffi::*;

use super::result_text;

thread_local!(static LAST: RefCell<Option<String>> = const { RefCell::new(None) });

/// Runs a callback. `usual` is its code for an error that has none of its own.
pub fn guard(usual: c_int, work: impl FnOnce() -> Result<c_int>) -> c_int {
    caught(work).unwrap_or_else(|error| report(code_of(&error, usual), &error))
}

pub fn caught<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
        Err(Error::new(ErrorKind::Internal, "the extension panicked; open the database again"))
    })
}

pub fn code_of(error: &Error, usual: c_int) -> c_int {
    match error.kind() {
        ErrorKind::Full => SQLITE_FULL,
        ErrorKind::Unauthorized => SQLITE_AUTH,
        ErrorKind::Corrupt => SQLITE_CORRUPT,
        ErrorKind::ReadOnly => SQLITE_READONLY,
        // Not SQLITE_BUSY, after which programs repeat just the COMMIT of what has been rolled back.
        ErrorKind::LeaseLost => SQLITE_IOERR_LOCK,
        ErrorKind::OutcomeUnknown if usual == SQLITE_IOERR_WRITE => SQLITE_IOERR_FSYNC,
        _ => usual,
    }
}

/// Gives `code` back.
pub fn report(code: c_int, error: &Error) -> c_int {
    let message = error.to_string();
    if let Ok(line) = CString::new(message.replace('\0', "\\0")) {
        // SAFETY: the format takes one string.
        unsafe { sqlite3_log()(code, c"jube: %s".as_ptr(), line.as_ptr()) };
    }
    let _ = LAST.try_with(|last| last.replace(Some(message))); // The thread may be ending.
    code
}

pub unsafe fn add_function_to(db: *mut sqlite3) -> c_int {
    let (name, flags) = (c"jube_error".as_ptr(), SQLITE_UTF8 | SQLITE_DIRECTONLY);
    // SAFETY: the name is static, and the function has no data.
    unsafe {
        sqlite3_create_function_v2(db, name, 0, flags, ptr::null_mut(), Some(last_error), None, None, None)
    }
}

unsafe extern "C" fn last_error(context: *mut sqlite3_context, _: c_int, _: *mut *mut sqlite3_value) {
    if let Ok(Some(message)) = LAST.try_with(|last| last.borrow().clone()) {
        // SAFETY: the context is this call's.
        unsafe { result_text(context, &message) }
    }
}

#[test]
fn a_panic_becomes_the_callbacks_error() {
    super::install_in_linked_sqlite().expect("it is new enough");
    assert_eq!(guard(SQLITE_IOERR_READ, || panic!("a fault")), SQLITE_IOERR_READ);
    let sql = rusqlite::Connection::open_in_memory().expect("it opens");
    let message = sql.query_row("select jube_error()", [], |row| row.get::<_, String>(0));
    assert!(message.is_ok_and(|message| message.contains("panicked")));
}
