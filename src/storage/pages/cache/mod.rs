//! The cache: page-sized frames in slabs, which come and go whole. An `LruCache` is its index and its order
//! of eviction. A hit goes by a table of shortcuts to its slab, whose lock it shares, and moves the page up in
//! the order only now and then. The pages of a large value are put in a row, so that it can be lent.

mod index;
mod slab;
#[cfg(test)]
mod tests;

use std::sync::RwLockReadGuard;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use self::index::Index;
pub use self::slab::{FrameKey, Loan};
use self::slab::{Frames, Slab};
use crate::storage::record::{HUGE_PAGE_BYTES, prefetch};
use crate::sync::{RwLock, Unpoisoned};

const MAX_BYTES: usize = 1 << 37;
/// Enough for `MAX_BYTES` of the smallest pages.
const FRAME_MASK: u32 = (1 << 25) - 1;
/// The header, heads and ends of a typical leaf.
const SEARCHED_FIRST_BYTES: usize = 256;
/// A page that is hit moves up once insertions have filled this part of the cache since it last did.
const PROMOTE_AFTER_PART: usize = 4;
/// A value that would take more than this part of a slab is not put in a row.
const LONGEST_ROW_PART: usize = 8;

pub struct Cache {
    page_size: usize,
    /// The frames in a slab, as a power of two.
    slab_shift: u32,
    slabs: Box<[Slab]>,
    /// These, the first, have frames.
    live_slabs: AtomicUsize,
    vacant_frames: AtomicUsize,
    /// Locked for every change, and before any slab.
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
        Self {
            page_size,
            slab_shift,
            slabs: (0..(most_bytes / page_size) >> slab_shift).map(|_| Slab::default()).collect(),
            live_slabs: AtomicUsize::new(0),
            vacant_frames: AtomicUsize::new(0),
            index: RwLock::new(Index::new(1 << slab_shift)),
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

    pub fn hits(&self) -> u64 {
        self.slabs.iter().map(|slab| slab.hits.load(Relaxed)).sum()
    }

    pub fn misses(&self) -> u64 {
        self.misses.load(Relaxed)
    }

    /// Lends the page to `look`, which must not use the cache itself. On a miss it is handed back.
    #[inline(always)]
    pub fn with<T, F: FnOnce(&[u8]) -> T>(
        &self,
        key: FrameKey,
        counts_as_use: bool,
        look: F,
    ) -> Result<T, F> {
        let Some((slab, guard, at)) = self.find(key) else {
            self.misses.fetch_add(1, Relaxed);
            return Err(look);
        };
        let frames = guard.as_ref().expect("the page was found there");
        if counts_as_use {
            self.note_use(frames, at);
        }
        let seen = look(frames.page(at, self.page_size));
        // Last, since it waits for every load before it.
        slab.hits.fetch_add(1, Relaxed);
        Ok(seen)
    }

    /// As `with`, but it counts as no hit, miss or use. Gives whether the page was there.
    #[inline(always)]
    pub fn peek(&self, key: FrameKey, look: impl FnOnce(&[u8])) -> bool {
        let Some((_, guard, at)) = self.find(key) else { return false };
        guard.as_ref().map(|frames| look(frames.page(at, self.page_size))).is_some()
    }

    /// The pages from `first` on, if they lie in a row.
    pub fn lend(&self, first: FrameKey, pages: usize) -> Option<Loan> {
        let (slab, guard, at) = self.find(first)?;
        let frames = guard.as_ref()?;
        let loan = frames.lend(first, at..at + pages, self.page_size)?;
        (at..at + pages).for_each(|at| self.note_use(frames, at));
        slab.hits.fetch_add(pages as u64, Relaxed);
        Some(loan)
    }

    /// Takes vacant frames, or a new slab if `may_grow`, or else frames from the least recently used page on.
    pub fn insert(&self, first: FrameKey, pages: &[u8], may_grow: impl Fn() -> bool) {
        let index = &mut *self.index.write().unpoisoned();
        let count = pages.len() / self.page_size;
        if (0..count).all(|page| index.frame_of(first.plus(page)).is_some()) {
            return;
        }
        (0..count).for_each(|page| _ = self.vacate(index, first.plus(page)));
        let in_a_row = if count * LONGEST_ROW_PART <= 1 << self.slab_shift { count } else { 1 };
        for (row, pages) in pages.chunks(in_a_row * self.page_size).enumerate() {
            let vacant = index.vacant_row(in_a_row).or_else(|| {
                may_grow().then(|| self.grow(index));
                index.vacant_row(in_a_row)
            });
            let Some(start) = vacant.or_else(|| index.oldest_row(in_a_row)) else { break };
            for (page, frame) in pages.chunks(self.page_size).zip(start..) {
                let key = first.plus(row * in_a_row + (frame - start) as usize);
                let evicted = self.fill(frame, key, page, self.insertions.fetch_add(1, Relaxed));
                index.put(key, frame, evicted);
            }
        }
        self.vacant_frames.store(index.vacant_frames(), Relaxed);
    }

    /// Returns whether it was there.
    pub fn remove(&self, key: FrameKey) -> bool {
        let index = &mut *self.index.write().unpoisoned();
        let was_there = self.vacate(index, key);
        self.vacant_frames.store(index.vacant_frames(), Relaxed);
        was_there
    }

    /// Gives up the last slab, if `must` still holds. The least recently used pages make way for its nodes. Its large
    /// values go, since they would no longer lie in a row. Returns whether it did.
    pub fn shrink(&self, must: impl FnOnce() -> bool) -> bool {
        let index = &mut *self.index.write().unpoisoned();
        let Some(last) = self.live_slabs.load(Relaxed).checked_sub(1).filter(|_| must()) else {
            return false;
        };
        self.live_slabs.store(last, Relaxed);
        let kept = self.live_frames();
        let gone = self.slabs[last].frames.write().unpoisoned().take().expect("the slab was live");
        gone.keys.iter().filter(|key| !key.is_node()).for_each(|key| _ = index.remove(*key));
        while let Some((key, frame)) = index.oldest().filter(|_| index.len() > kept) {
            if (frame as usize) < kept { _ = self.vacate(index, key) } else { _ = index.remove(key) }
        }
        index.forget_vacant_from(kept as u32);
        for (at, key) in gone.keys.iter().enumerate() {
            if let Some(frame) = index.move_to_vacant(*key) {
                self.fill(frame, *key, gone.page(at, self.page_size), gone.promoted_at[at].load(Relaxed));
            }
        }
        self.vacant_frames.store(index.vacant_frames(), Relaxed);
        true
    }

    /// The page's slab, locked, and its place there.
    #[inline(always)]
    fn find(&self, key: FrameKey) -> Option<(&Slab, RwLockReadGuard<'_, Option<Frames>>, usize)> {
        let mut frame = self.known_frame(key);
        // A shortcut may be missing or out of date. The second time round it has been put right.
        for _ in 0..2 {
            if let Some((slab, at)) = frame.map(|frame| self.locate(frame)) {
                let guard = slab.frames.read().unpoisoned();
                if let Some(frames) = &*guard {
                    prefetch(&frames.page(at, self.page_size)[..SEARCHED_FIRST_BYTES]);
                    if frames.keys[at] == key {
                        return Some((slab, guard, at));
                    }
                }
            }
            frame = Some(self.look_up(key)?);
        }
        None
    }

    #[inline(always)]
    fn note_use(&self, frames: &Frames, at: usize) {
        let age = self.insertions.load(Relaxed).wrapping_sub(frames.promoted_at[at].load(Relaxed));
        if age as usize > self.live_frames() / PROMOTE_AFTER_PART {
            self.promote(frames.keys[at], &frames.promoted_at[at]);
        }
    }

    fn vacate(&self, index: &mut Index, key: FrameKey) -> bool {
        index
            .remove(key)
            .map(|frame| self.change(frame, |frames, at| frames.keys[at] = FrameKey::default()))
            .is_some()
    }

    /// It is called under a slab's lock, so it must not wait for the index. The next hit tries again.
    #[cold]
    fn promote(&self, key: FrameKey, promoted_at: &AtomicU32) {
        if let Ok(mut index) = self.index.try_write() {
            index.promote(key);
            promoted_at.store(self.insertions.load(Relaxed), Relaxed);
        }
    }

    #[inline(never)]
    fn look_up(&self, key: FrameKey) -> Option<u32> {
        let frame = self.index.read().unpoisoned().frame_of(key)?;
        let (shortcut, tag) = self.shortcut(key);
        shortcut.store(tag | frame, Relaxed);
        Some(frame)
    }

    fn grow(&self, index: &mut Index) {
        let (next, count) = (self.live_slabs.load(Relaxed), 1 << self.slab_shift);
        let Some(slab) = self.slabs.get(next) else { return };
        *slab.frames.write().unpoisoned() = Some(Frames::new(count, self.page_size));
        index.add_vacant((next * count) as u32..((next + 1) * count) as u32);
        self.live_slabs.store(next + 1, Relaxed);
    }

    /// Gives the key of what the frame held before.
    fn fill(&self, frame: u32, key: FrameKey, page: &[u8], promoted_at: u32) -> FrameKey {
        let earlier = self.change(frame, |frames, at| frames.fill(at, key, page, promoted_at));
        let (shortcut, tag) = self.shortcut(key);
        shortcut.store(tag | frame, Relaxed);
        earlier
    }

    fn change<T>(&self, frame: u32, change: impl FnOnce(&mut Frames, usize) -> T) -> T {
        let (slab, at) = self.locate(frame);
        change(slab.frames.write().unpoisoned().as_mut().expect("the index keeps to live slabs"), at)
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
