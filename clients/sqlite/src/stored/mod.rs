//! A file of blocks in a store, which many processes read and one at a time replaces by its next version.
//!
//! Safety rests on assertions alone: every write names the head that it builds on. The turn only keeps
//! writers from wasting their work. `docs/sql.md` has the layout.

mod changes;
mod commit;
mod drafts;
mod head;
mod keys;
mod reader;
mod renewer;
mod turn;

use jube::{Error, ErrorKind, Result};

pub use self::changes::{Changes, spool, spool_error};
pub use self::commit::commit;
pub use self::head::{HEADER_BYTES, Head, Header};
pub use self::keys::Keys;
pub use self::reader::Reader;
pub use self::turn::{Obstacle, Turn};

/// The same for every page size, so that changing that is a commit like any other.
pub const BLOCK_BYTES: usize = 4096;

pub type Block = [u8; BLOCK_BYTES];

pub fn blocks_in(bytes: u64) -> u64 {
    bytes.div_ceil(BLOCK_BYTES as u64)
}

/// Whether another call would only wait out the same time-out.
pub fn is_outage(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::OutcomeUnknown)
}

/// Names a commit or a writer. Counters repeat after a rollback or an import, and these do not. Never 0.
fn new_id() -> Result<u64> {
    let id =
        getrandom::u64().map_err(|cause| Error::new(ErrorKind::Io, format!("no randomness: {cause}")))?;
    Ok(id.max(1))
}

/// The index of the assertion that failed, if that is what went wrong.
fn failed_assertion(error: &Error) -> Option<usize> {
    error.op().filter(|_| error.kind() == ErrorKind::AssertFailed)
}

fn damaged(key: &str, problem: &str) -> Error {
    let advice = "restore the database's keys from a snapshot or an export, or delete them all";
    Error::new(ErrorKind::Corrupt, format!("the key {key:?} {problem}; {advice}"))
}
