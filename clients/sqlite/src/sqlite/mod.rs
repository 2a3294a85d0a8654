//! The border with C, and all the unsafe code. No panic crosses it.
//!
//! Every call to SQLite goes through the table of routines that it hands to an extension, so the same code
//! serves a host that loads the library and a program that links SQLite.
//!
//! Unless it says otherwise, an unsafe function here is one of SQLite's callbacks or acts for one, and needs
//! only that SQLite keeps its documented side of that call.

mod busy;
mod errors;
mod file;
mod journal;
mod keys_table;
mod main_file;
mod plan;
mod vfs;

use std::ffi::{CStr, c_char, c_int};
use std::sync::OnceLock;
use std::{mem, ptr};

use jube::{Error, ErrorKind, Result};
use sqlite3_ext::ffi::*;

pub use self::vfs::register;

const OLDEST_VERSION: c_int = 3_040_000;

type Routines = *mut sqlite3_api_routines;
type EntryPoint = unsafe extern "C" fn(*mut sqlite3, *mut *mut c_char, Routines) -> c_int;

/// The address of the host's routines, once they are in use.
static HOST: OnceLock<usize> = OnceLock::new();

/// What SQLite calls when it loads the library.
#[unsafe(no_mangle)]
unsafe extern "C" fn sqlite3_jubesqlite_init(
    db: *mut sqlite3,
    message: *mut *mut c_char,
    api: Routines,
) -> c_int {
    // SAFETY: `equip` makes the routines usable if it succeeds, and SQLite casts the function back.
    unsafe {
        match equip(db, message, api) {
            SQLITE_OK => {
                match sqlite3_auto_extension(Some(mem::transmute::<EntryPoint, unsafe extern "C" fn()>(
                    equip,
                ))) {
                    // The VFS outlives the connection that loaded it.
                    SQLITE_OK => SQLITE_OK_LOAD_PERMANENTLY,
                    failure => failure,
                }
            }
            failure => failure,
        }
    }
}

/// Has the SQLite that the program links call `equip`, now and for every later connection.
#[inline]
pub fn install_in_linked_sqlite() -> Result<()> {
    type Erased = Option<unsafe extern "C" fn()>;
    unsafe extern "C" {
        fn sqlite3_auto_extension(entry: Erased) -> c_int;
        fn sqlite3_cancel_auto_extension(entry: Erased) -> c_int;
        fn sqlite3_open(name: *const c_char, db: *mut *mut sqlite3) -> c_int;
        fn sqlite3_close(db: *mut sqlite3) -> c_int;
    }
    let mut db = ptr::null_mut();
    // SAFETY: these are SQLite's documented signatures, and it casts the function back.
    unsafe {
        let entry = mem::transmute::<EntryPoint, Erased>(equip);
        let is_open = sqlite3_auto_extension(entry) == SQLITE_OK
            && sqlite3_open(c":memory:".as_ptr(), &mut db) == SQLITE_OK;
        sqlite3_close(db);
        if is_open && HOST.get().is_some() {
            return Ok(());
        }
        sqlite3_cancel_auto_extension(entry);
    }
    Err(Error::new(ErrorKind::Unsupported, "jube-sqlite needs SQLite 3.40 or later, built with extensions"))
}

/// Gives a new connection the table and the function, and makes sure of the VFS.
unsafe extern "C" fn equip(db: *mut sqlite3, message: *mut *mut c_char, api: Routines) -> c_int {
    if api.is_null() {
        return SQLITE_ERROR;
    }
    // SAFETY: an older SQLite has a shorter table, of which only the first routines are touched before its
    // version is known. The bindings' pointer to it is written once, before any call through it.
    unsafe {
        let refuse = |why: &CStr| {
            if let Some(mprintf) = (*api).mprintf.filter(|_| !message.is_null()) {
                *message = mprintf(c"%s".as_ptr(), why.as_ptr());
            }
            SQLITE_ERROR
        };
        if (*api).libversion_number.is_none_or(|version| version() < OLDEST_VERSION) {
            return refuse(c"jube-sqlite needs SQLite 3.40 or later");
        }
        if *HOST.get_or_init(|| init_api_routines(api).map_or(0, |()| api.addr())) != api.addr() {
            return refuse(c"jube-sqlite already serves another copy of SQLite in this process");
        }
        errors::guard(SQLITE_ERROR, || {
            // If the name is taken, another copy of this library has it.
            let _ = register("jube", None);
            Ok(match keys_table::add_to(db) {
                SQLITE_OK => errors::add_function_to(db),
                failure => failure,
            })
        })
    }
}

unsafe fn result_text(context: *mut sqlite3_context, text: &str) {
    // An empty string's pointer dangles.
    let start = if text.is_empty() { c"".as_ptr() } else { text.as_ptr().cast() };
    // SAFETY: SQLite copies the text before it returns.
    unsafe { sqlite3_result_text64(context, start, text.len() as u64, sqlite_transient(), SQLITE_UTF8 as u8) }
}

/// A copy that SQLite frees.
unsafe fn owned_by_sqlite(text: &str) -> *mut c_char {
    let length = c_int::try_from(text.len()).unwrap_or(c_int::MAX);
    // SAFETY: no more than `length` bytes are read.
    unsafe { sqlite3_mprintf()(c"%.*s".as_ptr(), length, text.as_ptr()) }
}

/// The names of a connection's databases, `main` first, each with its file.
unsafe fn files_of(db: *mut sqlite3) -> impl Iterator<Item = (*const c_char, *mut sqlite3_file)> {
    (0..).map_while(move |index| {
        let mut file: *mut sqlite3_file = ptr::null_mut();
        // SAFETY: the connection outlives the iterator. This file control only writes a pointer.
        unsafe {
            let name = Some(sqlite3_db_name(db, index)).filter(|name| !name.is_null())?;
            sqlite3_file_control(db, name, SQLITE_FCNTL_FILE_POINTER, (&raw mut file).cast());
            Some((name, file))
        }
    })
}
