//! Frames to and from the model: the only place that knows `wire.fbs`.
//!
//! A frame here always includes its length. Bytes from the network are verified once, in `frame` or in `quick`,
//! and whatever is wrong with them is an error, never a panic.

// Each file keeps both directions of its messages side by side, and one end uses only half.
#![cfg_attr(not(all(feature = "client", feature = "server")), allow(dead_code, unused_imports))]

mod admin;
mod error;
mod frame;
mod queue;
mod quick;
mod record;
mod request;
mod response;
#[cfg(test)]
mod tests;
mod txn_request;
mod txn_response;
mod watch;

pub use frame::{Encoder, PREFIX_BYTES, frame_bytes, has_identifier, is_tls_greeting};
#[cfg(any(test, fuzzing))]
pub use quick::agreement::check_agreement;
pub use quick::{LoneGet, get_response, lone_get};
pub use request::{Call, Command, decode_request};
pub use response::{Answer, Response, Welcome, decode_response};
pub use watch::{Bookmark, change_bytes};

use crate::generated::wire as fb;
