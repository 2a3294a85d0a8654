//! The cache: page-sized frames in slabs, which come and go whole. A hit reads an index that takes no
//! lock, and then shares the lock of one slab. The least recently used page is found by a clock hand,
//! so that a hit need not touch a list.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use super::block::{Block, HUGE_PAGE_BYTES, prefetch};
use crate::sync::{Mutex, RwLock, Unpoisoned};

const MAX_BYTES: usize = 1 << 37;
/// Enough for `MAX_BYTES` of the smallest pages.
const FRAME_MASK: u32 = (1 << 25) - 1;
const WAYS: usize = 8;
/// The header, heads and ends of a typical leaf.
const SEARCHED_FIRST_BYTES: usize = 256;
/// Few enough that a bucket seldom overflows, which only costs a page its place.
const FRAMES_PER_BUCKET: usize = 3;

/// Names a page's contents. No page has the default. `id` is a first page, and in its lowest byte the place in
/// an extent, or 255.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FrameKey {
    pub id: u64,
    pub checksum: u64,
}

impl FrameKey {
    #[inline]
    fn hash(self) -> u64 {
        self.checksum ^ self.id.wrapping_mul(0x9E37_79B9_7F4A_7C15)
    }
}

/// Each entry has the top half of a key's hash and then a frame's number plus 1, or is 0. It is only a
/// hint: the slab says what a frame really holds.
#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; WAYS]);

#[derive(Default)]
#[repr(align(128))]
struct Slab {
    frames: RwLock<Option<Frames>>,
    hits: AtomicU64,
}

struct Frames {
    bytes: Block,
    keys: Box<[FrameKey]>,
    used: Box<[AtomicBool]>,
}

/// Held for every change.
#[derive(Default)]
struct Hand {
    next: usize,
    vacant: Vec<usize>,
}

pub struct Cache {
    page_size: usize,
    /// The frames in a slab, as a power of two.
    slab_shift: u32,
    slabs: Box<[Slab]>,
    /// These, the first, have frames.
    live_slabs: AtomicUsize,
    vacant_frames: AtomicUsize,
    index: Box<[Bucket]>,
    /// The frame in which a page was last found, by the page's number. This is much denser than the index, so
    /// more of it stays in the processor's cache.
    shortcuts: Box<[AtomicU32]>,
    hand: Mutex<Hand>,
    misses: AtomicU64,
}

impl Cache {
    pub fn new(most_bytes: usize, page_size: usize) -> Self {
        let most_bytes = most_bytes.min(MAX_BYTES);
        let slab_bytes = (most_bytes / 48).clamp(page_size, HUGE_PAGE_BYTES);
        let slab_shift = (slab_bytes / page_size).ilog2();
        Self {
            page_size,
            slab_shift,
            slabs: (0..(most_bytes / page_size) >> slab_shift).map(|_| Slab::default()).collect(),
            live_slabs: AtomicUsize::new(0),
            vacant_frames: AtomicUsize::new(0),
            index: (0..=most_bytes / page_size / FRAMES_PER_BUCKET).map(|_| Bucket::default()).collect(),
            shortcuts: (0..(2 * most_bytes / page_size).next_power_of_two())
                .map(|_| AtomicU32::new(0))
                .collect(),
            hand: Mutex::default(),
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
                    if counts_as_use && !frames.used[at].load(Relaxed) {
                        frames.used[at].store(true, Relaxed);
                    }
                    let seen = look(page);
                    // Last, since it waits for every load before it.
                    slab.hits.fetch_add(1, Relaxed);
                    return Ok(seen);
                }
            }
            frame = self.frame_of(key);
            let (shortcut, tag) = self.shortcut(key);
            shortcut.store(frame.map_or(0, |frame| tag | frame as u32), Relaxed);
            if frame.is_none() {
                break;
            }
        }
        self.misses.fetch_add(1, Relaxed);
        Err(look)
    }

    /// Takes a vacant frame, or a new slab if `may_grow`, or else the frame of a page that lies unused.
    pub fn insert(&self, key: FrameKey, page: &[u8], may_grow: impl FnOnce() -> bool) {
        let mut hand = self.hand.lock().unpoisoned();
        if self.frame_of(key).is_none() {
            if hand.vacant.is_empty() && may_grow() {
                self.grow(&mut hand);
            }
            self.place(&mut hand, key, page);
        }
    }

    /// Returns whether it was there.
    pub fn remove(&self, key: FrameKey) -> bool {
        let mut hand = self.hand.lock().unpoisoned();
        let Some(frame) = self.frame_of(key) else { return false };
        self.unlist(key, frame);
        self.change(frame, |frames, at| frames.keys[at] = FrameKey::default());
        hand.vacant.push(frame);
        self.vacant_frames.store(hand.vacant.len(), Relaxed);
        true
    }

    /// Gives up the last slab, if `must` still holds. Its pages move to others if they are in use or
    /// there is room. Returns whether it did.
    pub fn shrink(&self, must: impl FnOnce() -> bool) -> bool {
        let mut hand = self.hand.lock().unpoisoned();
        let Some(last) = self.live_slabs.load(Relaxed).checked_sub(1).filter(|_| must()) else {
            return false;
        };
        self.live_slabs.store(last, Relaxed);
        let first = last << self.slab_shift;
        hand.vacant.retain(|&frame| frame < first);
        self.vacant_frames.store(hand.vacant.len(), Relaxed);
        let frames = self.slabs[last].frames.write().unpoisoned().take().expect("the slab was live");
        for (at, (&key, page)) in frames.keys.iter().zip(frames.bytes.chunks(self.page_size)).enumerate() {
            if self.unlist(key, first + at) && (frames.used[at].load(Relaxed) || !hand.vacant.is_empty()) {
                self.place(&mut hand, key, page);
            }
        }
        true
    }

    fn grow(&self, hand: &mut Hand) {
        let (next, count) = (self.live_slabs.load(Relaxed), 1 << self.slab_shift);
        let Some(slab) = self.slabs.get(next) else { return };
        *slab.frames.write().unpoisoned() = Some(Frames {
            bytes: Block::zeroed(self.slab_bytes()),
            keys: vec![FrameKey::default(); count].into(),
            used: (0..count).map(|_| AtomicBool::new(false)).collect(),
        });
        hand.vacant.extend((next * count..(next + 1) * count).rev());
        self.live_slabs.store(next + 1, Relaxed);
    }

    fn place(&self, hand: &mut Hand, key: FrameKey, page: &[u8]) {
        let Some(frame) = hand.vacant.pop().or_else(|| self.least_used(hand)) else { return };
        self.vacant_frames.store(hand.vacant.len(), Relaxed);
        let evicted = self.change(frame, |frames, at| {
            frames.bytes[at * self.page_size..][..self.page_size].copy_from_slice(page);
            frames.used[at].store(false, Relaxed);
            std::mem::replace(&mut frames.keys[at], key)
        });
        self.unlist(evicted, frame);
        let entries = &self.bucket(key).0;
        let entry = entries.iter().find(|entry| entry.load(Relaxed) == 0).unwrap_or(&entries[frame % WAYS]);
        entry.store(key.hash() >> 32 << 32 | (frame as u64 + 1), Relaxed);
    }

    /// Moves the hand on to a frame that has not been used since it last came by.
    fn least_used(&self, hand: &mut Hand) -> Option<usize> {
        const MOST_STEPS: usize = 256;
        let live_frames = self.live_slabs.load(Relaxed) << self.slab_shift;
        for _ in 0..MOST_STEPS {
            hand.next = (hand.next + 1).checked_rem(live_frames)?;
            let (slab, at) = self.locate(hand.next);
            if !slab.frames.read().unpoisoned().as_ref()?.used[at].swap(false, Relaxed) {
                break;
            }
        }
        Some(hand.next)
    }

    fn frame_of(&self, key: FrameKey) -> Option<usize> {
        self.candidates(key).map(|(_, frame)| frame).find(|&frame| {
            let (slab, at) = self.locate(frame);
            slab.frames.read().unpoisoned().as_ref().is_some_and(|frames| frames.keys[at] == key)
        })
    }

    /// Returns whether the index had it.
    fn unlist(&self, key: FrameKey, frame: usize) -> bool {
        let listed = self.candidates(key).find(|&(_, other)| other == frame);
        listed.map(|(entry, _)| entry.store(0, Relaxed)).is_some()
    }

    fn change<T>(&self, frame: usize, change: impl FnOnce(&mut Frames, usize) -> T) -> T {
        let (slab, at) = self.locate(frame);
        change(slab.frames.write().unpoisoned().as_mut().expect("the hand keeps to live slabs"), at)
    }

    #[inline]
    fn candidates(&self, key: FrameKey) -> impl Iterator<Item = (&AtomicU64, usize)> {
        self.bucket(key).0.iter().filter_map(move |entry| {
            let listed = entry.load(Relaxed);
            let frame = (listed as u32).checked_sub(1).filter(|_| listed >> 32 == key.hash() >> 32)?;
            Some((entry, frame as usize))
        })
    }

    #[inline]
    fn known_frame(&self, key: FrameKey) -> Option<usize> {
        let (shortcut, tag) = self.shortcut(key);
        let known = shortcut.load(Relaxed);
        (known & !FRAME_MASK == tag).then_some((known & FRAME_MASK) as usize)
    }

    /// Its place among the shortcuts, and the bits that are set there beside its frame. Those are never all 0.
    #[inline]
    fn shortcut(&self, key: FrameKey) -> (&AtomicU32, u32) {
        let place = ((key.id >> 8) + (key.id + 1) % 256) as usize & (self.shortcuts.len() - 1);
        (&self.shortcuts[place], key.checksum as u32 & !FRAME_MASK | 1 << 31)
    }

    #[inline]
    fn bucket(&self, key: FrameKey) -> &Bucket {
        &self.index[(key.hash() as u32 as usize * self.index.len()) >> 32]
    }

    #[inline]
    fn locate(&self, frame: usize) -> (&Slab, usize) {
        (&self.slabs[frame >> self.slab_shift], frame & ((1 << self.slab_shift) - 1))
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
