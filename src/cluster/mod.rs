//! Replication. A `Member` runs the `raft` crate over a store's ring, one entry for each group, and raises the
//! store's durable mark only as far as a quorum has the log. Like the engine it has no thread and no socket: it is
//! given messages and stepped, by `server::cluster` or by the simulator.
//!
//! | Module | Owns |
//! |---|---|
//! | `member` | one step: ticks, messages in and out, what must be synced first |
//! | `leader`, `changes` | proposing groups, rounds for reads; what an operator's request comes to |
//! | `follower` | taking the leader's entries as room allows |
//! | `peers`, `status` | what the others have reported and have claimed to hold; that, for an operator |
//! | `time` | the cluster's clock |
//! | `log` | the ring as the `raft` crate sees it |
//! | `copy` | a store's pages, for a member that the ring has passed |
//! | `upkeep`, `state` | the members and the snapshot command, and carrying that out |
//! | `envelope`, `call` | `cluster.fbs` |
//!
//! An engine leads for at most one term. A member that loses the lead, or whose log conflicts with the leader's,
//! abandons its engine and opens the file again. So no ticket outlives its term, and no change its entry.

#[cfg(feature = "server")]
pub mod call;
#[cfg(feature = "cluster")]
mod changes;
#[cfg(feature = "server")]
pub mod copy;
#[cfg(feature = "cluster")]
mod envelope;
#[cfg(feature = "cluster")]
mod follower;
#[cfg(feature = "cluster")]
mod leader;
#[cfg(feature = "cluster")]
mod log;
#[cfg(feature = "cluster")]
mod member;
#[cfg(feature = "cluster")]
mod peers;
#[cfg(feature = "server")]
mod request;
#[cfg(feature = "cluster")]
pub mod setup;
mod state;
#[cfg(feature = "cluster")]
mod status;
#[cfg(feature = "cluster")]
mod time;
#[cfg(feature = "cluster")]
mod upkeep;

#[cfg(feature = "cluster")]
pub use envelope::Envelope;
#[cfg(feature = "cluster")]
pub use member::{Ending, Member, Recollection};
#[cfg(feature = "server")]
pub use request::{Granted, Leadership, Request, Wish};
pub use state::{SnapshotAction, State};
#[cfg(feature = "cluster")]
pub use upkeep::MemberUpkeep;
