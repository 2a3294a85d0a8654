//! Many changes together: in the order that they were made, and in key order.

use super::cell::{Cell, Entry};
use super::span::SpanMap;
use crate::format::bytes::{Put, Reader};
use crate::model::Revision;

/// Changes in order, each a u32 length and then a cell.
#[derive(Clone, Debug, Default)]
pub struct ChangeList(Vec<u8>);

impl ChangeList {
    pub const PER_CHANGE: usize = size_of::<u32>();

    /// Takes bytes that come from the disk.
    pub fn check(bytes: Vec<u8>) -> Option<Self> {
        let mut reader = Reader(&bytes);
        while !reader.0.is_empty() {
            let len = reader.u32()? as usize;
            Cell::check(reader.take(len)?).filter(|entry| !entry.kind.is_large())?;
        }
        Some(Self(bytes))
    }

    /// Takes the bytes of another list.
    pub fn trusted(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    #[inline]
    pub fn push(&mut self, entry: &Entry<'_>) -> Cell<'_> {
        self.0.reserve(Self::PER_CHANGE + entry.size());
        self.0.put_u32(0);
        let start = self.0.len();
        entry.encode(&mut self.0);
        let len = (self.0.len() - start) as u32;
        self.0[start - Self::PER_CHANGE..start].copy_from_slice(&len.to_le_bytes());
        Cell::trusted(&self.0[start..])
    }

    pub fn iter(&self) -> impl Iterator<Item = Cell<'_>> {
        self.iter_from(0)
    }

    /// Those that were added after it had `len` bytes.
    #[inline]
    pub fn iter_from(&self, len: usize) -> impl Iterator<Item = Cell<'_>> {
        let mut reader = Reader(&self.0[len..]);
        std::iter::from_fn(move || {
            let len = reader.u32()? as usize;
            reader.take(len).map(Cell::trusted)
        })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Empties the list, and keeps at most `kept_bytes` of its memory.
    pub fn reset(&mut self, kept_bytes: usize) {
        self.0.clear();
        self.0.shrink_to(kept_bytes);
    }
}

/// Changes to single keys, in key order and one to a key, and deleted ranges.
pub trait Changes {
    fn cell(&self, index: usize) -> Option<Cell<'_>>;

    fn deleted(&self) -> &SpanMap<Revision>;
}

/// Deleted ranges alone.
pub struct Ranges<'a>(pub &'a SpanMap<Revision>);

impl Changes for Ranges<'_> {
    fn cell(&self, _: usize) -> Option<Cell<'_>> {
        None
    }

    fn deleted(&self) -> &SpanMap<Revision> {
        self.0
    }
}
