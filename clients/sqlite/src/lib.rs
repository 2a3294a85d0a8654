//! SQLite's databases in a [Jube](jube) store, and the store's keys as a table.
//!
//! Built as a shared library, this is an extension that any SQLite from 3.40 on can load. A Rust program calls
//! [`register`] instead. `docs/sql.md` is the manual.
//!
//! ```
//! # let folder = tempfile::tempdir()?;
//! let store = jube::Store::open(folder.path().join("data.jube"))?;
//! store.set("stock/tea", 3)?;
//! jube_sqlite::register("jube", &store)?;
//!
//! let sql = rusqlite::Connection::open("file:shop?vfs=jube")?;
//! sql.execute_batch("create table stock as select key, value from jube_keys where key glob 'stock/*'")?;
//! assert_eq!(sql.query_row("select value from stock", [], |row| row.get(0)), Ok(3));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod database;
mod header;
mod location;
mod selection;
#[allow(unsafe_code)]
mod sqlite;
mod stored;

/// Gives SQLite a VFS of this name, whose databases lie in `db`, and gives later connections `jube_keys`.
///
/// `db` is a [`Store`](jube::Store) or a [`Client`](jube::Client). Open a database as `file:NAME?vfs=VFS`. The
/// program must link SQLite, as it does through any version of `rusqlite`.
///
/// The VFS keeps a clone of `db` until the same name is registered again, which affects only later connections.
/// So close an embedded store with [`Store::close`](jube::Store::close).
#[inline] // The extension must hold no copy of this, since it links no SQLite.
pub fn register(vfs: &str, db: &jube::Db) -> jube::Result<()> {
    sqlite::install_in_linked_sqlite()?;
    sqlite::register(vfs, Some(db.clone()))
}

/// Runs the manual's Rust as a test.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/sql.md")]
mod manual {}
