//! Turns records, given in key order, into a backup.

use std::io::Write;

use super::blocks::BlockWriter;
use super::{VERSION, tag};
use crate::model::{Error, Quoted, RecordRef, Result, Revision, ValueRef};

pub struct BackupWriter<W> {
    blocks: BlockWriter<W>,
    keys: u64,
}

impl<W: Write> BackupWriter<W> {
    pub fn new(out: W, revision: Revision, expected_keys: u64) -> Result<Self> {
        let mut blocks = BlockWriter::new(out)?;
        blocks.put(&VERSION.to_le_bytes())?;
        blocks.put(&revision.0.to_le_bytes())?;
        blocks.put(&expected_keys.to_le_bytes())?;
        blocks.end_block()?;
        Ok(Self { blocks, keys: 0 })
    }

    pub fn keys(&self) -> u64 {
        self.keys
    }

    pub fn push(&mut self, key: &str, record: RecordRef<'_>) -> Result<()> {
        let (tag, value) = match record.value {
            ValueRef::Bytes(bytes) => (tag::BYTES, bytes),
            ValueRef::String(text) => (tag::STRING, text.as_bytes()),
            ValueRef::Int(number) => (tag::INT, &number.to_le_bytes()[..]),
        };
        let (Ok(key_length), Ok(value_length)) = (u16::try_from(key.len()), u32::try_from(value.len()))
        else {
            return Err(Error::too_large(format!("{} is too large for a backup", Quoted(key.as_bytes()))));
        };
        let fields: [&[u8]; 8] = [
            &[tag],
            &key_length.to_le_bytes(),
            &value_length.to_le_bytes(),
            &record.flags.to_le_bytes(),
            &record.expires_at_ms.unwrap_or(0).to_le_bytes(),
            &record.revision.0.to_le_bytes(),
            key.as_bytes(),
            value,
        ];
        self.keys += 1;
        fields.into_iter().try_for_each(|field| self.blocks.put(field))
    }

    /// Writes the end mark, and returns the number of keys.
    pub fn finish(mut self) -> Result<u64> {
        self.blocks.put(&[tag::END])?;
        self.blocks.put(&self.keys.to_le_bytes())?;
        self.blocks.finish().map(|()| self.keys)
    }
}
