//! A page of a tree. After the header come a u32 head for each cell, a u16 end for each cell, the
//! cells in key order, and zeros. A head is the four bytes of key after the prefix that all keys of the
//! page share, so a search rarely needs to look at a cell.
//!
//! A branch's cell is a u16 length, a separator and a reference. The separator is at most the least key
//! below, and above every key of the cells before.

use std::cmp::Ordering;
use std::ops::{Deref, Range};
use std::sync::Arc;

use super::page::{self, FIELDS_AT, HEADER_BYTES, PageType};
use crate::format::bytes::{Put, Reader};
use crate::format::{Header, Reference};
use crate::model::limits::MAX_KEY_BYTES;
use crate::model::{Result, common_prefix};
use crate::storage::record::{Cell, Kind, MAX_LIST_BYTES, Span, prefetch};

const LEVEL_AT: usize = FIELDS_AT;
const COUNT_AT: usize = FIELDS_AT + 1;
const PREFIX_AT: usize = FIELDS_AT + 3;
const PREFETCHED_CELL_BYTES: usize = 256;
pub const SLOT_BYTES: usize = size_of::<u32>() + size_of::<u16>();

/// A page that has passed `check`: a copy, or one that the cache lends.
#[derive(Clone, Debug)]
pub struct Node<B = Arc<[u8]>>(B);

impl Node {
    pub fn check(page: &[u8], reference: &Reference, header: &Header) -> Result<()> {
        let page_type = if page::is_in_backlog(page) { PageType::BacklogNode } else { PageType::Node };
        page::verify(page, reference.page, reference.checksum, page_type)?;
        check_cells(page, header).ok_or_else(|| page::damaged(reference.page, "its cells are malformed"))
    }

    /// Lays out cells, given back to back with the end of each, in a zeroed page.
    pub fn lay_out(page: &mut [u8], level: u8, cells: &[u8], ends: &[usize]) {
        let count = ends.len();
        let key = |index| Cell::trusted(&cells[if index == 0 { 0 } else { ends[index - 1] }..]).key();
        let prefix = common_prefix(key(0), key(count - 1));
        page[LEVEL_AT] = level;
        page[COUNT_AT..][..2].copy_from_slice(&(count as u16).to_le_bytes());
        page[PREFIX_AT..][..2].copy_from_slice(&(prefix as u16).to_le_bytes());
        let (ends_at, cells_at) = (HEADER_BYTES + 4 * count, HEADER_BYTES + SLOT_BYTES * count);
        for (index, end) in ends.iter().enumerate() {
            page[HEADER_BYTES + 4 * index..][..4].copy_from_slice(&head(key(index), prefix).to_le_bytes());
            page[ends_at + 2 * index..][..2].copy_from_slice(&((cells_at + end) as u16).to_le_bytes());
        }
        page[cells_at..][..cells.len()].copy_from_slice(cells);
    }

    pub fn encode_child(separator: &[u8], reference: &Reference, out: &mut Vec<u8>) {
        out.put_u16(separator.len() as u16);
        out.extend_from_slice(separator);
        reference.encode(out);
    }

    #[inline]
    pub fn child_of(cell: &[u8]) -> Reference {
        Reference::decode(&mut Reader(&cell[cell.len() - Reference::BYTES..])).expect("its length is exact")
    }
}

impl<B: Deref<Target = [u8]>> Node<B> {
    /// For bytes that were laid out here, or have passed `check`.
    #[inline]
    pub fn trusted(page: B) -> Self {
        Self(page)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    pub fn level(&self) -> u8 {
        self.0[LEVEL_AT]
    }

    /// At least 1.
    #[inline]
    pub fn count(&self) -> usize {
        u16_at(&self.0, COUNT_AT)
    }

    #[inline(always)]
    pub fn cell(&self, index: usize) -> Cell<'_> {
        Cell::trusted(&self.0[cell_range(&self.0, self.count(), index)])
    }

    pub fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        (0..self.count()).map(|index| self.cell(index))
    }

    #[inline]
    pub fn key(&self, index: usize) -> &[u8] {
        self.cell(index).key()
    }

    #[inline]
    pub fn child(&self, index: usize) -> Reference {
        Node::child_of(self.cell(index).bytes())
    }

    /// The keys that belong under a child, given those that belong under this branch.
    #[inline]
    pub fn child_span<'a>(&'a self, index: usize, keys: Span<'a>) -> Span<'a> {
        let start = if index == 0 { keys.start } else { self.key(index) };
        let end = if index + 1 < self.count() { self.key(index + 1) } else { keys.end };
        Span { start, end }
    }

    /// The index of `key`. A key without the page's prefix matches no cell, so the prefix is not looked at.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<usize> {
        self.search_by_head(key).ok()
    }

    /// The index of `key`, or else of the first greater key.
    #[inline]
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let prefix = u16_at(&self.0, PREFIX_AT);
        if prefix > 0 {
            match key[..key.len().min(prefix)].cmp(&self.key(0)[..prefix]) {
                Ordering::Less => return Err(0),
                Ordering::Greater => return Err(self.count()),
                Ordering::Equal => {}
            }
        }
        self.search_by_head(key)
    }

    /// The child under which `key` belongs.
    #[inline]
    pub fn route(&self, key: &[u8]) -> usize {
        prefetch(&self.0[..(HEADER_BYTES + SLOT_BYTES * self.count() + 1).min(self.0.len())]);
        self.search(key).unwrap_or_else(|after| after.saturating_sub(1))
    }

    /// For a search that is to come.
    #[inline]
    pub fn prefetch_cell(&self, key: &[u8]) {
        let Range { start, end } = self.with_head_of(key);
        if start < end {
            let cell = cell_range(&self.0, self.count(), (start + end) / 2);
            // A little more, for the line in which the cell ends.
            prefetch(
                &self.0
                    [cell.start..self.0.len().min(cell.start + PREFETCHED_CELL_BYTES.min(cell.len() + 63))],
            );
        }
    }

    /// The cells whose head is that of `key`.
    #[inline(always)]
    fn with_head_of(&self, key: &[u8]) -> Range<usize> {
        let wanted = head(key, u16_at(&self.0, PREFIX_AT));
        let heads = self.0[HEADER_BYTES..][..4 * self.count()].as_chunks::<4>().0;
        // Counting reads the heads in order and without a branch, which beats a binary search that
        // waits for one cache line after another.
        let (mut low, mut high) = (0_u32, 0_u32);
        for &head in heads {
            low += u32::from(u32::from_le_bytes(head) < wanted);
            high += u32::from(u32::from_le_bytes(head) <= wanted);
        }
        low as usize..high as usize
    }

    #[inline(always)]
    fn search_by_head(&self, key: &[u8]) -> Result<usize, usize> {
        let Range { start: mut low, end: mut high } = self.with_head_of(key);
        while low < high {
            let middle = (low + high) / 2;
            let start = cell_range(&self.0, self.count(), middle).start;
            prefetch(&self.0[start..self.0.len().min(start + PREFETCHED_CELL_BYTES)]);
            match self.key(middle).cmp(key) {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Ok(middle),
            }
        }
        Err(low)
    }
}

#[inline]
fn head(key: &[u8], prefix: usize) -> u32 {
    let rest = key.get(prefix..).unwrap_or_default();
    match rest.first_chunk() {
        Some(bytes) => u32::from_be_bytes(*bytes),
        None => rest.iter().enumerate().fold(0, |head, (at, &byte)| head | u32::from(byte) << (24 - 8 * at)),
    }
}

#[inline]
fn u16_at(page: &[u8], at: usize) -> usize {
    usize::from(u16::from_le_bytes([page[at], page[at + 1]]))
}

#[inline]
fn cell_range(page: &[u8], count: usize, index: usize) -> Range<usize> {
    let end_at = HEADER_BYTES + 4 * count + 2 * index;
    let start = if index == 0 { HEADER_BYTES + SLOT_BYTES * count } else { u16_at(page, end_at - 2) };
    start..u16_at(page, end_at)
}

/// Makes sure of all that reading the page relies on. Key order is left to validation.
fn check_cells(page: &[u8], header: &Header) -> Option<()> {
    let (count, prefix) = (u16_at(page, COUNT_AT), u16_at(page, PREFIX_AT));
    if count == 0 || HEADER_BYTES + SLOT_BYTES * count > page.len() {
        return None;
    }
    for index in 0..count {
        let cell = page.get(cell_range(page, count, index))?;
        let key_len = if page[LEVEL_AT] == 0 {
            let entry = Cell::check(cell)?;
            let most = match entry.kind {
                Kind::Bytes | Kind::String | Kind::Int => header.inline_threshold,
                Kind::LargeBytes | Kind::LargeString => MAX_LIST_BYTES,
                Kind::Deleted | Kind::Expired if page::is_in_backlog(page) => 0,
                Kind::Deleted | Kind::Expired | Kind::RangeDeleted => return None,
            };
            (entry.body.len() <= most).then_some(entry.key.len())?
        } else {
            let len = usize::from(Reader(cell).u16()?);
            (len <= MAX_KEY_BYTES && cell.len() == 2 + len + Reference::BYTES).then_some(len)?
        };
        if key_len < prefix {
            return None;
        }
    }
    Some(())
}
