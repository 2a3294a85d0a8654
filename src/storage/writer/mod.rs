//! The one writer. It owns the only handle that can write to an open store's file, and makes every write and
//! sync: log groups, checkpoint pages, superblocks, growth. Work reaches it as orders over two bounded
//! channels, and what comes back is the durable mark.
//!
//! It keeps two things true: a group is written only once the one before is synced, and the log goes first,
//! so a commit waits behind at most one slice of a checkpoint.

mod durability;
mod file_orders;
mod orders;
mod step;
#[cfg(test)]
mod tests;

pub use durability::{Durability, Tap, Ticket, closed};
pub use file_orders::FileOrders;
pub use step::{ClosedGroup, GroupSource, NextGroup, Writer};
