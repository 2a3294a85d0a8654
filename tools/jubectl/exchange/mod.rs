//! The formats of export and import: JSON Lines, CSV and TSV.
//! Whatever `Writer` writes, `Reader` reads back as the same entries.

mod entry;
mod formula;
mod json_lines;
mod quoting;
mod reader;
mod table;
mod writer;

use std::path::Path;

use clap::ValueEnum;
pub use entry::Entry;
pub use reader::Reader;
pub use writer::Writer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[value(alias = "json", alias = "ndjson")]
    Jsonl,
    Csv,
    Tsv,
}

impl Format {
    pub fn from_extension(path: &Path) -> Option<Self> {
        Self::from_str(path.extension()?.to_str()?, true).ok()
    }
}
