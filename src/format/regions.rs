//! How the file's pages are divided. Pages are numbered by file offset, so growth only appends.

use std::ops::Range;

use crate::model::units::Size;
use crate::model::{Error, Layout, Result};

/// The header and the two superblocks.
pub const FIXED_PAGES: u64 = 3;
pub const MAX_FILE_BYTES: u64 = 1 << 46;
pub(super) const MIN_RING_PAGES: u64 = 8;

pub type PageRange = Range<u64>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegionKind {
    Header,
    SuperblockA,
    SuperblockB,
    Wal,
    Data,
    Metadata,
    Bitmap,
    Snapshots,
    Reserved,
}

impl RegionKind {
    /// In the order of a new file.
    pub const ALL: [Self; 9] = {
        use RegionKind::*;
        [Header, SuperblockA, SuperblockB, Wal, Data, Metadata, Bitmap, Snapshots, Reserved]
    };

    pub fn name(self) -> &'static str {
        match self {
            Self::Header => "header",
            Self::SuperblockA => "superblock_a",
            Self::SuperblockB => "superblock_b",
            Self::Wal => "wal",
            Self::Data => "data",
            Self::Metadata => "metadata",
            Self::Bitmap => "bitmap",
            Self::Snapshots => "snapshots",
            Self::Reserved => "reserved",
        }
    }
}

pub fn default_ring_bytes(file_bytes: u64) -> u64 {
    (file_bytes / 20).clamp(256 << 20, 1 << 30).min(file_bytes / 8)
}

/// The page at which each region of a new file ends: wal, data, metadata, bitmap, snapshots, reserved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    pub(super) ends: [u64; 6],
}

impl Shape {
    pub(super) fn plan(layout: &Layout) -> Result<Self> {
        const LEAST_DATA_PERCENT: u64 = 20;
        if layout.size > MAX_FILE_BYTES {
            let (size, most) = (Size(layout.size), Size(MAX_FILE_BYTES));
            return Err(Error::bad_request(format!("the size is {size}; it can be at most {most}")));
        }
        let page_size = u64::from(layout.page_size);
        let pages = layout.size / page_size;
        let part = |percent: u8| pages * u64::from(percent) / 100;
        let shares = &layout.shares;
        let ring = shares.wal.map_or(default_ring_bytes(layout.size) / page_size, part);
        if ring < MIN_RING_PAGES {
            return Err(Error::bad_request(format!(
                "the wal share must come to at least {MIN_RING_PAGES} pages"
            )));
        }
        let others = [shares.metadata, shares.bitmap, shares.snapshots, shares.reserved].map(part);
        let data = pages.saturating_sub(FIXED_PAGES + ring + others.iter().sum::<u64>());
        if data * 100 < pages * LEAST_DATA_PERCENT {
            return Err(Error::bad_request(format!(
                "the shares must leave at least {LEAST_DATA_PERCENT}% for data"
            )));
        }
        let mut end = FIXED_PAGES;
        let ends = [ring, data, others[0], others[1], others[2], others[3]].map(|length| {
            end += length;
            end
        });
        Ok(Self { ends })
    }

    pub(super) fn is_ordered(&self) -> bool {
        self.ends.is_sorted() && self.ends[0] >= FIXED_PAGES + MIN_RING_PAGES
    }

    pub fn pages(&self) -> u64 {
        self.ends[5]
    }

    pub fn ring(&self) -> PageRange {
        FIXED_PAGES..self.ends[0]
    }
}

/// The present regions, in file order. What growth added, and a ring that it left behind, are data.
#[derive(Clone, Debug)]
pub struct Regions(Vec<(RegionKind, PageRange)>);

impl Regions {
    /// `ring` is the one of `shape`, or lies in what growth added.
    pub(super) fn new(shape: &Shape, ring: &PageRange, file_pages: u64) -> Self {
        let mut ends: Vec<_> = RegionKind::ALL.into_iter().zip((1..=FIXED_PAGES).chain(shape.ends)).collect();
        if *ring != shape.ring() {
            ends.retain(|(kind, _)| *kind != RegionKind::Wal);
            ends.extend([(RegionKind::Data, ring.start), (RegionKind::Wal, ring.end)]);
        }
        ends.push((RegionKind::Data, file_pages));
        let mut start = 0;
        let stretches = ends.into_iter().map(|(kind, end)| (kind, std::mem::replace(&mut start, end)..end));
        Self(stretches.filter(|(_, pages)| !pages.is_empty()).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = (RegionKind, PageRange)> {
        self.0.iter().cloned()
    }

    pub fn of(&self, wanted: RegionKind) -> impl Iterator<Item = PageRange> {
        self.iter().filter(move |(kind, _)| *kind == wanted).map(|(_, pages)| pages)
    }

    pub fn kind_at(&self, page: u64) -> Option<RegionKind> {
        self.iter().find(|(_, pages)| pages.contains(&page)).map(|(kind, _)| kind)
    }
}
