//! Jube: a transactional key-value store in one preallocated file.

mod generated;
mod model;

pub use model::{
    Change, Commit, Durability, Error, ErrorKind, Fault, Feature, FeatureNeed, Info, KeyRange, Layout,
    Manifest, Options, ReadMode, Record, RecordRef, Region, RegionUse, Reply, Result, Revision, Row, Shares,
    SnapshotInfo, Validation, Value, ValueRef, ValueType, WatchEvent,
};
