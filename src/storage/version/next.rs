//! The next version of the file, while it is built. It writes only to pages that no version uses, and nothing of
//! it counts until its pages are synced and the superblocks are switched. So it can be dropped at any point.

use std::sync::Arc;

use super::output::{Output, Slice};
use super::stored::{MANIFEST_KEY, needs_repair};
use crate::format::{Generation, Header, PageId, PageRange, RegionKind, Root, Superblock, checksum};
use crate::model::{Result, Revision};
use crate::storage::pages::page::{self, HEADER_BYTES, PageType};
use crate::storage::pages::{Allocator, Bitmap, Bits, CacheKey, Pager};
use crate::storage::pending::{Layer, Sorted};
use crate::storage::record::{ChangeList, Entry, Extent, Kind, MAX_EXTENT_BYTES, Span};
use crate::storage::tree::{Merge, Pages, Progress, Sharing, Style};

/// Beyond this, dead pages are left to age out of the cache.
const MAX_DEAD_PAGES: usize = 1 << 16;

pub struct NextVersion<'a> {
    pub superblock: Superblock,
    pub allocator: Allocator,
    /// Where new pages belong.
    pub region: RegionKind,
    /// After this many pages, a merge stops at the next leaf.
    pub page_limit: u64,
    /// Full leaves are worth more than few writes.
    pub is_short_of_space: bool,
    node_type: PageType,
    pages: NewPages<'a>,
    dead: Vec<CacheKey>,
}

/// A version that is now the file's.
pub struct Switched {
    pub superblock: Superblock,
    pub bitmap: Bitmap,
    /// Where the version after it should begin to place data.
    pub cursor: u64,
    /// What the cache holds in vain once readers have moved on.
    pub dead: Vec<CacheKey>,
}

impl<'a> NextVersion<'a> {
    /// The successor of `superblock` and `bitmap`. It also leaves the `held` pages alone.
    pub fn new(
        pager: &'a Pager,
        output: &'a dyn Output,
        mut superblock: Superblock,
        bitmap: Bitmap,
        held: Bits,
        cursor: u64,
    ) -> Self {
        superblock.generation = superblock.generation.next();
        Self {
            allocator: Allocator::new(bitmap, held, superblock.regions(), pager.page_size(), cursor),
            superblock,
            region: RegionKind::Data,
            page_limit: u64::MAX,
            is_short_of_space: false,
            node_type: PageType::Node,
            pages: NewPages { pager, output, slice: Slice::default(), count: 0 },
            dead: Vec::new(),
        }
    }

    pub fn pager(&self) -> &'a Pager {
        self.pages.pager
    }

    /// The nodes that `build` writes are marked as the backlog's.
    pub fn in_backlog<T>(&mut self, build: impl FnOnce(&mut Self) -> T) -> T {
        self.node_type = PageType::BacklogNode;
        let built = build(self);
        self.node_type = PageType::Node;
        built
    }

    pub fn pages_written(&self) -> u64 {
        self.pages.count
    }

    /// Returns one of the store's own trees with `row` in it, or `None` if its place is damaged.
    pub fn edit_row(&mut self, mut root: Root, region: RegionKind, row: Entry<'_>) -> Result<Option<Root>> {
        // A merge lets the higher revision win, and generations serve here as revisions.
        let mut changes = ChangeList::default();
        changes.push(&Entry { revision: Revision(self.generation().0), ..row });
        let (changes, mut progress) = (Sorted::new(Arc::new(Layer::of(&changes))), Progress::default());
        let sharing = Sharing::new(self.pager(), []);
        self.region = region;
        Merge::new(self, &sharing, None, &changes, &mut progress)
            .in_style(Style::Local)
            .run(&mut root, Span::ALL)?;
        Ok(progress.unmerged.is_empty().then_some(root))
    }

    /// Returns the metadata tree with `manifest` in it.
    pub fn put_manifest(&mut self, metadata: Root, manifest: &[u8]) -> Result<Root> {
        let row = Entry::new(MANIFEST_KEY, Kind::Bytes, manifest);
        self.edit_row(metadata, RegionKind::Metadata, row)?.ok_or_else(needs_repair)
    }

    /// Sends the pages written so far on their way. A tool that writes for itself can then read them.
    pub fn flush(&mut self) -> Result<()> {
        self.pages.flush()
    }

    pub fn switch(self) -> Result<Switched> {
        let Self { mut superblock, allocator, mut pages, dead, .. } = self;
        let cursor = allocator.cursor();
        let (bitmap, directory) = allocator.store(|id, page_type, contents| {
            let page = pages.blank(id.0..id.0 + 1)?;
            page[HEADER_BYTES..][..contents.len()].copy_from_slice(contents);
            Ok(page::seal(page, id, superblock.generation, page_type))
        })?;
        if let Some(directory) = directory {
            (superblock.bitmap_page, superblock.bitmap_checksum) = directory;
        }
        pages.flush()?;
        if !planted!(SuperblockBeforePages) {
            pages.output.sync()?;
        }
        pages.output.switch(&superblock)?;
        Ok(Switched { superblock, bitmap, cursor, dead })
    }
}

impl Pages for NextVersion<'_> {
    fn header(&self) -> &Header {
        &self.superblock.header
    }

    fn generation(&self) -> Generation {
        self.superblock.generation
    }

    fn write_node(&mut self, wanted_soon: bool, lay_out: impl FnOnce(&mut [u8])) -> Result<(PageId, u64)> {
        let pages = self.allocator.allocate(self.region, 1)?;
        let (id, memory) = (PageId(pages.start), self.pager().memory());
        let page = self.pages.blank(pages)?;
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
        let (memory, is_modest) = (self.pager().memory(), bytes.len() < MAX_EXTENT_BYTES);
        let stored = self.pages.blank(pages)?;
        let len = bytes.len().min(stored.len());
        stored[..len].copy_from_slice(&bytes[..len]);
        let extent = Extent { first, pages: count, checksum: checksum(stored) };
        if is_modest && memory.has_room() {
            memory.insert(CacheKey::of(&extent), stored);
        }
        Ok(extent)
    }

    fn free(&mut self, pages: PageRange, key: CacheKey) {
        self.allocator.free(pages);
        if self.dead.len() < MAX_DEAD_PAGES {
            self.dead.push(key);
        }
    }

    fn leaves_per_change_to_repack(&self) -> usize {
        if self.is_short_of_space { 12 } else { 2 }
    }

    fn is_spent(&self) -> bool {
        self.pages_written() >= self.page_limit
    }
}

/// Gathers new pages into slices.
struct NewPages<'a> {
    pager: &'a Pager,
    output: &'a dyn Output,
    slice: Slice,
    count: u64,
}

impl NewPages<'_> {
    /// Zeroed space for `pages`, to be filled before the next call.
    fn blank(&mut self, pages: PageRange) -> Result<&mut [u8]> {
        let header = self.pager.header();
        let len = header.offset(pages.end - pages.start) as usize;
        if !self.slice.has_room_for(len) {
            self.flush()?;
        }
        self.count += pages.end - pages.start;
        Ok(self.slice.add(header.offset(pages.start), len))
    }

    fn flush(&mut self) -> Result<()> {
        if !self.slice.is_empty() {
            self.slice = self.output.write(std::mem::take(&mut self.slice))?;
        }
        Ok(())
    }
}
