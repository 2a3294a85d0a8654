//! The VFS: a main file goes to Jube, a journal to a spool, and a temporary file to SQLite's own `unix`.

use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use jube::{Db, Error, ErrorKind, Result};
use sqlite3_ext::ffi::*;

use super::errors::guard;
use super::file::Slot;
use super::main_file::{self, MainFile};
use super::{busy, journal};
use crate::database::Database;
use crate::location::Location;

/// The names that this library has registered, each with the store that a program gave it.
fn registered() -> MutexGuard<'static, Vec<(&'static CStr, Option<Db>)>> {
    static REGISTERED: Mutex<Vec<(&CStr, Option<Db>)>> = Mutex::new(Vec::new());
    REGISTERED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Without `db`, a VFS that exists already keeps its store. The host's routines must be in use.
pub fn register(name: &str, db: Option<Db>) -> Result<()> {
    let refusal = |kind, why| Error::new(kind, format!("cannot register the VFS {name:?}: {why}"));
    let name = CString::new(name).ok().filter(|name| !name.is_empty());
    let name = name.ok_or_else(|| refusal(ErrorKind::BadRequest, "that is no name"))?;
    let mut registered = registered();
    if let Some((_, known)) = registered.iter_mut().find(|(known, _)| **known == *name) {
        *known = db.or(known.take());
        return Ok(());
    }
    // SAFETY: the VFS and its name are never freed. The methods that it takes from `unix` ignore which VFS
    // they are called on.
    unsafe {
        if !sqlite3_vfs_find(name.as_ptr()).is_null() {
            return Err(refusal(ErrorKind::AlreadyExists, "SQLite has another of that name"));
        }
        let unix = sqlite3_vfs_find(c"unix".as_ptr());
        if unix.is_null() {
            return Err(refusal(ErrorKind::Unsupported, "this SQLite has no VFS for temporary files"));
        }
        let name: &CStr = Box::leak(name.into_boxed_c_str());
        let vfs = sqlite3_vfs {
            iVersion: 2,
            szOsFile: (*unix).szOsFile.max(size_of::<Slot<()>>() as c_int),
            pNext: ptr::null_mut(),
            zName: name.as_ptr(),
            pAppData: unix.cast(),
            xOpen: Some(open),
            xDelete: Some(delete),
            xAccess: Some(access),
            xFullPathname: Some(full_name),
            xSleep: Some(busy::sleep),
            ..*unix
        };
        sqlite3_vfs_register(Box::into_raw(Box::new(vfs)), 0);
        registered.push((name, db));
    }
    Ok(())
}

unsafe extern "C" fn open(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    file: *mut sqlite3_file,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    // SAFETY: `file` has room for a slot, and for a file of `unix`.
    guard(SQLITE_CANTOPEN, || unsafe {
        (*file).pMethods = ptr::null();
        if name.is_null() {
            let unix: *mut sqlite3_vfs = (*vfs).pAppData.cast();
            return Ok((*unix).xOpen.map_or(SQLITE_CANTOPEN, |open| open(unix, name, file, flags, granted)));
        }
        if flags & SQLITE_OPEN_MAIN_DB != 0 {
            Slot::fill(file, &main_file::METHODS, open_database(CStr::from_ptr((*vfs).zName), name, flags)?);
        } else if flags & (SQLITE_OPEN_MAIN_JOURNAL | SQLITE_OPEN_SUPER_JOURNAL) != 0 {
            Slot::fill(
                file,
                &journal::METHODS,
                journal::Journal::new(flags & SQLITE_OPEN_SUPER_JOURNAL != 0),
            );
        } else {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "a database in Jube cannot use journal_mode = wal",
            ));
        }
        if !granted.is_null() {
            *granted = flags;
        }
        Ok(SQLITE_OK)
    })
}

unsafe fn open_database(vfs: &CStr, uri: *const c_char, flags: c_int) -> Result<MainFile> {
    let mut parameters = Vec::new();
    // SAFETY: a main file's name is followed by its parameters, and SQLite keeps both while it is open.
    let name = unsafe {
        let text = |text| {
            CStr::from_ptr(text)
                .to_str()
                .map_err(|_| Error::new(ErrorKind::BadRequest, "the URI is not UTF-8"))
        };
        for key in (0..).map(|index| sqlite3_uri_key(uri, index)).take_while(|key| !key.is_null()) {
            parameters.push((text(key)?, text(sqlite3_uri_parameter(uri, key))?));
        }
        text(uri)?
    };
    let (location, may_create) = (Location::parse(&parameters)?, flags & SQLITE_OPEN_CREATE != 0);
    let keys = location.keys(name);
    let registered = registered().iter().find(|(known, _)| *known == vfs).and_then(|(_, db)| db.clone());
    let link = location.reach(registered, may_create)?;
    let database = Database::open(link.clone(), keys)?;
    if !may_create && !database.exists() {
        return Err(Error::new(ErrorKind::BadRequest, format!("the store has no database {name:?}")));
    }
    Ok(MainFile::new(database, link))
}

/// Journals end when they are closed.
extern "C" fn delete(_: *mut sqlite3_vfs, _: *const c_char, _: c_int) -> c_int {
    SQLITE_OK
}

/// SQLite asks about journals, and none is ever left to recover from.
unsafe extern "C" fn access(_: *mut sqlite3_vfs, _: *const c_char, _: c_int, answer: *mut c_int) -> c_int {
    // SAFETY: it points to an integer.
    unsafe { *answer = 0 };
    SQLITE_OK
}

unsafe extern "C" fn full_name(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    room: c_int,
    out: *mut c_char,
) -> c_int {
    // SAFETY: `out` has `room` bytes.
    unsafe {
        let name = CStr::from_ptr(name).to_bytes_with_nul();
        if name.len() > room as usize {
            return SQLITE_CANTOPEN;
        }
        ptr::copy_nonoverlapping(name.as_ptr(), out.cast(), name.len());
    }
    SQLITE_OK
}
