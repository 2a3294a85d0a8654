//! The cache: page-sized frames in slabs, which come and go whole. An `LruCache` is its index and its order
//! of eviction. A hit goes by a table of shortcuts to its slab, whose lock it shares, and moves the page up in
//! the order only now and then.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use foldhash::fast::RandomState;
use lru::LruCache;

use crate::storage::record::{Block, HUGE_PAGE_BYTES, prefetch};
use crate::sync::{RwLock, Unpoisoned};

const MAX_BYTES: usize = 1 << 37;
/// Enough for `MAX_BYTES` of the smallest pages.
const FRAME_MASK: u32 = (1 << 25) - 1;
/// The header, heads and ends of a typical leaf.
const SEARCHED_FIRST_BYTES: usize = 256;
/// A page that is hit moves up once insertions have filled this part of the cache since it last did.
const PROMOTE_AFTER_PART: usize = 4;

/// Names a page's contents. No page has the default. `id` is a first page, and in its lowest byte the place in
/// an extent, or 255.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct FrameKey {
    pub id: u64,
    pub checksum: u64,
}

#[derive(Default)]
#[repr(align(128))]
struct Slab {
    frames: RwLock<Option<Frames>>,
    hits: AtomicU64,
}

struct Frames {
    bytes: Block,
    keys: Box<[FrameKey]>,
    /// The count of insertions when each page came, or last moved up.
    promoted_at: Box<[AtomicU32]>,
}

/// Locked for every change, and before any slab.
struct Index {
    frames: LruCache<FrameKey, u32, RandomState>,
    vacant: Vec<u32>,
}

pub struct Cache {
    page_size: usize,
    /// The frames in a slab, as a power of two.
    slab_shift: u32,
    slabs: Box<[Slab]>,
    /// These, the first, have frames.
    live_slabs: AtomicUsize,
    vacant_frames: AtomicUsize,
    index: RwLock<Index>,
    /// The frame in which a page was last found, by the page's number. It is only a hint, but one that takes
    /// no lock and mostly stays in the processor's cache.
    shortcuts: Box<[AtomicU32]>,
    insertions: AtomicU32,
    misses: AtomicU64,
}

impl Cache {
    pub fn new(most_bytes: usize, page_size: usize) -> Self {
        let most_bytes = most_bytes.min(MAX_BYTES);
        let slab_bytes = (most_bytes / 48).clamp(page_size, HUGE_PAGE_BYTES);
        let slab_shift = (slab_bytes / page_size).ilog2();
        let frames = LruCache::unbounded_with_hasher(RandomState::default());
        Self {
            page_size,
            slab_shift,
            slabs: (0..(most_bytes / page_size) >> slab_shift).map(|_| Slab::default()).collect(),
            live_slabs: AtomicUsize::new(0),
            vacant_frames: AtomicUsize::new(0),
            index: RwLock::new(Index { frames, vacant: Vec::new() }),
            shortcuts: (0..(2 * most_bytes / page_size).next_power_of_two())
                .map(|_| AtomicU32::new(0))
                .collect(),
            insertions: AtomicU32::new(0),
            misses: AtomicU64::new(0),
        }
    }

    pub fn slab_bytes(&self) -> usize {
        self.page_size << self.slab_shift
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.live_slabs.load(Relaxed) * self.slab_bytes()
    }

    pub fn has_vacant_frame(&self) -> bool {
        self.vacant_frames.load(Relaxed) > 0
    }

    pub fn hits_and_misses(&self) -> (u64, u64) {
        (self.slabs.iter().map(|slab| slab.hits.load(Relaxed)).sum(), self.misses.load(Relaxed))
    }

    /// Lends the page to `look`, which must not use the cache itself. On a miss it is handed back.
    #[inline(always)]
    pub fn with<T, F: FnOnce(&[u8]) -> T>(
        &self,
        key: FrameKey,
        counts_as_use: bool,
        look: F,
    ) -> Result<T, F> {
        let mut frame = self.known_frame(key);
        // A shortcut may be missing or out of date. The second time round it has been put right.
        for _ in 0..2 {
            if let Some((slab, at)) = frame.map(|frame| self.locate(frame))
                && let Some(frames) = &*slab.frames.read().unpoisoned()
            {
                let page = &frames.bytes[at * self.page_size..][..self.page_size];
                prefetch(&page[..SEARCHED_FIRST_BYTES]);
                if frames.keys[at] == key {
                    let age =
                        self.insertions.load(Relaxed).wrapping_sub(frames.promoted_at[at].load(Relaxed));
                    if counts_as_use && age as usize > self.live_frames() / PROMOTE_AFTER_PART {
                        self.promote(key, &frames.promoted_at[at]);
                    }
                    let seen = look(page);
                    // Last, since it waits for every load before it.
                    slab.hits.fetch_add(1, Relaxed);
                    return Ok(seen);
                }
            }
            frame = self.look_up(key);
            if frame.is_none() {
                break;
            }
        }
        self.misses.fetch_add(1, Relaxed);
        Err(look)
    }

    /// Takes a vacant frame, or a new slab if `may_grow`, or else the frame of the least recently used page.
    pub fn insert(&self, key: FrameKey, page: &[u8], may_grow: impl FnOnce() -> bool) {
        let index = &mut *self.index.write().unpoisoned();
        if index.frames.contains(&key) {
            return;
        }
        if index.vacant.is_empty() && may_grow() {
            self.grow(index);
        }
        if let Some(frame) = index.vacant.pop().or_else(|| index.frames.pop_lru().map(|(_, frame)| frame)) {
            self.fill(frame, key, page, self.insertions.fetch_add(1, Relaxed));
            index.frames.put(key, frame);
        }
        self.vacant_frames.store(index.vacant.len(), Relaxed);
    }

    /// Returns whether it was there.
    pub fn remove(&self, key: FrameKey) -> bool {
        let mut index = self.index.write().unpoisoned();
        let Some(frame) = index.frames.pop(&key) else { return false };
        self.change(frame, |frames, at| frames.keys[at] = FrameKey::default());
        index.vacant.push(frame);
        self.vacant_frames.store(index.vacant.len(), Relaxed);
        true
    }

    /// Gives up the last slab, if `must` still holds. The least recently used pages make way for its own.
    /// Returns whether it did.
    pub fn shrink(&self, must: impl FnOnce() -> bool) -> bool {
        let index = &mut *self.index.write().unpoisoned();
        let Some(last) = self.live_slabs.load(Relaxed).checked_sub(1).filter(|_| must()) else {
            return false;
        };
        self.live_slabs.store(last, Relaxed);
        let kept = self.live_frames();
        while index.frames.len() > kept {
            index.vacant.extend(index.frames.pop_lru().map(|(_, frame)| frame));
        }
        index.vacant.retain(|&frame| (frame as usize) < kept);
        let gone = self.slabs[last].frames.write().unpoisoned().take().expect("the slab was live");
        for (at, (key, page)) in gone.keys.iter().zip(gone.bytes.chunks(self.page_size)).enumerate() {
            if let Some(frame) = index.frames.peek_mut(key).filter(|frame| **frame as usize == kept + at) {
                *frame = index.vacant.pop().expect("the pages that stay fit in the slabs that do");
                self.fill(*frame, *key, page, gone.promoted_at[at].load(Relaxed));
            }
        }
        self.vacant_frames.store(index.vacant.len(), Relaxed);
        true
    }

    /// It is called under a slab's lock, so it must not wait for the index. The next hit tries again.
    #[cold]
    fn promote(&self, key: FrameKey, promoted_at: &AtomicU32) {
        if let Ok(mut index) = self.index.try_write() {
            index.frames.promote(&key);
            promoted_at.store(self.insertions.load(Relaxed), Relaxed);
        }
    }

    #[inline(never)]
    fn look_up(&self, key: FrameKey) -> Option<u32> {
        let frame = self.index.read().unpoisoned().frames.peek(&key).copied()?;
        let (shortcut, tag) = self.shortcut(key);
        shortcut.store(tag | frame, Relaxed);
        Some(frame)
    }

    fn grow(&self, index: &mut Index) {
        let (next, count) = (self.live_slabs.load(Relaxed), 1 << self.slab_shift);
        let Some(slab) = self.slabs.get(next) else { return };
        *slab.frames.write().unpoisoned() = Some(Frames {
            bytes: Block::zeroed(self.slab_bytes()),
            keys: vec![FrameKey::default(); count].into(),
            promoted_at: (0..count).map(|_| AtomicU32::new(0)).collect(),
        });
        index.vacant.extend((next * count..(next + 1) * count).rev().map(|frame| frame as u32));
        self.live_slabs.store(next + 1, Relaxed);
    }

    fn fill(&self, frame: u32, key: FrameKey, page: &[u8], promoted_at: u32) {
        self.change(frame, |frames, at| {
            frames.bytes[at * self.page_size..][..self.page_size].copy_from_slice(page);
            (frames.keys[at], frames.promoted_at[at]) = (key, promoted_at.into());
        });
        let (shortcut, tag) = self.shortcut(key);
        shortcut.store(tag | frame, Relaxed);
    }

    fn change(&self, frame: u32, change: impl FnOnce(&mut Frames, usize)) {
        let (slab, at) = self.locate(frame);
        change(slab.frames.write().unpoisoned().as_mut().expect("the index keeps to live slabs"), at);
    }

    #[inline]
    fn live_frames(&self) -> usize {
        self.live_slabs.load(Relaxed) << self.slab_shift
    }

    #[inline]
    fn known_frame(&self, key: FrameKey) -> Option<u32> {
        let (shortcut, tag) = self.shortcut(key);
        let known = shortcut.load(Relaxed);
        (known & !FRAME_MASK == tag).then_some(known & FRAME_MASK)
    }

    /// Its place among the shortcuts, and the bits that are set there beside its frame. Those are never all 0.
    #[inline]
    fn shortcut(&self, key: FrameKey) -> (&AtomicU32, u32) {
        let place = ((key.id >> 8) + (key.id + 1) % 256) as usize & (self.shortcuts.len() - 1);
        (&self.shortcuts[place], key.checksum as u32 & !FRAME_MASK | 1 << 31)
    }

    #[inline]
    fn locate(&self, frame: u32) -> (&Slab, usize) {
        (&self.slabs[frame as usize >> self.slab_shift], frame as usize & ((1 << self.slab_shift) - 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: usize = 4096;

    fn key(number: u64) -> FrameKey {
        FrameKey { id: number + 1, checksum: xxhash_rust::xxh64::xxh64(&number.to_le_bytes(), 0) }
    }

    fn insert(cache: &Cache, number: u64) {
        cache.insert(key(number), &number.to_le_bytes().repeat(PAGE / 8), || true);
    }

    fn has(cache: &Cache, number: u64, counts_as_use: bool) -> bool {
        let check = |page: &[u8]| assert_eq!(page, number.to_le_bytes().repeat(PAGE / 8));
        cache.with(key(number), counts_as_use, check).is_ok()
    }

    #[test]
    fn a_page_in_use_outlives_a_flood_of_others_and_the_loss_of_its_slab() {
        let cache = Cache::new(200 * PAGE, PAGE);
        (0..200).for_each(|number| insert(&cache, number));
        for number in 200..2000 {
            assert!(has(&cache, 199, true));
            insert(&cache, number);
        }
        assert!(!has(&cache, 0, false));
        assert_eq!(cache.bytes(), 200 * PAGE);
        while cache.shrink(|| cache.bytes() > 100 * PAGE) {
            assert!(has(&cache, 199, true));
        }
        assert_eq!(cache.bytes(), 100 * PAGE);
    }

    #[test]
    fn a_removed_page_leaves_its_frame_to_the_next() {
        let cache = Cache::new(4 * PAGE, PAGE);
        (0..4).for_each(|number| insert(&cache, number));
        assert!(cache.remove(key(2)) && !cache.remove(key(2)));
        insert(&cache, 4);
        assert_eq!([0, 1, 2, 3, 4].map(|number| has(&cache, number, false)), [true, true, false, true, true]);
    }
}
