//! The one memory limit, and the cache of pages and large values that lives in whatever the rest
//! leaves of it. Nothing cached is ever dirty.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use lru::LruCache;

use crate::format::PageId;
use crate::sync::{Mutex, MutexGuard, Unpoisoned};

const SHARDS: usize = 32;
/// The cache's own bookkeeping for one entry.
const ENTRY_OVERHEAD: usize = 128;

/// Page numbers are reused, so the checksum is part of the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CacheKey {
    Node(PageId, u64),
    Extent(PageId, u64),
}

pub struct Memory {
    /// Short of the limit, to leave room for stacks and for the allocator's waste.
    budget: usize,
    charged: AtomicUsize,
    cached: AtomicUsize,
    next_trimmed: AtomicUsize,
    shards: [Padded; SHARDS],
}

#[repr(align(128))]
struct Padded(Mutex<Shard>);

struct Shard {
    entries: LruCache<CacheKey, Arc<[u8]>>,
    hits: u64,
    misses: u64,
}

impl Memory {
    pub fn new(limit: u64) -> Self {
        let shard = |_| Padded(Mutex::new(Shard { entries: LruCache::unbounded(), hits: 0, misses: 0 }));
        Self {
            budget: (limit / 10 * 9) as usize,
            charged: AtomicUsize::new(0),
            cached: AtomicUsize::new(0),
            next_trimmed: AtomicUsize::new(0),
            shards: std::array::from_fn(shard),
        }
    }

    /// Counts memory held outside the cache, which shrinks to make room.
    pub fn charge(&self, bytes: usize) {
        self.charged.fetch_add(bytes, Relaxed);
        self.trim();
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

    /// Whether `bytes` can be cached without pushing anything out.
    pub fn has_room(&self, bytes: usize) -> bool {
        self.charged.load(Relaxed) + self.cached.load(Relaxed) + bytes <= self.budget
    }

    #[inline]
    pub fn get(&self, key: CacheKey, promote: bool) -> Option<Arc<[u8]>> {
        let mut shard = self.shard(key);
        let found = if promote { shard.entries.get(&key) } else { shard.entries.peek(&key) }.cloned();
        *if found.is_some() { &mut shard.hits } else { &mut shard.misses } += 1;
        found
    }

    pub fn insert(&self, key: CacheKey, bytes: Arc<[u8]>) {
        self.cached.fetch_add(bytes.len() + ENTRY_OVERHEAD, Relaxed);
        let replaced = self.shard(key).entries.put(key, bytes);
        self.forget(replaced);
        self.trim();
    }

    pub fn remove(&self, key: CacheKey) {
        let removed = self.shard(key).entries.pop(&key);
        self.forget(removed);
    }

    pub fn cached_bytes(&self) -> usize {
        self.cached.load(Relaxed)
    }

    pub fn hits_and_misses(&self) -> (u64, u64) {
        self.shards.iter().fold((0, 0), |(hits, misses), shard| {
            let shard = shard.0.lock().unpoisoned();
            (hits + shard.hits, misses + shard.misses)
        })
    }

    fn trim(&self) {
        let mut empty_in_a_row = 0;
        while !self.has_room(0) && self.cached_bytes() > 0 && empty_in_a_row < SHARDS {
            let shard = &self.shards[self.next_trimmed.fetch_add(1, Relaxed) % SHARDS];
            let oldest = shard.0.lock().unpoisoned().entries.pop_lru();
            empty_in_a_row = if oldest.is_some() { 0 } else { empty_in_a_row + 1 };
            self.forget(oldest.map(|(_, bytes)| bytes));
        }
    }

    fn forget(&self, bytes: Option<Arc<[u8]>>) {
        if let Some(bytes) = bytes {
            self.cached.fetch_sub(bytes.len() + ENTRY_OVERHEAD, Relaxed);
        }
    }

    #[inline]
    fn shard(&self, key: CacheKey) -> MutexGuard<'_, Shard> {
        let (CacheKey::Node(_, checksum) | CacheKey::Extent(_, checksum)) = key;
        self.shards[checksum as usize % SHARDS].0.lock().unpoisoned()
    }
}
