//! How the pages of a new version reach the file: in slices, through the writer of an open store, or straight
//! through the handle of a tool that has the file to itself.

use std::ops::Range;

use crate::disk::{Aligned, WriteHandle};
use crate::format::{Header, PageRange, Superblock};
use crate::model::Result;
use crate::storage::record::MAX_EXTENT_BYTES;

/// A commit may have to wait for one slice, so they are small.
const SLICE_BYTES: usize = 256 << 10;

pub trait Output {
    /// Sends `slice` on its way, and returns an empty one. A later call may report its failure.
    fn write(&self, slice: Slice) -> Result<Slice>;

    /// On return all slices are durable.
    fn sync(&self) -> Result<()>;

    /// Makes `superblock` the file's state. Every page that it refers to must be synced already.
    fn switch(&self, superblock: &Superblock) -> Result<()>;
}

/// Pages that are written in one go. Those that lie in a row take one call.
#[derive(Default)]
pub struct Slice {
    buffer: Option<Aligned>,
    /// Places in the file, and in the buffer.
    runs: Vec<(u64, Range<usize>)>,
}

impl Slice {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn has_room_for(&self, len: usize) -> bool {
        self.is_empty() || self.len() + len <= SLICE_BYTES
    }

    /// Zeroed bytes that will be written at `offset`. There must be room for them.
    pub fn add(&mut self, offset: u64, len: usize) -> &mut [u8] {
        let start = self.len();
        match self.runs.last_mut().filter(|(first, run)| first + run.len() as u64 == offset) {
            Some((_, run)) => run.end += len,
            None => self.runs.push((offset, start..start + len)),
        }
        let buffer = self.buffer.get_or_insert_with(|| Aligned::zeroed(MAX_EXTENT_BYTES));
        buffer[start..start + len].fill(0);
        &mut buffer[start..start + len]
    }

    pub fn len(&self) -> usize {
        self.runs.last().map_or(0, |(_, run)| run.end)
    }
}

impl Output for WriteHandle {
    fn write(&self, mut slice: Slice) -> Result<Slice> {
        let buffer = slice.buffer.as_deref().unwrap_or_default();
        slice.runs.drain(..).try_for_each(|(offset, run)| self.write(offset, &buffer[run]))?;
        self.start_write_back();
        Ok(slice)
    }

    fn sync(&self) -> Result<()> {
        self.sync()
    }

    fn switch(&self, superblock: &Superblock) -> Result<()> {
        superblock.switch(self)
    }
}

pub fn write_zeros(output: &impl Output, header: &Header, pages: PageRange) -> Result<()> {
    let (start, end, mut slice) = (header.offset(pages.start), header.offset(pages.end), Slice::default());
    for offset in (start..end).step_by(MAX_EXTENT_BYTES) {
        slice.add(offset, MAX_EXTENT_BYTES.min((end - offset) as usize));
        slice = output.write(slice)?;
    }
    Ok(())
}
