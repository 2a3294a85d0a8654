//! Real stores and servers, through rusqlite and through the `sqlite3` shell.
#![allow(clippy::unwrap_used)]

mod attached;
mod failures;
mod files;
mod history;
mod keys_table;
mod large;
mod manual;
mod random;
mod support;
mod writers;
