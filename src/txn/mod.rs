//! Transactions: check the request, lock its keys and ranges, run its operations on an overlay, commit,
//! unlock. No lock is held across a sync or a socket; only the reply waits for the disk.

mod assertions;
mod clock_steps;
mod counters;
mod engine;
mod execution;
mod fences;
mod fingerprint;
mod gets;
pub mod locks;
mod operations;
mod overlay;
mod plan;
mod queue;
mod sweeper;
mod tokens;
mod upkeep;
mod waiting;

#[cfg(any(test, fuzzing, feature = "server"))]
pub use engine::Attempt;
pub use engine::{Engine, StopOnPanic};
#[cfg(any(test, fuzzing, feature = "server"))]
pub use execution::Step;
#[cfg(feature = "server")]
pub use gets::Declined;
pub use gets::Fetched;
pub use sweeper::{Sweep, Sweeper};
pub use upkeep::Upkeep;

use crate::sync;

#[cfg(feature = "server")]
pub use crate::storage::{Event, Haste, Memory};
pub use crate::storage::{Ticket, View};
pub use crate::watch::Feed;
