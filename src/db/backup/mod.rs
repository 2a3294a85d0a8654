//! The backup format, as `docs/backup-format.md` describes it: a header, and then a stream of
//! records cut into chained, checksummed blocks. No byte is believed before its checksum is, and a
//! backup is whole only once its end mark has been read.

mod blocks;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub use reader::BackupReader;
pub use writer::BackupWriter;

const MAGIC: [u8; 8] = *b"JUBEBKUP";
const VERSION: u32 = 1;

/// The first byte of each item in the stream.
mod tag {
    pub const END: u8 = 0;
    pub const BYTES: u8 = 1;
    pub const STRING: u8 = 2;
    pub const INT: u8 = 3;
}
