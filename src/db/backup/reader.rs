//! Reads a backup as a stream, holding one block and one record at a time.

use std::io::Read;
use std::mem;

use super::blocks::BlockReader;
use super::{VERSION, tag};
use crate::model::{Error, ErrorKind, Quoted, Record, RecordRef, Result, Revision, ValueRef, check_key};

pub struct BackupReader<R> {
    blocks: BlockReader<R>,
    /// The last commit that the backup holds.
    pub revision: Revision,
    /// At least as many keys as it holds, for showing progress.
    pub expected_keys: u64,
    keys: u64,
    previous_key: Vec<u8>,
    key: Vec<u8>,
    value: Vec<u8>,
}

impl<R: Read> BackupReader<R> {
    pub fn new(input: R) -> Result<Self> {
        let mut blocks = BlockReader::new(input)?;
        let version = u32::from_le_bytes(blocks.array()?);
        if version != VERSION {
            let message = format!(
                "the backup has format version {version}, and this release reads {VERSION}; use a newer Jube"
            );
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        let revision = Revision(u64::from_le_bytes(blocks.array()?));
        let expected_keys = u64::from_le_bytes(blocks.array()?);
        let [previous_key, key, value] = Default::default();
        Ok(Self { blocks, revision, expected_keys, keys: 0, previous_key, key, value })
    }

    /// The next record, with a valid key above the last. `None` says that the backup was whole.
    /// Call it no more after `None` or an error.
    pub fn next_record(&mut self) -> Result<Option<(&str, RecordRef<'_>)>> {
        let [tag] = self.blocks.array()?;
        if tag == tag::END {
            return self.check_end().map(|()| None);
        }
        let key_length = u16::from_le_bytes(self.blocks.array()?);
        let value_length = u32::from_le_bytes(self.blocks.array()?);
        let flags = u32::from_le_bytes(self.blocks.array()?);
        let expires_at_ms = Some(u64::from_le_bytes(self.blocks.array()?)).filter(|&deadline| deadline != 0);
        let revision = Revision(u64::from_le_bytes(self.blocks.array()?));
        mem::swap(&mut self.key, &mut self.previous_key);
        self.blocks.fill(&mut self.key, key_length.into())?;
        self.blocks.fill(&mut self.value, value_length as usize)?;

        let key = check_key(&self.key).map_err(|error| self.blocks.damage(error))?;
        let damage = |problem| self.blocks.damage(format_args!("the key {} {problem}", Quoted(&self.key)));
        if self.key <= self.previous_key {
            return Err(damage("is out of order"));
        }
        let value = decode_value(tag, &self.value).ok_or_else(|| damage("has no valid value"))?;
        self.keys += 1;
        Ok(Some((key, Record { value, revision, expires_at_ms, flags })))
    }

    fn check_end(&mut self) -> Result<()> {
        let stated = u64::from_le_bytes(self.blocks.array()?);
        if stated != self.keys {
            return Err(self.blocks.damage(format_args!("it has {} keys and says {stated}", self.keys)));
        }
        self.blocks.expect_end()
    }
}

fn decode_value(tag: u8, bytes: &[u8]) -> Option<ValueRef<'_>> {
    match tag {
        tag::BYTES => Some(ValueRef::Bytes(bytes)),
        tag::STRING => str::from_utf8(bytes).ok().map(ValueRef::String),
        tag::INT => bytes.try_into().ok().map(i64::from_le_bytes).map(ValueRef::Int),
        _ => None,
    }
}
