//! The words that every layer shares: keys, values, requests, replies, options and errors.
//! Nothing here does I/O.

mod admin;
mod check;
mod cluster;
mod error;
mod key;
pub(crate) mod limits;
mod options;
mod queue;
mod record;
mod reply;
mod request;
pub(crate) mod units;
mod value;
mod watch;

pub(crate) use admin::{AdminReply, AdminRequest};
pub use admin::{Fault, Feature, FeatureNeed, Info, Manifest, Region, RegionUse, SnapshotInfo, Validation};
pub(crate) use check::{check_layout, check_options};
pub(crate) use cluster::ClusterRequest;
pub use cluster::{ClusterMember, ClusterStatus, MemberRole};
pub use error::{Error, ErrorKind, Result};
pub use key::KeyRange;
pub(crate) use key::{Quoted, SYSTEM_PREFIX, check_key, common_prefix, successor, text_of};
pub use options::{Layout, Options, ReadMode, Shares};
pub use queue::JobCounts;
pub(crate) use queue::{JobRef, JobState, JobView, LockOp, QueueOp, Settlement};
pub use record::{Record, RecordRef, Revision};
pub use reply::{Reply, Row};
pub use request::Durability;
pub(crate) use request::{
    Assertion, Expiry, KeyOp, KeyUse, Mode, Op, RangeOp, RangeUse, Request, Token, Wait,
};
pub use value::{AsValue, Value, ValueRef, ValueType};
pub use watch::{Change, Commit, WatchEvent};
