//! Writes records in one of the formats.

use std::borrow::Cow;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use clap::ValueEnum;
use jube::{Row, ValueRef};

use super::entry::Field;
use super::formula;
use crate::compression::Compression;
use crate::json::{self, JsonRecord};

const BUFFER_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[value(alias = "json", alias = "ndjson")]
    Jsonl,
    Csv,
    Tsv,
}

impl Format {
    /// Looks past the ending of a compression, as in `all.csv.gz`.
    pub fn from_extension(path: &Path) -> Option<Self> {
        let path =
            if Compression::from_extension(path).is_some() { Path::new(path.file_stem()?) } else { path };
        Self::from_str(path.extension()?.to_str()?, true).ok()
    }
}

pub enum Writer<W: Write> {
    JsonLines(BufWriter<W>),
    Table(Box<csv::Writer<W>>),
}

impl<W: Write> Writer<W> {
    pub fn new(out: W, format: Format) -> io::Result<Self> {
        let separator = match format {
            Format::Jsonl => return Ok(Self::JsonLines(BufWriter::with_capacity(BUFFER_BYTES, out))),
            Format::Csv => b',',
            Format::Tsv => b'\t',
        };
        let mut table =
            csv::WriterBuilder::new().delimiter(separator).buffer_capacity(BUFFER_BYTES).from_writer(out);
        table.write_record(Field::NAMES).map_err(io_error)?;
        Ok(Self::Table(Box::new(table)))
    }

    pub fn write(&mut self, row: Row<'_>) -> io::Result<()> {
        let Row { key, record, .. } = row;
        let value = record.value.ok_or_else(|| io::Error::other("the store sent a key without its value"))?;
        match self {
            Self::JsonLines(out) => {
                serde_json::to_writer(&mut *out, &JsonRecord::from(row).without_revision())?;
                out.write_all(b"\n")
            }
            Self::Table(table) => {
                let text: Cow<'_, str> = match value {
                    ValueRef::Int(number) => number.to_string().into(),
                    ValueRef::String(text) => formula::guard(text),
                    bytes => formula::guard(&json::base64(bytes)).into_owned().into(),
                };
                let flags = if record.flags == 0 { String::new() } else { record.flags.to_string() };
                let expiry = record.expires_at_ms.map(|time| time.to_string()).unwrap_or_default();
                table
                    .write_record([&formula::guard(key), &*text, json::type_name(value), &flags, &expiry])
                    .map_err(io_error)
            }
        }
    }

    pub fn finish(self) -> io::Result<()> {
        match self {
            Self::JsonLines(mut out) => out.flush(),
            Self::Table(mut table) => table.flush(),
        }
    }
}

/// Keeps the error's kind, by which a closed pipe is known.
fn io_error(error: csv::Error) -> io::Error {
    match error.kind() {
        csv::ErrorKind::Io(cause) => io::Error::new(cause.kind(), error),
        _ => io::Error::other(error),
    }
}
