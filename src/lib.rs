//! Jube: a transactional key-value store in one preallocated file.
#[macro_use]
mod probe;

pub mod admin;
#[cfg(feature = "client")]
mod client;
mod clock;
mod db;
mod disk;
mod format;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod generated;
#[cfg(any(feature = "server", feature = "cli"))]
#[doc(hidden)]
pub mod human;
mod model;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod server;
#[cfg(test)]
mod sim;
mod storage;
mod store;
mod sync;
mod txn;
#[cfg(any(feature = "client", feature = "server"))]
mod wire;

#[cfg(feature = "client")]
pub use client::{Client, ClientOptions, DEFAULT_ADDR};
pub use db::{Db, Keys, Scan, ScanOptions, SetOptions, Snapshot, Transaction, Txn, Watch};
pub use model::{
    AsValue, Change, Commit, Durability, Error, ErrorKind, Fault, Feature, FeatureNeed, Info, KeyRange,
    Layout, Manifest, Options, ReadMode, Record, RecordRef, Region, RegionUse, Reply, Result, Revision, Row,
    Shares, SnapshotInfo, Validation, Value, ValueRef, ValueType, WatchEvent,
};
pub use store::Store;

/// Runs the manual's Rust as tests.
#[cfg(all(doctest, feature = "client"))]
mod manual {
    #[doc = include_str!("../README.md")]
    mod readme {}
    #[doc = include_str!("../docs/rust.md")]
    mod rust {}
    #[doc = include_str!("../docs/recipes.md")]
    mod recipes {}
}
