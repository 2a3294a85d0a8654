//! Large values. Each is a list of checksummed extents, so free space need not be contiguous. A list
//! too long for a cell is itself stored as a large value.

use crate::format::bytes::Put;
use crate::format::{Generation, PageId, PageRange};
use crate::model::{Error, Result};

pub const MAX_EXTENT_BYTES: usize = 512 << 10;
/// The most that a cell holds of a list.
pub const MAX_LIST_BYTES: usize = LIST_HEADER_BYTES + 8 * EXTENT_BYTES;

const LIST_HEADER_BYTES: usize = 1 + 4 + 6;
const EXTENT_BYTES: usize = 6 + 2 + 8;

/// Pages in a row. The checksum covers them whole, with the zeros after the value's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub first: PageId,
    pub pages: u16,
    pub checksum: u64,
}

impl Extent {
    pub fn range(&self) -> PageRange {
        self.first.0..self.first.0 + u64::from(self.pages)
    }
}

/// Stores `value`, and returns the list for its cell. `write` stores some first part of the bytes
/// that it is given.
pub fn write_extents(
    value: &[u8],
    page_size: usize,
    generation: Generation,
    mut write: impl FnMut(&[u8]) -> Result<Extent>,
) -> Result<Vec<u8>> {
    let mut write_level = |depth, bytes: &[u8]| {
        let mut list = vec![depth];
        list.put_u32(bytes.len() as u32);
        list.put_u48(generation.0);
        let mut rest = bytes;
        while !rest.is_empty() {
            let extent = write(&rest[..rest.len().min(MAX_EXTENT_BYTES)])?;
            rest = rest.get(usize::from(extent.pages) * page_size..).unwrap_or_default();
            list.put_u48(extent.first.0);
            list.put_u16(extent.pages);
            list.put_u64(extent.checksum);
        }
        Ok::<_, Error>(list)
    };
    let mut list = write_level(0, value)?;
    while list.len() > MAX_LIST_BYTES {
        rare!(ListOfExtentLists);
        list = write_level(list[0] + 1, &list)?;
    }
    Ok(list)
}

/// The pages that a value takes at worst, when every extent is one page.
pub fn most_extent_pages(len: usize, page_size: usize) -> u64 {
    let pages = len.div_ceil(page_size);
    let list = LIST_HEADER_BYTES + pages * EXTENT_BYTES;
    pages as u64 + if list > MAX_LIST_BYTES { most_extent_pages(list, page_size) } else { 0 }
}
