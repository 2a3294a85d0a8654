//! Jube: a transactional key-value store in one preallocated file, for state that must not be lost.
//!
//! ```
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("bank.jube");
//! use jube::{Store, Txn};
//!
//! let store = Store::open(path)?;
//! store.set("alice", 100)?;
//! // All or nothing, and on disk when it returns.
//! store.run(Txn::new().assert_int("alice", 30..).add("alice", -30).add("bob", 30))?;
//! assert_eq!(store.get("bob")?, Some(30.into()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | To | Use |
//! |---|---|
//! | open a file in this process | [`Store`], with [`Options`] |
//! | reach a server | `Client`, with `ClientOptions` |
//! | read, write, scan and watch, through either | [`Db`] |
//! | assert and write in one step | [`Txn`], which gives a [`Reply`] |
//! | read, decide in your own code, and write | [`Db::transact`], which lends a [`Transaction`] |
//! | wait until an assertion holds | [`Txn::wait`] |
//! | hand jobs to workers | [`Db::queue`], which gives a [`Queue`] of [`Job`]s |
//! | let one process work at a time | [`Db::lock`], which gives a [`Lock`] |
//! | read one unchanging state, or back it up | [`Snapshot`] |
//! | validate, repair, restore or compact a file | [`admin`] |
//! | tell failures apart | [`Error::kind`] |
//!
//! With `default-features = false` there is only the embedded store. The feature `client` adds `Client`,
//! and `tls` lets it use TLS. `server` and `cli` build the programs `jubed` and `jubectl`, and `cluster` lets
//! `jubed` replicate.

// The engine's side of replication is always built, since any build can detach a member.
#![cfg_attr(not(feature = "cluster"), allow(dead_code, unused_imports))]

#[macro_use]
mod probe;

pub mod admin;
#[cfg(feature = "client")]
mod client;
mod clock;
mod cluster;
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
mod range_index;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod server;
#[cfg(test)]
mod sim;
mod storage;
mod store;
mod sync;
#[cfg(all(feature = "tls", any(feature = "client", feature = "server")))]
mod trust;
mod txn;
mod watch;
#[cfg(any(feature = "client", feature = "server"))]
mod wire;

#[cfg(feature = "client")]
pub use client::{Client, ClientOptions, DEFAULT_ADDR};
pub use db::{
    AsQueue, DEFAULT_PREFIX, Db, DeadJob, Held, Job, Keys, Lease, Lock, Queue, Scan, ScanOptions, SetOptions,
    Snapshot, Transaction, Txn, Watch,
};
#[cfg(any(feature = "server", feature = "cli"))]
#[doc(hidden)]
pub use disk::explain_bus_errors;
pub use model::{
    AsValue, Change, ClusterMember, ClusterStatus, Commit, Durability, Error, ErrorKind, Fault, Feature,
    FeatureNeed, Info, JobCounts, KeyRange, Layout, Manifest, MemberRole, Options, ReadMode, Record,
    RecordRef, Region, RegionUse, Reply, Result, Revision, Row, Shares, SnapshotInfo, Validation, Value,
    ValueRef, ValueType, WatchEvent,
};
pub use store::Store;

/// Runs the manual's Rust as tests. `build.rs` gives each example its store.
#[cfg(all(doctest, feature = "client"))]
mod manual {
    #[doc = include_str!("../README.md")]
    mod readme {}
    #[doc = include_str!(concat!(env!("OUT_DIR"), "/rust.md"))]
    mod rust {}
    #[doc = include_str!(concat!(env!("OUT_DIR"), "/recipes.md"))]
    mod recipes {}
    #[doc = include_str!(concat!(env!("OUT_DIR"), "/queues.md"))]
    mod queues {}
}
