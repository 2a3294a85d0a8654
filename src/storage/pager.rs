//! Fetches pages through the cache. Whatever comes from the file is checked before anyone sees it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::memory::{CacheKey, Memory};
use super::page;
use super::read_ahead::ReadAhead;
use super::tree::Node;
use crate::disk::Device;
use crate::format::{FIXED_PAGES, Header, PageId, Reference, Superblock};
use crate::model::Result;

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
    pub device: Device,
    pub header: Header,
    pub memory: Memory,
    file_pages: AtomicU64,
}

impl Pager {
    pub fn new(device: Device, superblock: &Superblock, memory_limit: u64) -> Self {
        let file_pages = AtomicU64::new(superblock.file_pages);
        Self { device, header: superblock.header, memory: Memory::new(memory_limit), file_pages }
    }

    pub fn page_size(&self) -> usize {
        self.header.page_size
    }

    pub fn file_pages(&self) -> u64 {
        self.file_pages.load(Relaxed)
    }

    pub fn grown_to(&self, file_pages: u64) {
        self.file_pages.fetch_max(file_pages, Relaxed);
    }

    #[inline]
    pub fn node(&self, reference: &Reference, level: u8, fetch: Fetch) -> Result<Node> {
        let key = CacheKey::Node(reference.page, reference.checksum);
        let bytes = self.fetch(key, 1, fetch, |page| Node::check(page, reference, &self.header))?;
        at_level(Node::trusted(bytes), reference, level)
    }

    /// A node that a merge is about to replace, and whether it was in the cache.
    pub fn node_to_replace(
        &self,
        reference: &Reference,
        level: u8,
        ahead: &mut ReadAhead,
    ) -> Result<(Node, bool)> {
        let cached = self.memory.get(CacheKey::Node(reference.page, reference.checksum), false);
        let was_cached = cached.is_some();
        let is_sound = |page: &Arc<[u8]>| Node::check(page, reference, &self.header).is_ok();
        let node = match cached
            .or_else(|| (level == 0).then(|| ahead.page(self, reference.page))?.filter(is_sound))
        {
            Some(page) => at_level(Node::trusted(page), reference, level)?,
            None => self.node(reference, level, Fetch::FromDisk)?,
        };
        Ok((node, was_cached))
    }

    #[inline]
    pub(super) fn fetch(
        &self,
        key: CacheKey,
        pages: usize,
        fetch: Fetch,
        check: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Result<Arc<[u8]>> {
        if fetch != Fetch::FromDisk
            && let Some(bytes) = self.memory.get(key, fetch == Fetch::Keep)
        {
            return Ok(bytes);
        }
        let (CacheKey::Node(first, _) | CacheKey::Extent(first, _)) = key;
        let bytes = self.read(first, pages)?;
        check(&bytes)?;
        if fetch == Fetch::Keep || fetch == Fetch::InPassing && self.memory.has_room(2 * bytes.len()) {
            self.memory.insert(key, bytes.clone());
        }
        Ok(bytes)
    }

    /// Unchecked bytes, straight from the file.
    pub fn read(&self, first: PageId, pages: usize) -> Result<Arc<[u8]>> {
        self.check_bounds(first, pages as u64)?;
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, pages * self.page_size()).collect();
        let buffer = Arc::get_mut(&mut bytes).expect("it was made just now");
        self.device
            .read(self.header.offset(first.0), buffer)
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

/// Each step down lowers the level, so no reference can lead a walk in a circle.
#[inline]
fn at_level(node: Node, reference: &Reference, level: u8) -> Result<Node> {
    if node.level() != level {
        return Err(page::damaged(reference.page, "it stands at the wrong level of its tree"));
    }
    Ok(node)
}
