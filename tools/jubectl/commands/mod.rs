//! The commands, one to a file or in small families. Each is a struct of its arguments with a `run`.

pub mod backup;
pub mod bench;
pub mod cluster;
pub mod create;
mod destination;
pub mod export;
pub mod import;
pub mod info;
pub mod inspect;
pub mod keys;
pub mod lock;
pub mod maintain;
mod options;
pub mod queue;
pub mod read;
pub mod scan;
pub mod shell;
pub mod snapshot;
pub mod txn;
mod value;
pub mod watch;
