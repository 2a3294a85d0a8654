//! The one memory limit, and the cache of nodes and large values that lives in whatever the rest leaves
//! of it. Nothing cached is ever dirty.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::cache::{Cache, FrameKey, Loan};
use crate::format::PageId;
use crate::storage::record::Extent;

/// Page numbers are reused, so the checksum is part of the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheKey {
    Node(PageId, u64),
    Extent(PageId, u64),
}

impl CacheKey {
    pub fn of(extent: &Extent) -> Self {
        Self::Extent(extent.first, extent.checksum)
    }

    /// The key of one of its pages, of which an extent has fewer than 255.
    #[inline]
    fn of_page(self, index: usize) -> FrameKey {
        match self {
            Self::Node(page, checksum) => FrameKey { id: page.0 << 8 | 0xFF, checksum },
            Self::Extent(first, checksum) => FrameKey { id: first.0 << 8 | index as u64, checksum },
        }
    }
}

pub struct Memory {
    /// Short of the limit, to leave room for stacks and for the allocator's waste.
    budget: usize,
    charged: AtomicUsize,
    cache: Cache,
}

impl Memory {
    pub fn new(limit: u64, page_size: usize) -> Self {
        let budget = (limit / 10 * 9) as usize;
        Self { budget, charged: AtomicUsize::new(0), cache: Cache::new(budget, page_size) }
    }

    /// Counts memory held outside the cache, which shrinks to make room.
    pub fn charge(&self, bytes: usize) {
        self.charged.fetch_add(bytes, Relaxed);
        let is_over = || self.cache.bytes() > 0 && !self.fits(0);
        while is_over() && self.cache.shrink(is_over) {}
    }

    pub fn release(&self, bytes: usize) {
        self.charged.fetch_sub(bytes, Relaxed);
    }

    /// Replaces an earlier charge of `charged` with one of `bytes`.
    #[inline]
    pub fn recharge(&self, charged: &mut usize, bytes: usize) {
        match std::mem::replace(charged, bytes) {
            before if before < bytes => self.charge(bytes - before),
            before if before > bytes => self.release(before - bytes),
            _ => {}
        }
    }

    /// Whether a page can be cached without pushing another out.
    pub fn has_room(&self) -> bool {
        self.cache.has_vacant_frame() || self.may_grow()
    }

    /// Lends one cached page to `look`, which must not use the cache itself. On a miss it is handed back.
    #[inline(always)]
    pub fn with_page<T, F: FnOnce(&[u8]) -> T>(
        &self,
        key: CacheKey,
        index: usize,
        counts_as_use: bool,
        look: F,
    ) -> Result<T, F> {
        self.cache.with(key.of_page(index), counts_as_use, look)
    }

    /// As `with_page`, for a node, but it counts as no hit, miss or use. Gives whether it was there.
    #[inline(always)]
    pub fn peek(&self, key: CacheKey, look: impl FnOnce(&[u8])) -> bool {
        self.cache.peek(key.of_page(0), look)
    }

    pub fn lend(&self, key: CacheKey, pages: usize) -> Option<Loan> {
        self.cache.lend(key.of_page(0), pages)
    }

    pub fn insert(&self, key: CacheKey, pages: &[u8]) {
        self.cache.insert(key.of_page(0), pages, || self.may_grow());
    }

    pub fn remove(&self, key: CacheKey) {
        let mut index = 0;
        while self.cache.remove(key.of_page(index)) && matches!(key, CacheKey::Extent(..)) {
            index += 1;
        }
    }

    pub fn cached_bytes(&self) -> usize {
        self.cache.bytes()
    }

    pub fn hits_and_misses(&self) -> (u64, u64) {
        (self.cache.hits(), self.misses())
    }

    pub fn misses(&self) -> u64 {
        self.cache.misses()
    }

    /// With some to spare, so that a buffer which comes and goes does not take a slab with it each time.
    fn may_grow(&self) -> bool {
        self.fits(2 * self.cache.slab_bytes())
    }

    fn fits(&self, more: usize) -> bool {
        self.charged.load(Relaxed) + self.cache.bytes() + more <= self.budget
    }
}
