//! Real stores and servers, through rusqlite and through the `sqlite3` shell.
#![allow(clippy::unwrap_used)]

mod attached;
mod failover;
mod failures;
mod files;
mod fixture;
mod history;
mod keys_table;
mod large;
mod manual;
mod random;
mod support;
mod writers;
