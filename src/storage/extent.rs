//! Large values. Each is a list of checksummed extents, so free space need not be contiguous. A list
//! too long for a cell is itself stored as a large value.

use super::memory::CacheKey;
use super::page;
use super::pager::{Fetch, Pager};
use crate::format::bytes::{Put, Reader};
use crate::format::{Generation, PageId, PageRange, checksum};
use crate::model::{Error, Result};

pub const MAX_EXTENT_BYTES: usize = 512 << 10;
/// The most that a cell holds of a list.
pub const MAX_LIST_BYTES: usize = LIST_HEADER_BYTES + 8 * EXTENT_BYTES;

const LIST_HEADER_BYTES: usize = 1 + 4 + 6;
const EXTENT_BYTES: usize = 6 + 2 + 8;
const MAX_DEPTH: u8 = 4;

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

    pub fn cache_key(&self) -> CacheKey {
        CacheKey::Extent(self.first, self.checksum)
    }

    /// From the file, whether or not it is cached.
    pub fn read(&self, pager: &Pager, fetch: Fetch) -> Result<std::sync::Arc<[u8]>> {
        let check = |bytes: &[u8]| match checksum(bytes) == self.checksum {
            true => Ok(()),
            false => {
                Err(page::damaged(self.first, "the checksum of the large value's extent there is wrong"))
            }
        };
        pager.load(self.cache_key(), self.pages.into(), fetch, check)
    }

    fn append_to(&self, bytes: &mut Vec<u8>, pager: &Pager, fetch: Fetch) -> Result<()> {
        let start = bytes.len();
        let is_cached = |index| {
            pager.with_cached(self.cache_key(), index, fetch, |page| bytes.extend_from_slice(page)).is_ok()
        };
        if !(0..self.pages.into()).all(is_cached) {
            bytes.truncate(start);
            bytes.extend_from_slice(&self.read(pager, fetch)?);
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExtentList {
    /// 0 if the extents hold the value; otherwise they hold a list that is one less deep.
    depth: u8,
    pub len: usize,
    pub generation: Generation,
    pub extents: Vec<Extent>,
}

impl ExtentList {
    /// Stores `value`, and returns the list for its cell. `write` stores some first part of the bytes
    /// that it is given.
    pub fn write(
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
    pub fn most_pages(len: usize, page_size: usize) -> u64 {
        let pages = len.div_ceil(page_size);
        let list = LIST_HEADER_BYTES + pages * EXTENT_BYTES;
        pages as u64 + if list > MAX_LIST_BYTES { Self::most_pages(list, page_size) } else { 0 }
    }

    pub fn decode(bytes: &[u8], pager: &Pager) -> Result<Self> {
        let fields = |mut reader: Reader<'_>| {
            let (depth, len, generation) = (reader.u8()?, reader.u32()? as usize, Generation(reader.u48()?));
            let mut extents = Vec::new();
            while !reader.0.is_empty() {
                extents.push(Extent {
                    first: PageId(reader.u48()?),
                    pages: reader.u16()?,
                    checksum: reader.u64()?,
                });
            }
            let page_size = pager.page_size();
            let sized = |extent: &Extent| (1..=MAX_EXTENT_BYTES / page_size).contains(&extent.pages.into());
            let pages: usize = extents.iter().map(|extent| usize::from(extent.pages)).sum();
            let fits = pages == len.div_ceil(page_size) && pages as u64 <= pager.file_pages();
            (depth <= MAX_DEPTH && fits && extents.iter().all(sized)).then_some(Self {
                depth,
                len,
                generation,
                extents,
            })
        };
        let list = fields(Reader(bytes)).ok_or_else(malformed)?;
        list.extents.iter().try_for_each(|extent| pager.check_bounds(extent.first, extent.pages.into()))?;
        Ok(list)
    }

    pub fn read(self, pager: &Pager, fetch: Fetch) -> Result<Vec<u8>> {
        self.innermost(pager, fetch, |_| ())?.read_own(pager, fetch)
    }

    pub fn value_len(self, pager: &Pager) -> Result<usize> {
        Ok(self.innermost(pager, Fetch::Keep, |_| ())?.len)
    }

    /// Every extent that the value takes, those of its lists too.
    pub fn extents(self, pager: &Pager, fetch: Fetch) -> Result<Vec<Extent>> {
        let mut all = Vec::new();
        let innermost = self.innermost(pager, fetch, |list| all.extend(&list.extents))?;
        all.extend(innermost.extents);
        Ok(all)
    }

    /// The list of the value's own extents. Each list on the way to it is shown to `passed`.
    pub fn innermost(mut self, pager: &Pager, fetch: Fetch, mut passed: impl FnMut(&Self)) -> Result<Self> {
        while self.depth > 0 {
            passed(&self);
            let inner = Self::decode(&self.read_own(pager, fetch)?, pager)?;
            if inner.depth + 1 != self.depth {
                return Err(malformed());
            }
            self = inner;
        }
        Ok(self)
    }

    fn read_own(&self, pager: &Pager, fetch: Fetch) -> Result<Vec<u8>> {
        // One huge value is not worth all else that the cache holds.
        let fetch = if fetch == Fetch::Keep && self.len > MAX_EXTENT_BYTES { Fetch::Last } else { fetch };
        let mut bytes = Vec::with_capacity(self.len.next_multiple_of(pager.page_size()));
        self.extents.iter().try_for_each(|extent| extent.append_to(&mut bytes, pager, fetch))?;
        bytes.truncate(self.len);
        Ok(bytes)
    }
}

fn malformed() -> Error {
    Error::corrupt("a large value's list of extents is malformed")
}
