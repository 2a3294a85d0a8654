//! Commits. To commit is to take the next revision, join the open group and enter the pending changes. Nothing
//! here waits for the disk: a commit that there is no room for yet is told to wait, and tries again.
//!
//! It keeps true that whatever it accepts has room in the ring and in memory, and that its checkpoint is within
//! the space budget. `admission` decides that, and `Committer::refuse_or_reclaim` is what answers `Full`.

mod admission;
mod backpressure;
mod committer;
mod full;
mod open_group;
mod replication;
mod status;

pub use backpressure::{Backpressure, Waiting};
pub use committer::Committer;
pub use replication::{Confirmed, PeerLimits, PeerRoom, Room};
pub use status::{Freezing, Gate, Status};
