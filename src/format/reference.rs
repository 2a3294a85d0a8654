//! References to pages. Each carries its target's checksum, so that a lost or misplaced write is
//! caught like a flipped bit.

use std::fmt;

use flatbuffers::{FlatBufferBuilder, WIPOffset};

use super::bytes::{MAX_U48, Put, Reader};
use crate::generated::disk;

/// A page, counted from the start of the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId(pub u64);

impl fmt::Display for PageId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "page {}", self.0)
    }
}

/// Counts superblock switches. A page belongs to the switch that made it live.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation(pub u64);

impl Generation {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A reference to a subtree, with a summary of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    pub page: PageId,
    pub checksum: u64,
    pub generation: Generation,
    /// The earliest deadline below, or `NO_DEADLINE`. Together these are the expiry index.
    pub deadline: u64,
    pub keys: u64,
}

impl Reference {
    pub const BYTES: usize = 32;
    /// Also stands for any deadline past the year 10,000.
    pub const NO_DEADLINE: u64 = MAX_U48;

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64(self.checksum);
        for field in [self.page.0, self.generation.0, self.deadline, self.keys] {
            out.put_u48(field);
        }
    }

    #[inline]
    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            checksum: reader.u64()?,
            page: PageId(reader.u48()?),
            generation: Generation(reader.u48()?),
            deadline: reader.u48()?,
            keys: reader.u48()?,
        })
    }
}

/// A tree, and what is known of its shape.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Root {
    pub top: Option<Reference>,
    /// 0 if the top is a leaf.
    pub level: u8,
    pub leaves: u64,
    pub branches: u64,
    pub extent_pages: u64,
    /// Upper bounds in bytes, for reckoning how well pages can be filled.
    pub largest_cell: u32,
    pub longest_key: u32,
}

impl Root {
    pub const MAX_LEVEL: u8 = 48;

    pub fn keys(&self) -> u64 {
        self.top.map_or(0, |top| top.keys)
    }

    pub fn deadline(&self) -> u64 {
        self.top.map_or(Reference::NO_DEADLINE, |top| top.deadline)
    }

    pub fn pages(&self) -> u64 {
        self.leaves + self.branches + self.extent_pages
    }

    pub(super) fn build<'a>(&self, builder: &mut FlatBufferBuilder<'a>) -> WIPOffset<disk::Root<'a>> {
        let mut fields = disk::RootArgs {
            level: self.level,
            leaves: self.leaves,
            branches: self.branches,
            extent_pages: self.extent_pages,
            largest_cell: self.largest_cell,
            longest_key: self.longest_key,
            ..Default::default()
        };
        if let Some(top) = self.top {
            (fields.page, fields.checksum, fields.generation) = (top.page.0, top.checksum, top.generation.0);
            (fields.deadline, fields.keys) = (top.deadline, top.keys);
        }
        disk::Root::create(builder, &fields)
    }

    pub(super) fn read(table: disk::Root<'_>) -> Option<Self> {
        let counts = [table.page(), table.keys(), table.leaves(), table.branches(), table.extent_pages()];
        let possible = table.level() <= Self::MAX_LEVEL && counts.iter().all(|&count| count <= MAX_U48);
        possible.then(|| Self {
            top: (table.page() != 0).then(|| Reference {
                page: PageId(table.page()),
                checksum: table.checksum(),
                generation: Generation(table.generation()),
                deadline: table.deadline(),
                keys: table.keys(),
            }),
            level: table.level(),
            leaves: table.leaves(),
            branches: table.branches(),
            extent_pages: table.extent_pages(),
            largest_cell: table.largest_cell(),
            longest_key: table.longest_key(),
        })
    }
}
