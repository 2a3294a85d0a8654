//! Where positions of the log lie in the file, and reading groups back from there.

use std::ops::Range;

use super::{Group, GroupHeader};
use crate::disk::{Aligned, Device, WriteHandle};
use crate::format::{Header, PageId, PageRange, Superblock};
use crate::model::Result;

#[derive(Clone)]
pub struct Ring<'a> {
    device: &'a Device,
    pub(super) header: &'a Header,
    pages: PageRange,
}

impl<'a> Ring<'a> {
    pub fn new(device: &'a Device, superblock: &'a Superblock) -> Self {
        Self { device, header: &superblock.header, pages: superblock.ring.clone() }
    }

    pub fn len(&self) -> u64 {
        self.pages.end - self.pages.start
    }

    pub fn page(&self, position: u64) -> PageId {
        PageId(self.pages.start + position % self.len())
    }

    /// The stretches of the file that `len` bytes from `position` take: two if they wrap.
    pub(super) fn stretches(&self, position: u64, len: usize) -> [(u64, Range<usize>); 2] {
        let first = self.page(position).0;
        let unwrapped = len.min(self.header.offset(self.pages.end - first) as usize);
        [(self.header.offset(first), 0..unwrapped), (self.header.offset(self.pages.start), unwrapped..len)]
    }

    /// The group that was written at `position`, if it is there whole.
    pub fn group_at(&self, position: u64) -> Result<Option<Group>> {
        let mut bytes = self.read(position, 1)?;
        let header = GroupHeader::decode(&bytes, self.header.identity.salt);
        match header.filter(|(header, _)| header.start.position == position && header.pages <= self.len()) {
            None => return Ok(None),
            Some((header, _)) if header.pages > 1 => bytes = self.read(position, header.pages)?,
            Some(_) => {}
        }
        // A watcher may read while the ring is overwritten, so the position is checked again.
        Ok(Group::decode(&bytes, self.header.identity.salt)
            .filter(|group| group.header.start.position == position))
    }

    /// The first group header in the pages at `positions` that `wanted` accepts, given where it lies.
    pub fn find_header(
        &self,
        positions: Range<u64>,
        mut wanted: impl FnMut(u64, &GroupHeader) -> bool,
    ) -> Result<Option<GroupHeader>> {
        const MOST_PAGES_AT_ONCE: u64 = 256;
        let (mut position, mut at_once) = (positions.start, 1);
        while position < positions.end {
            let pages = at_once.min(positions.end - position).min(self.len());
            for page in self.read(position, pages)?.chunks(self.header.page_size) {
                match GroupHeader::decode(page, self.header.identity.salt) {
                    Some((header, _)) if wanted(position, &header) => return Ok(Some(header)),
                    _ => position += 1,
                }
            }
            at_once = MOST_PAGES_AT_ONCE.min(at_once * 4);
        }
        Ok(None)
    }

    /// Zeroes the pages at `positions`, which are at most one lap.
    pub fn erase(&self, handle: &WriteHandle, positions: Range<u64>) -> Result<()> {
        let zeros = Aligned::zeroed(self.header.page_size);
        positions
            .into_iter()
            .try_for_each(|position| handle.write(self.header.offset(self.page(position).0), &zeros))?;
        handle.sync()
    }

    fn read(&self, position: u64, pages: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.header.offset(pages) as usize];
        for (offset, part) in
            self.stretches(position, bytes.len()).into_iter().filter(|(_, part)| !part.is_empty())
        {
            self.device.read_unmapped(offset, &mut bytes[part])?;
        }
        Ok(bytes)
    }
}
