//! Everything that ends in a new version of the file: checkpoints, snapshots, rollback and growth.
//!
//! A checkpoint freezes the pending changes (`plan`) and merges them into the trees (`merging`) while commits
//! go on. It spills what earlier views still need of them. Then it settles what it must, or can afford, of the backlog
//! (`settling`). It works in steps, a stretch of keys each, that end in a superblock switch (`publisher`), and the
//! log's tail moves only once all the changes are merged. A crash before that replays changes of which some are
//! merged already, which is harmless.
//!
//! A checkpoint that does not fit loses nothing. It stalls, with its changes in the log and in memory, and goes on
//! when there is room.

mod checkpointer;
pub mod features;
pub mod growth;
mod merging;
mod plan;
mod publisher;
mod settling;
pub mod snapshots;
mod unmerged;

pub use checkpointer::{Checkpointer, Turn, unless_stalled};
pub use plan::Intent;
pub use publisher::Publisher;
