//! What export writes and import reads: JSON, tables, and a running Redis.
//! Whatever `Writer` writes, `Reader` reads back as the same entries.

mod choices;
mod entry;
mod formula;
mod intake;
mod json;
mod reader;
pub mod redis;
mod table;
mod writer;

pub use choices::Choices;
pub use entry::{Entry, place};
pub use reader::Reader;
pub use writer::{Format, Writer};

use crate::failure::Result;

/// Where the keys of an import come from.
pub trait Source {
    fn next(&mut self) -> Result<Option<Entry>>;

    /// How much has been read and how much there is, in any unit. A total of 0 is unknown.
    fn progress(&self) -> (u64, u64);

    /// What was assumed or left out, which the user should hear of.
    fn notes(&self) -> Vec<String>;
}
