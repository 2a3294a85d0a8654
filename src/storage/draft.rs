//! The next version of the file, in the making. It writes only to pages that no version uses, and
//! nothing of it counts until its pages are synced and the superblocks are switched.

use super::alloc::{Allocator, Bitmap, Bits};
use super::extent::{Extent, MAX_EXTENT_BYTES};
use super::memory::CacheKey;
use super::page::{self, HEADER_BYTES, PageType};
use super::pager::Pager;
use super::tree::Pages;
use crate::disk::Aligned;
use crate::format::{Generation, Header, PageId, PageRange, RegionKind, Superblock, checksum};
use crate::model::Result;

/// A sync with much to flush would hold up the log's writes behind it.
const SYNC_EVERY_BYTES: u64 = 8 << 20;
/// Beyond this, dead pages are left to age out of the cache.
const MAX_DEAD_PAGES: usize = 1 << 16;

pub struct Draft<'a> {
    pub superblock: Superblock,
    pub allocator: Allocator,
    /// Where new pages belong.
    pub region: RegionKind,
    /// After this many pages, a merge stops at the next leaf.
    pub budget: u64,
    /// Full leaves are worth more than few writes.
    pub is_short_of_space: bool,
    /// Merges into the data tree must pack its leaves.
    pub packs: bool,
    node_type: PageType,
    writer: PageWriter<'a>,
    dead: Vec<CacheKey>,
}

/// A version that is now the file's.
pub struct Switched {
    pub superblock: Superblock,
    pub bitmap: Bitmap,
    /// Where the next draft should begin to place data.
    pub cursor: u64,
    pub bytes_written: u64,
    /// What the cache holds in vain once readers have moved on.
    pub dead: Vec<CacheKey>,
}

impl<'a> Draft<'a> {
    /// The successor of `superblock` and `bitmap`. It also leaves the `held` pages alone.
    pub fn new(
        pager: &'a Pager,
        mut superblock: Superblock,
        bitmap: Bitmap,
        held: Bits,
        cursor: u64,
    ) -> Self {
        superblock.generation = superblock.generation.next();
        let allocator = Allocator::new(bitmap, held, superblock.regions(), pager.page_size(), cursor);
        let writer =
            PageWriter { pager, buffer: Aligned::zeroed(MAX_EXTENT_BYTES), run: 0..0, written: 0, synced: 0 };
        Self {
            superblock,
            allocator,
            region: RegionKind::Data,
            budget: u64::MAX,
            is_short_of_space: false,
            packs: false,
            node_type: PageType::Node,
            writer,
            dead: Vec::new(),
        }
    }

    /// The nodes that `build` writes are marked as the backlog's.
    pub fn in_backlog<T>(&mut self, build: impl FnOnce(&mut Self) -> T) -> T {
        self.node_type = PageType::BacklogNode;
        let built = build(self);
        self.node_type = PageType::Node;
        built
    }

    pub fn pages_written(&self) -> u64 {
        self.writer.written / self.header().page_size as u64
    }

    /// Makes the pages written so far readable.
    pub fn flush(&mut self) -> Result<()> {
        self.writer.flush()
    }

    pub fn switch(self) -> Result<Switched> {
        let Self { mut superblock, allocator, mut writer, dead, .. } = self;
        let cursor = allocator.cursor();
        let (bitmap, directory) = allocator.store(|id, page_type, contents| {
            let page = writer.blank(id.0..id.0 + 1)?;
            page[HEADER_BYTES..][..contents.len()].copy_from_slice(contents);
            Ok(page::seal(page, id, superblock.generation, page_type))
        })?;
        (superblock.bitmap_page, superblock.bitmap_checksum) = directory;
        writer.flush()?;
        let device = &writer.pager.device;
        if !planted!(SuperblockBeforePages) {
            device.sync()?;
        }
        superblock.switch(device)?;
        let bytes_written = writer.written + superblock.header.offset(2);
        Ok(Switched { superblock, bitmap, cursor, bytes_written, dead })
    }
}

impl Pages for Draft<'_> {
    fn header(&self) -> &Header {
        &self.superblock.header
    }

    fn generation(&self) -> Generation {
        self.superblock.generation
    }

    fn write_node(&mut self, wanted_soon: bool, lay_out: impl FnOnce(&mut [u8])) -> Result<(PageId, u64)> {
        let pages = self.allocator.allocate(self.region, 1)?;
        let (id, memory) = (PageId(pages.start), &self.writer.pager.memory);
        let page = self.writer.blank(pages)?;
        lay_out(page);
        let checksum = page::seal(page, id, self.superblock.generation, self.node_type);
        if wanted_soon || memory.has_room() {
            memory.insert(CacheKey::Node(id, checksum), page);
        }
        Ok((id, checksum))
    }

    fn write_extent(&mut self, bytes: &[u8]) -> Result<Extent> {
        let pages =
            self.allocator.allocate(self.region, bytes.len().div_ceil(self.header().page_size) as u64)?;
        let (first, count) = (PageId(pages.start), (pages.end - pages.start) as u16);
        let (memory, is_modest) = (&self.writer.pager.memory, bytes.len() < MAX_EXTENT_BYTES);
        let stored = self.writer.blank(pages)?;
        let len = bytes.len().min(stored.len());
        stored[..len].copy_from_slice(&bytes[..len]);
        let extent = Extent { first, pages: count, checksum: checksum(stored) };
        // It bypasses the kernel's cache, so its first read would otherwise wait for the disk.
        if is_modest && memory.has_room() {
            memory.insert(extent.cache_key(), stored);
        }
        Ok(extent)
    }

    fn free(&mut self, pages: PageRange, _born: Generation, key: CacheKey) {
        self.allocator.free(pages);
        if self.dead.len() < MAX_DEAD_PAGES {
            self.dead.push(key);
        }
    }

    fn leaves_per_change_to_repack(&self) -> usize {
        if self.is_short_of_space { 12 } else { 2 }
    }

    fn is_spent(&self) -> bool {
        self.pages_written() >= self.budget
    }
}

/// Gathers pages that lie in a row into one write.
struct PageWriter<'a> {
    pager: &'a Pager,
    buffer: Aligned,
    run: PageRange,
    /// Bytes, with those still in the buffer.
    written: u64,
    synced: u64,
}

impl PageWriter<'_> {
    /// Zeroed space for `pages`, to be filled before the next call.
    fn blank(&mut self, pages: PageRange) -> Result<&mut [u8]> {
        let header = &self.pager.header;
        if pages.start != self.run.end || header.offset(pages.end - self.run.start) > self.buffer.len() as u64
        {
            self.flush()?;
            self.run.start = pages.start;
        }
        self.run.end = pages.end;
        let [start, end] = [pages.start, pages.end].map(|page| header.offset(page - self.run.start) as usize);
        self.written += (end - start) as u64;
        self.buffer[start..end].fill(0);
        Ok(&mut self.buffer[start..end])
    }

    fn flush(&mut self) -> Result<()> {
        let Pager { device, header, .. } = self.pager;
        let run = std::mem::take(&mut self.run);
        device
            .write(header.offset(run.start), &self.buffer[..header.offset(run.end - run.start) as usize])?;
        if self.written - self.synced >= SYNC_EVERY_BYTES {
            device.sync()?;
            self.synced = self.written;
        }
        Ok(())
    }
}
