//! Reading a large value, from its list of extents.

use std::borrow::Cow;

use super::cache::Loan;
use super::pager::{Fetch, Pager};
use crate::format::bytes::Reader;
use crate::format::{Generation, PageId};
use crate::model::{Error, Result};
use crate::storage::record::{Entry, Extent, MAX_EXTENT_BYTES};

const MAX_DEPTH: u8 = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExtentList {
    /// 0 if the extents hold the value; otherwise they hold a list that is one less deep.
    depth: u8,
    pub len: usize,
    pub generation: Generation,
    pub extents: Vec<Extent>,
}

impl ExtentList {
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

    /// The value, if it lies in one piece in the cache.
    pub fn lend(&self, pager: &Pager) -> Option<Loan> {
        let (0, [extent]) = (self.depth, &self.extents[..]) else { return None };
        Some(pager.lend_extent(extent)?.cut_to(self.len))
    }

    /// The length of an entry's value, wherever that is.
    #[inline]
    pub fn len_of(pager: &Pager, entry: &Entry<'_>) -> Result<usize> {
        if entry.kind.is_large() {
            return Ok(Self::decode(entry.body, pager)?.innermost(pager, Fetch::Keep, |_| ())?.len);
        }
        Ok(entry.body.len())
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
        self.extents.iter().try_for_each(|extent| pager.append_extent(&mut bytes, extent, fetch))?;
        bytes.truncate(self.len);
        Ok(bytes)
    }
}

/// The bytes of an entry's value, wherever they are.
#[inline]
pub fn value_of<'a>(pager: &Pager, entry: &Entry<'a>, fetch: Fetch) -> Result<Cow<'a, [u8]>> {
    if entry.kind.is_large() {
        return Ok(ExtentList::decode(entry.body, pager)?.read(pager, fetch)?.into());
    }
    Ok(entry.body.into())
}

fn malformed() -> Error {
    Error::corrupt("a large value's list of extents is malformed")
}
