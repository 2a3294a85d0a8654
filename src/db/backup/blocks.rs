//! A stream of bytes, carried in blocks of bounded size. Each block's checksum is seeded with the
//! one before, so a block that is lost, repeated or moved fails like one that is damaged.

use std::fmt::Display;
use std::io::{self, Read, Write};

use xxhash_rust::xxh64::xxh64;

use super::MAGIC;
use crate::model::{Error, Result};

pub const MAX_PAYLOAD_BYTES: usize = 256 << 10;
const LENGTH_BYTES: usize = size_of::<u32>();
const CHECKSUM_BYTES: usize = size_of::<u64>();

pub struct BlockWriter<W> {
    out: W,
    /// Room for the length, and the payload so far.
    block: Vec<u8>,
    checksum: u64,
}

impl<W: Write> BlockWriter<W> {
    pub fn new(mut out: W) -> Result<Self> {
        out.write_all(&MAGIC).map_err(write_failed)?;
        Ok(Self { out, block: vec![0; LENGTH_BYTES], checksum: 0 })
    }

    pub fn put(&mut self, mut bytes: &[u8]) -> Result<()> {
        loop {
            let room = LENGTH_BYTES + MAX_PAYLOAD_BYTES - self.block.len();
            let (now, later) = bytes.split_at(room.min(bytes.len()));
            self.block.extend_from_slice(now);
            if later.is_empty() {
                return Ok(());
            }
            self.end_block()?;
            bytes = later;
        }
    }

    pub fn end_block(&mut self) -> Result<()> {
        let length = (self.block.len() - LENGTH_BYTES) as u32;
        self.block[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
        self.checksum = xxh64(&self.block, self.checksum);
        self.block.extend_from_slice(&self.checksum.to_le_bytes());
        self.out.write_all(&self.block).map_err(write_failed)?;
        self.block.truncate(LENGTH_BYTES);
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.end_block()?;
        self.out.flush().map_err(write_failed)
    }
}

fn write_failed(cause: io::Error) -> Error {
    Error::io("write the backup", &cause)
}

pub struct BlockReader<R> {
    input: R,
    /// The length and payload of a block whose checksum held.
    block: Vec<u8>,
    /// How much of `block` has been handed out.
    taken: usize,
    /// Where `block` starts in the backup, and where the next one does.
    offset: u64,
    next_offset: u64,
    checksum: u64,
}

impl<R: Read> BlockReader<R> {
    pub fn new(input: R) -> Result<Self> {
        let next_offset = MAGIC.len() as u64;
        let mut reader = Self { input, block: Vec::new(), taken: 0, offset: 0, next_offset, checksum: 0 };
        if !reader.read_more(MAGIC.len())? || reader.block != MAGIC {
            return Err(Error::corrupt("this is not a Jube backup, or its first bytes are damaged"));
        }
        reader.block.clear();
        Ok(reader)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut array = [0; N];
        let mut filled = 0;
        while filled < N {
            let part = self.take_up_to(N - filled)?;
            array[filled..][..part.len()].copy_from_slice(part);
            filled += part.len();
        }
        Ok(array)
    }

    /// Replaces `bytes`, which grows only as data arrives, whatever `length` claims.
    pub fn fill(&mut self, bytes: &mut Vec<u8>, length: usize) -> Result<()> {
        bytes.clear();
        while bytes.len() < length {
            bytes.extend_from_slice(self.take_up_to(length - bytes.len())?);
        }
        Ok(())
    }

    pub fn expect_end(&mut self) -> Result<()> {
        if self.taken < self.block.len() || self.read_more(1)? {
            return Err(self.damage("more bytes follow the end mark"));
        }
        Ok(())
    }

    pub fn damage(&self, problem: impl Display) -> Error {
        let offset = self.offset;
        Error::corrupt(format!(
            "the backup is damaged in the block at byte {offset}: {problem}; use another copy"
        ))
    }

    fn take_up_to(&mut self, most: usize) -> Result<&[u8]> {
        if self.taken == self.block.len() {
            self.next_block().inspect_err(|_| self.taken = self.block.len())?;
        }
        let start = self.taken;
        self.taken += most.min(self.block.len() - start);
        Ok(&self.block[start..self.taken])
    }

    fn next_block(&mut self) -> Result<()> {
        self.offset = self.next_offset;
        self.block.clear();
        let length = u32::from_le_bytes(self.read_through(LENGTH_BYTES)?) as usize;
        if !(1..=MAX_PAYLOAD_BYTES).contains(&length) {
            return Err(self.damage(format_args!("a block cannot have {length} bytes")));
        }
        let checksum = u64::from_le_bytes(self.read_through(length + CHECKSUM_BYTES)?);
        self.next_offset += self.block.len() as u64;
        self.block.truncate(LENGTH_BYTES + length);
        if xxh64(&self.block, self.checksum) != checksum {
            return Err(self.damage("its checksum does not match"));
        }
        self.checksum = checksum;
        self.taken = LENGTH_BYTES;
        Ok(())
    }

    /// Reads `count` more bytes of the block, and returns the last `N` of them.
    fn read_through<const N: usize>(&mut self, count: usize) -> Result<[u8; N]> {
        let whole = self.read_more(count)?;
        self.block.last_chunk().filter(|_| whole).copied().ok_or_else(|| {
            let length = self.offset + self.block.len() as u64;
            Error::corrupt(format!("the backup is cut short, after {length} bytes; use another copy"))
        })
    }

    /// Returns whether the input had as many.
    fn read_more(&mut self, count: usize) -> Result<bool> {
        let read = self.input.by_ref().take(count as u64).read_to_end(&mut self.block);
        Ok(read.map_err(|cause| Error::io("read the backup", &cause))? == count)
    }
}
