//! `jube_keys`, the read-only table of the store's keys. All the cursors that are open on it share one snapshot.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::{Arc, Weak};
use std::{mem, ptr};

use jube::{Error, ErrorKind, Result, Snapshot, Value};
use sqlite3_ext::ffi::*;

use super::errors::{caught, code_of, report};
use super::main_file::MainFile;
use super::plan::{self, KEY, TYPE, VALUE};
use super::{files_of, owned_by_sqlite, result_text};
use crate::selection::Rows;

const SCHEMA: &CStr = c"create table x(key text primary key, value, type text, revision integer, \
                        expiry integer, flags integer hidden) without rowid";
const REVISION: c_int = 3;
const EXPIRY: c_int = 4;

/// Without `xCreate` the table exists by its name alone, and without `xUpdate` it is read-only.
static MODULE: sqlite3_module = sqlite3_module {
    iVersion: 1,
    xConnect: Some(connect),
    xBestIndex: Some(best_index),
    xDisconnect: Some(disconnect),
    xOpen: Some(open),
    xClose: Some(close),
    xFilter: Some(filter),
    xNext: Some(next),
    xEof: Some(is_at_end),
    xColumn: Some(column),
    // SAFETY: the rest are optional functions.
    ..unsafe { mem::zeroed() }
};

#[repr(C)]
struct Table {
    base: sqlite3_vtab,
    db: *mut sqlite3,
    snapshot: Weak<Snapshot>,
}

#[repr(C)]
struct Cursor {
    base: sqlite3_vtab_cursor,
    snapshot: Arc<Snapshot>,
    rows: Option<Rows>,
}

pub unsafe fn add_to(db: *mut sqlite3) -> c_int {
    // SAFETY: the name and the module are static.
    unsafe { sqlite3_create_module_v2(db, c"jube_keys".as_ptr(), &MODULE, ptr::null_mut(), None) }
}

/// Unlike a file, a table can give SQLite the message.
unsafe fn guard(table: *mut sqlite3_vtab, work: impl FnOnce() -> Result<()>) -> c_int {
    let Err(error) = caught(work) else { return SQLITE_OK };
    // SAFETY: SQLite takes over the message, and frees it.
    unsafe {
        sqlite3_free((*table).zErrMsg.cast());
        (*table).zErrMsg = owned_by_sqlite(&format!("jube_keys: {error}"));
    }
    let usual = if error.kind() == ErrorKind::BadRequest { SQLITE_ERROR } else { SQLITE_IOERR_READ };
    report(code_of(&error, usual), &error)
}

/// The connection's first database in Jube, and whether that is `main`.
unsafe fn home<'a>(table: *mut sqlite3_vtab) -> Result<(&'a MainFile, bool)> {
    // SAFETY: the table is a `Table`, whose connection is locked by this thread.
    let found = unsafe {
        let mut files = files_of((*table.cast::<Table>()).db).enumerate();
        files.find_map(|(index, (_, file))| Some((MainFile::of(file)?, index == 0)))
    };
    found.ok_or_else(|| Error::new(ErrorKind::BadRequest, "first open or attach a database with vfs=jube"))
}

unsafe extern "C" fn connect(
    db: *mut sqlite3,
    _: *mut c_void,
    _: c_int,
    _: *const *const c_char,
    table: *mut *mut sqlite3_vtab,
    _: *mut *mut c_char,
) -> c_int {
    // SAFETY: a table begins with its base, which SQLite fills in.
    unsafe {
        let code = sqlite3_declare_vtab(db, SCHEMA.as_ptr());
        if code == SQLITE_OK {
            *table = Box::into_raw(Box::new(Table { base: mem::zeroed(), db, snapshot: Weak::new() })).cast();
        }
        code
    }
}

unsafe extern "C" fn disconnect(table: *mut sqlite3_vtab) -> c_int {
    // SAFETY: this is the table's last use.
    drop(unsafe { Box::from_raw(table.cast::<Table>()) });
    SQLITE_OK
}

unsafe extern "C" fn best_index(table: *mut sqlite3_vtab, info: *mut sqlite3_index_info) -> c_int {
    // SAFETY: both are this call's.
    unsafe {
        guard(table, || {
            plan::choose(info, !home(table)?.0.with(|database| Ok(database.is_utf16()))?);
            Ok(())
        })
    }
}

unsafe extern "C" fn open(table: *mut sqlite3_vtab, cursor: *mut *mut sqlite3_vtab_cursor) -> c_int {
    // SAFETY: the table is a `Table`, and a cursor begins with its base, which SQLite fills in.
    unsafe {
        guard(table, || {
            let snapshot = match (*table.cast::<Table>()).snapshot.upgrade() {
                Some(snapshot) => snapshot,
                None => {
                    // Only `main` is sure to be in a transaction, and one that ends.
                    let (file, is_main) = home(table)?;
                    Arc::new(file.with(|database| {
                        if is_main { database.snapshot() } else { database.db().snapshot() }
                    })?)
                }
            };
            (*table.cast::<Table>()).snapshot = Arc::downgrade(&snapshot);
            *cursor = Box::into_raw(Box::new(Cursor { base: mem::zeroed(), snapshot, rows: None })).cast();
            Ok(())
        })
    }
}

unsafe extern "C" fn close(cursor: *mut sqlite3_vtab_cursor) -> c_int {
    // SAFETY: this is the cursor's last use.
    unsafe {
        guard((*cursor).pVtab, || {
            drop(Box::from_raw(cursor.cast::<Cursor>()));
            Ok(())
        })
    }
}

unsafe extern "C" fn filter(
    cursor: *mut sqlite3_vtab_cursor,
    flags: c_int,
    letters: *const c_char,
    _: c_int,
    arguments: *mut *mut sqlite3_value,
) -> c_int {
    // SAFETY: the cursor is a `Cursor`, and the plan is one that `best_index` chose.
    unsafe {
        let Cursor { base, snapshot, rows } = &mut *cursor.cast();
        guard(base.pVtab, || {
            rows.insert(Rows::new(plan::select(flags, letters, arguments))).advance(snapshot)
        })
    }
}

unsafe extern "C" fn next(cursor: *mut sqlite3_vtab_cursor) -> c_int {
    // SAFETY: the cursor is a `Cursor`.
    unsafe {
        let Cursor { base, snapshot, rows } = &mut *cursor.cast();
        guard(base.pVtab, || rows.as_mut().map_or(Ok(()), |rows| rows.advance(snapshot)))
    }
}

unsafe extern "C" fn is_at_end(cursor: *mut sqlite3_vtab_cursor) -> c_int {
    // SAFETY: the cursor is a `Cursor`.
    unsafe { &*cursor.cast::<Cursor>() }.rows.as_ref().and_then(Rows::current).is_none().into()
}

unsafe extern "C" fn column(
    cursor: *mut sqlite3_vtab_cursor,
    out: *mut sqlite3_context,
    column: c_int,
) -> c_int {
    // SAFETY: the cursor is a `Cursor`, and SQLite copies each result before it returns.
    unsafe {
        let Some(row) = (*cursor.cast::<Cursor>()).rows.as_ref().and_then(Rows::current) else {
            return SQLITE_MISUSE;
        };
        let number = |number: u64| sqlite3_result_int64(out, number.try_into().unwrap_or(i64::MAX));
        match (column, &row.value) {
            (KEY, _) => result_text(out, &row.key),
            (VALUE, Some(Value::Int(value))) => sqlite3_result_int64(out, *value),
            (VALUE, Some(Value::String(text))) => result_text(out, text),
            (VALUE, Some(Value::Bytes(bytes))) => {
                sqlite3_result_blob64(out, bytes.as_ptr().cast(), bytes.len() as u64, sqlite_transient());
            }
            (TYPE, Some(Value::Int(_))) => result_text(out, "int"),
            (TYPE, Some(Value::String(_))) => result_text(out, "string"),
            (TYPE, Some(Value::Bytes(_))) => result_text(out, "bytes"),
            (VALUE | TYPE, _) => {}
            (REVISION, _) => number(row.revision.0),
            (EXPIRY, _) => row.expires_at_ms.map_or((), number),
            _ => number(row.flags.into()),
        }
    }
    SQLITE_OK
}
