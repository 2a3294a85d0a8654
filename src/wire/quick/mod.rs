//! The commonest frames, read and written in one pass. The runtime's verifier and builder take longer over a
//! `Get` than the engine does.
//!
//! Each call here may decline, and then the general code takes over and gives any error. What it does accept, the
//! general code would accept with the same meaning. `agreement.rs` checks that, for the tests and the fuzzer.

#[cfg(any(test, fuzzing))]
pub mod agreement;
mod request;
mod response;
mod table;

pub use request::{LoneGet, lone_get, transaction};
pub use response::{get_response, txn_response};
