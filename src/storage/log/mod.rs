//! The write-ahead log: a ring of groups, each written whole, from a fresh page, and only after the one
//! before is synced. A group's header is salted and names its epoch and absolute position, so nothing
//! from an earlier lap, an earlier run or a user's value can pass for one.
//!
//! On a member of a cluster, groups may share a sync, and each says how far the log was synced before it.

mod appender;
mod entries;
mod group;
mod ring;
mod survey;

pub use appender::Appender;
pub use entries::{Entries, EntryId};
pub use group::{Group, GroupHeader, STAMP_BYTES, Stamp, pages_for};
pub use ring::Ring;
pub use survey::{Ending, Survey};
