//! The write-ahead log: a ring of groups, each written whole, from a fresh page, and only after the one
//! before is synced. A group's header is salted and names its epoch and absolute position, so nothing
//! from an earlier lap, an earlier run or a user's value can pass for one.

mod appender;
mod group;
mod ring;
mod survey;

pub use appender::Appender;
pub use group::{Group, GroupHeader, pages_for};
pub use ring::Ring;
pub use survey::{Ending, Survey};
