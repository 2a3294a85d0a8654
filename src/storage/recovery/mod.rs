//! Creating a store, opening it and closing it. Opening reads the superblocks, the bitmap and the log, never
//! the whole tree. It writes nothing to a file that it refuses, and needs no checkpoint to succeed.

mod create;
mod member;
mod open;
mod replay;

pub use create::{build_metadata, create, create_with};
pub use member::MemberLog;
pub use open::{Parts, REVISIONS_SKIPPED, advise_repair, close, open, revision_after_loss};
