//! Fetches pages through the cache. Whatever comes from the file is checked before anyone sees it.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::cache::Loan;
use super::haste::Haste;
use super::memory::{CacheKey, Memory};
use super::node::Node;
use super::page;
use super::read_ahead::ReadAhead;
use crate::disk::Device;
use crate::format::{FIXED_PAGES, Header, PageId, Reference, Superblock, checksum};
use crate::model::Result;
use crate::storage::record::Extent;

/// Caching a page costs as much as fetching it from the kernel's cache. So where that holds it and Jube's is full,
/// only one in this many is cached. A page that is used often soon gets in.
const CACHED_ONE_IN: u64 = 8;

/// How a fetch treats the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fetch {
    /// The page is likely to be wanted again.
    Keep,
    /// Part of a sweep through many pages, which must not push others out.
    InPassing,
    /// The page is about to be replaced.
    Last,
    /// The question is what the file holds.
    FromDisk,
}

pub struct Pager {
    device: Device,
    header: Header,
    memory: Memory,
    file_pages: AtomicU64,
}

impl Pager {
    pub fn new(device: Device, superblock: &Superblock, memory_limit: u64) -> Self {
        let file_pages = AtomicU64::new(superblock.file_pages);
        Self {
            device,
            header: superblock.header,
            memory: Memory::new(memory_limit, superblock.header.page_size),
            file_pages,
        }
    }

    #[inline]
    pub fn device(&self) -> &Device {
        &self.device
    }

    #[inline]
    pub fn header(&self) -> &Header {
        &self.header
    }

    #[inline]
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    #[inline]
    pub fn page_size(&self) -> usize {
        self.header.page_size
    }

    pub fn file_pages(&self) -> u64 {
        self.file_pages.load(Relaxed)
    }

    pub fn grown_to(&self, file_pages: u64) {
        self.file_pages.fetch_max(file_pages, Relaxed);
    }

    /// Lends a node to `look`, which must fetch no other.
    #[inline]
    pub fn with_node<T>(
        &self,
        reference: &Reference,
        level: u8,
        fetch: Fetch,
        look: impl FnOnce(Node<&[u8]>) -> T,
    ) -> Result<T> {
        let look = |page: &[u8]| at_level(Node::trusted(page), reference, level).map(look);
        self.with_cached(node_key(reference), 0, fetch, look)
            .unwrap_or_else(|look| look(&self.load_node(reference, fetch)?))
    }

    /// Starts to bring a node's header into the processor's cache, and gives true. If it is not cached, a thread
    /// that runs aside has the disk start on it.
    #[inline]
    pub fn prefetch_node(&self, reference: &Reference) -> bool {
        let is_cached = self.memory.peek(node_key(reference), |_| ());
        if !is_cached && Haste::current() == Haste::Aside && self.check_bounds(reference.page, 1).is_ok() {
            self.device.start_read(self.header.offset(reference.page.0), self.page_size());
        }
        is_cached
    }

    /// Starts to bring the cell that may hold `key` into the processor's cache.
    #[inline]
    pub fn prefetch_cell(&self, reference: &Reference, key: &[u8]) {
        self.memory.peek(node_key(reference), |page| Node::trusted(page).prefetch_cell(key));
    }

    /// The extent's pages, if they are cached in a row.
    pub(super) fn lend_extent(&self, extent: &Extent) -> Option<Loan> {
        self.memory.lend(CacheKey::of(extent), extent.pages.into())
    }

    /// A copy of a node.
    pub fn node(&self, reference: &Reference, level: u8, fetch: Fetch) -> Result<Node> {
        let page = self.with_cached(node_key(reference), 0, fetch, |page| Arc::from(page));
        at_level(Node::trusted(page.or_else(|_| self.load_node(reference, fetch))?), reference, level)
    }

    /// A node that a merge is about to replace, and whether it was in the cache.
    pub fn node_to_replace(
        &self,
        reference: &Reference,
        level: u8,
        ahead: &mut ReadAhead,
    ) -> Result<(Node, bool)> {
        let cached = self.with_cached(node_key(reference), 0, Fetch::Last, |page| Arc::from(page)).ok();
        let was_cached = cached.is_some();
        let is_sound = |page: &Arc<[u8]>| Node::check(page, reference, &self.header).is_ok();
        let page = cached.or_else(|| {
            (level == 0)
                .then(|| ahead.page(&self.device, &self.header, self.file_pages(), reference.page))?
                .filter(is_sound)
        });
        let page = page.map_or_else(|| self.load_node(reference, Fetch::Last), Ok)?;
        Ok((at_level(Node::trusted(page), reference, level)?, was_cached))
    }

    /// From the file, whether or not it is cached.
    pub fn read_extent(&self, extent: &Extent, fetch: Fetch) -> Result<Arc<[u8]>> {
        let check = |bytes: &[u8]| match checksum(bytes) == extent.checksum {
            true => Ok(()),
            false => {
                Err(page::damaged(extent.first, "the checksum of the large value's extent there is wrong"))
            }
        };
        self.load(CacheKey::of(extent), extent.pages.into(), fetch, check)
    }

    pub(super) fn append_extent(&self, bytes: &mut Vec<u8>, extent: &Extent, fetch: Fetch) -> Result<()> {
        let start = bytes.len();
        let is_cached = |index| {
            self.with_cached(CacheKey::of(extent), index, fetch, |page| bytes.extend_from_slice(page)).is_ok()
        };
        if !(0..extent.pages.into()).all(is_cached) {
            bytes.truncate(start);
            bytes.extend_from_slice(&self.read_extent(extent, fetch)?);
        }
        Ok(())
    }

    #[inline(always)]
    fn with_cached<T, F: FnOnce(&[u8]) -> T>(
        &self,
        key: CacheKey,
        index: usize,
        fetch: Fetch,
        look: F,
    ) -> Result<T, F> {
        if fetch == Fetch::FromDisk {
            Err(look)
        } else {
            self.memory.with_page(key, index, fetch == Fetch::Keep, look)
        }
    }

    /// Reads from the file, and caches what passes `check`.
    fn load(
        &self,
        key: CacheKey,
        pages: usize,
        fetch: Fetch,
        check: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Result<Arc<[u8]>> {
        let (CacheKey::Node(first, _) | CacheKey::Extent(first, _)) = key;
        let is_hurried = Haste::current() == Haste::Hurried;
        // Lookups hop about, and suit the map. Other reads go in order, and gain from the kernel reading ahead.
        let read = match fetch {
            _ if is_hurried => read_or_give_up,
            Fetch::Keep if pages == 1 => Device::read,
            _ => Device::read_unmapped,
        };
        let bytes = self.read_with(read, first, pages)?;
        check(&bytes).map_err(|error| self.device.explain(error))?;
        let displaces =
            fetch == Fetch::Keep && (!is_hurried || self.memory.misses().is_multiple_of(CACHED_ONE_IN));
        if displaces || matches!(fetch, Fetch::Keep | Fetch::InPassing) && self.memory.has_room() {
            self.memory.insert(key, &bytes);
        }
        Ok(bytes)
    }

    #[inline(never)]
    fn load_node(&self, reference: &Reference, fetch: Fetch) -> Result<Arc<[u8]>> {
        self.load(node_key(reference), 1, fetch, |page| Node::check(page, reference, &self.header))
    }

    /// Unchecked bytes, straight from the file.
    pub fn read(&self, first: PageId, pages: usize) -> Result<Arc<[u8]>> {
        self.read_with(Device::read_unmapped, first, pages)
    }

    fn read_with(
        &self,
        read: fn(&Device, u64, &mut [u8]) -> Result<()>,
        first: PageId,
        pages: usize,
    ) -> Result<Arc<[u8]>> {
        self.check_bounds(first, pages as u64)?;
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, pages * self.page_size()).collect();
        let buffer = Arc::get_mut(&mut bytes).expect("it was made just now");
        read(&self.device, self.header.offset(first.0), buffer)
            .map_err(|error| error.about(first).at_page(first.0))?;
        Ok(bytes)
    }

    pub fn check_bounds(&self, first: PageId, pages: u64) -> Result<()> {
        if first.0 < FIXED_PAGES || first.0.saturating_add(pages) > self.file_pages() {
            return Err(page::damaged(first, "a reference leads to it, and the file has no such page"));
        }
        Ok(())
    }
}

/// Whoever runs it again meets any error.
fn read_or_give_up(device: &Device, offset: u64, buffer: &mut [u8]) -> Result<()> {
    if device.read_at_once(offset, buffer) { Ok(()) } else { Err(Haste::give_up()) }
}

#[inline]
fn node_key(reference: &Reference) -> CacheKey {
    CacheKey::Node(reference.page, reference.checksum)
}

/// Each step down lowers the level, so no reference can lead a walk in a circle.
#[inline]
fn at_level<B: Deref<Target = [u8]>>(node: Node<B>, reference: &Reference, level: u8) -> Result<Node<B>> {
    if node.level() != level {
        return Err(page::damaged(reference.page, "it stands at the wrong level of its tree"));
    }
    Ok(node)
}
