//! A slab of the cache: its frames, and which page each holds.

use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::storage::record::Block;
use crate::sync::RwLock;

/// Names a page's contents. No page has the default. `id` is a first page, and in its lowest byte the place in
/// an extent, or 255.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct FrameKey {
    pub id: u64,
    pub checksum: u64,
}

impl FrameKey {
    pub(super) fn is_node(self) -> bool {
        self.id as u8 == u8::MAX
    }

    /// A later page of the same extent.
    #[inline]
    pub(super) fn plus(self, pages: usize) -> Self {
        Self { id: self.id + pages as u64, ..self }
    }
}

#[derive(Default)]
#[repr(align(128))]
pub struct Slab {
    pub frames: RwLock<Option<Frames>>,
    pub hits: AtomicU64,
}

pub struct Frames {
    /// Loans share it. A change while one is out goes to a copy.
    bytes: Arc<Block>,
    pub keys: Box<[FrameKey]>,
    /// The count of insertions when each page came, or last moved up.
    pub promoted_at: Box<[AtomicU32]>,
}

/// Bytes of the cache, which stay as they are while this lives. It holds no lock.
pub struct Loan {
    block: Arc<Block>,
    range: Range<usize>,
}

impl Frames {
    pub fn new(count: usize, page_size: usize) -> Self {
        Self {
            bytes: Arc::new(Block::zeroed(count * page_size)),
            keys: vec![FrameKey::default(); count].into(),
            promoted_at: (0..count).map(|_| AtomicU32::new(0)).collect(),
        }
    }

    #[inline(always)]
    pub fn page(&self, at: usize, page_size: usize) -> &[u8] {
        &self.bytes[at * page_size..][..page_size]
    }

    /// Gives the key of what the frame held before.
    pub fn fill(&mut self, at: usize, key: FrameKey, page: &[u8], promoted_at: u32) -> FrameKey {
        Arc::make_mut(&mut self.bytes)[at * page.len()..][..page.len()].copy_from_slice(page);
        self.promoted_at[at] = promoted_at.into();
        std::mem::replace(&mut self.keys[at], key)
    }

    /// `None` unless these frames hold the pages from `first` on.
    pub fn lend(&self, first: FrameKey, frames: Range<usize>, page_size: usize) -> Option<Loan> {
        let is_whole =
            self.keys.get(frames.clone())?.iter().zip(0..).all(|(key, page)| *key == first.plus(page));
        let range = frames.start * page_size..frames.end * page_size;
        is_whole.then(|| Loan { block: self.bytes.clone(), range })
    }
}

impl Loan {
    pub fn cut_to(self, len: usize) -> Self {
        Self { range: self.range.start..self.range.end.min(self.range.start + len), ..self }
    }
}

impl Deref for Loan {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.block[self.range.clone()]
    }
}
