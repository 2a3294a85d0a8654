//! Code that `tools/generate.sh` makes from `schemas/`.

#![allow(unsafe_code, unsafe_op_in_unsafe_fn, unused, missing_docs, mismatched_lifetime_syntaxes)]
#![allow(clippy::all, clippy::unwrap_used, clippy::undocumented_unsafe_blocks)]

#[rustfmt::skip]
#[path = "cluster.rs"]
mod cluster_file;
#[rustfmt::skip]
#[path = "disk.rs"]
mod disk_file;
#[rustfmt::skip]
#[path = "wal.rs"]
mod wal_file;
#[cfg(any(feature = "client", feature = "server"))]
#[rustfmt::skip]
#[path = "wire.rs"]
mod wire_file;

pub use cluster_file::jube::cluster;
pub use disk_file::jube::disk;
pub use wal_file::jube::wal;
#[cfg(any(feature = "client", feature = "server"))]
pub use wire_file::jube::wire;
