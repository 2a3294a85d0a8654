//! What an inspection finds: each fault in words for the operator, and what mending it would cost.

use std::fmt;

use crate::format::{PageId, Reference, RegionKind, Regions, Superblock};
use crate::model::{Error, Fault, Quoted};
use crate::storage::Span;

/// A key is not cut short where it tells the operator what is damaged or lost.
pub fn in_full(key: &[u8]) -> String {
    format!("{:.*}", key.len(), Quoted(key))
}

/// Whose tree a page is in.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Owner {
    Live,
    Backlog,
    Snapshot(String),
    Metadata,
    SnapshotTable,
}

impl Owner {
    pub fn span(&self) -> Span<'static> {
        if *self == Self::Metadata { Span::SYSTEM } else { Span::USER }
    }

    pub fn region(&self) -> RegionKind {
        match self {
            Self::Live | Self::Backlog | Self::Snapshot(_) => RegionKind::Data,
            Self::Metadata => RegionKind::Metadata,
            Self::SnapshotTable => RegionKind::Snapshots,
        }
    }

    /// The keys of `span` in this tree, in words.
    pub fn keys(&self, span: Span<'_>) -> String {
        let bounds = match (span.start > self.span().start, span.end < self.span().end) {
            (true, true) => format!(" from {} and below {}", in_full(span.start), in_full(span.end)),
            (true, false) => format!(" from {} on", in_full(span.start)),
            (false, true) => format!(" below {}", in_full(span.end)),
            (false, false) => String::new(),
        };
        format!("{}{self}{bounds}", if bounds.is_empty() { "all " } else { "" })
    }

    /// One key of this tree, in words.
    pub fn key(&self, key: &[u8]) -> String {
        let key = in_full(key);
        match self {
            Self::Live | Self::Backlog => format!("the key {key}"),
            Self::Snapshot(name) => format!("the key {key} of the snapshot {}", Quoted(name.as_bytes())),
            Self::Metadata => format!("the store's own record {key}"),
            Self::SnapshotTable => format!("the snapshot {key}"),
        }
    }
}

/// What the tree holds, in the plural.
impl fmt::Display for Owner {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Live => out.write_str("keys"),
            Self::Backlog => out.write_str("recent changes to keys"),
            Self::Snapshot(name) => write!(out, "keys of the snapshot {}", Quoted(name.as_bytes())),
            Self::Metadata => out.write_str("retry tokens and other metadata"),
            Self::SnapshotTable => out.write_str("snapshots"),
        }
    }
}

/// A subtree whose top page cannot be used.
#[derive(Clone, Debug)]
pub struct Hole {
    pub owner: Owner,
    pub reference: Reference,
    pub level: u8,
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

impl Hole {
    pub fn span(&self) -> Span<'_> {
        Span { start: &self.start, end: &self.end }
    }
}

#[derive(Clone, Debug)]
pub enum Harm {
    /// A fixed page or the log, which are dealt with apart from the trees.
    Outside,
    /// A page or a count that can be made anew from what is sound.
    Summary,
    Bitmap,
    Manifest,
    Subtree(Hole),
    Record {
        owner: Owner,
        leaf: PageId,
        index: usize,
        is_manifest: bool,
    },
    Unmerged,
}

impl Harm {
    pub fn hole(&self) -> Option<&Hole> {
        if let Self::Subtree(hole) = self { Some(hole) } else { None }
    }
}

pub struct Findings {
    pub listed: Vec<(Fault, Harm)>,
    pub unlisted: u64,
    pub notes: Vec<String>,
    most_listed: usize,
    regions: Regions,
}

impl Findings {
    pub fn new(superblock: &Superblock, most_listed: usize) -> Self {
        Self {
            listed: Vec::new(),
            unlisted: 0,
            notes: Vec::new(),
            most_listed,
            regions: superblock.regions(),
        }
    }

    pub fn count(&self) -> u64 {
        self.listed.len() as u64 + self.unlisted
    }

    /// `home` is the region to name if the error names no page of the file.
    pub fn add(&mut self, home: RegionKind, error: &Error, keys: Option<String>, harm: Harm) {
        if self.listed.len() == self.most_listed {
            self.unlisted += 1;
            return;
        }
        let page = error.page();
        let region = page.and_then(|page| self.regions.kind_at(page)).unwrap_or(home).name().to_owned();
        self.listed.push((Fault { region, page, keys, problem: error.to_string() }, harm));
    }

    /// A fault outside the trees.
    pub fn add_in(&mut self, home: RegionKind, error: &Error) {
        self.add(home, error, None, Harm::Outside);
    }
}
