//! Which frame holds which page, in order of use, and which frames are vacant. Every frame is one or the other.

use std::collections::BTreeSet;
use std::ops::Range;

use foldhash::fast::RandomState;
use lru::LruCache;

use super::FrameKey;

/// The most vacant frames that are looked through for a row.
const SEARCHED_FRAMES: usize = 1024;

pub struct Index {
    frames: LruCache<FrameKey, u32, RandomState>,
    vacant: BTreeSet<u32>,
    frames_in_slab: u32,
}

impl Index {
    pub fn new(frames_in_slab: u32) -> Self {
        let frames = LruCache::unbounded_with_hasher(RandomState::default());
        Self { frames, vacant: BTreeSet::new(), frames_in_slab }
    }

    pub fn len(&self) -> usize {
        self.frames.len()
    }

    pub fn vacant_frames(&self) -> usize {
        self.vacant.len()
    }

    pub fn frame_of(&self, key: FrameKey) -> Option<u32> {
        self.frames.peek(&key).copied()
    }

    pub fn promote(&mut self, key: FrameKey) {
        self.frames.promote(&key);
    }

    pub fn oldest(&self) -> Option<(FrameKey, u32)> {
        self.frames.peek_lru().map(|(key, frame)| (*key, *frame))
    }

    /// The first of `count` vacant frames that follow one another in a slab.
    pub fn vacant_row(&self, count: usize) -> Option<u32> {
        if count == 1 {
            return self.vacant.first().copied();
        }
        // From the end, where a new slab is.
        let mut row = 0..0;
        self.vacant.iter().rev().take(SEARCHED_FRAMES).copied().find(|&frame| {
            let goes_on = frame + 1 == row.start && !row.start.is_multiple_of(self.frames_in_slab);
            row = frame..if goes_on { row.end } else { frame + 1 };
            row.len() == count
        })
    }

    /// The first of `count` frames in a slab, among which is that of the least recently used page.
    pub fn oldest_row(&self, count: usize) -> Option<u32> {
        let (_, frame) = self.oldest()?;
        Some(frame.min((frame + 1).next_multiple_of(self.frames_in_slab) - count as u32))
    }

    /// `evicted` is what the frame held, if anything.
    pub fn put(&mut self, key: FrameKey, frame: u32, evicted: FrameKey) {
        if !self.vacant.remove(&frame) {
            self.frames.pop(&evicted);
        }
        self.frames.put(key, frame);
    }

    /// Gives its frame, which is now vacant.
    pub fn remove(&mut self, key: FrameKey) -> Option<u32> {
        self.frames.pop(&key).inspect(|&frame| _ = self.vacant.insert(frame))
    }

    pub fn add_vacant(&mut self, frames: Range<u32>) {
        self.vacant.extend(frames);
    }

    pub fn forget_vacant_from(&mut self, frame: u32) {
        self.vacant.split_off(&frame);
    }

    /// For a page whose slab has gone. Gives its new frame, if it is still cached.
    pub fn move_to_vacant(&mut self, key: FrameKey) -> Option<u32> {
        let frame = self.frames.peek_mut(&key)?;
        *frame = self.vacant.pop_first().expect("the pages that stay fit in the slabs that do");
        Some(*frame)
    }
}
