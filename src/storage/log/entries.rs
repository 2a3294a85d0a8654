//! Where the ring of a cluster's member holds each entry of the replicated log, and its term.

use std::collections::VecDeque;

use super::{Group, Ring};
use crate::format::{Applied, Superblock};
use crate::model::Result;

/// How far before the log's tail an opening store looks for entries that a lagging member may still want.
const PAGES_RECALLED: u64 = 4096;

/// Of two logs, the one whose last entry is greater is the more complete.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryId {
    pub term: u64,
    pub index: u64,
}

pub struct Entries {
    /// The entry before the first.
    start: EntryId,
    /// The position and the term of each.
    places: VecDeque<(u64, u64)>,
}

impl Entries {
    /// Those up to the tail of a log that ends at position `end`.
    pub fn recall(ring: &Ring<'_>, superblock: &Superblock, applied: &Applied, end: u64) -> Result<Self> {
        let (tail, last) = (superblock.tail, EntryId { term: applied.term, index: applied.index });
        let least = tail.position.saturating_sub(PAGES_RECALLED).max(end.saturating_sub(ring.len()));
        let earlier = least.max(superblock.history_position)..tail.position;
        let first = ring.find_header(earlier, |position, header| header.start.position == position)?;
        let (mut mark, mut found) = (first.map_or(tail, |header| header.start), None::<Self>);
        while mark.position < tail.position
            && let Some(group) = ring.group_at(mark.position)?
            && group.header.start.checksum == mark.checksum
        {
            if !found.as_mut().is_some_and(|found| found.push(&group)) {
                found =
                    group.stamp.as_ref().map(|it| Self::after(EntryId { term: it.term, index: it.index }));
            }
            mark = group.end();
        }
        let is_whole = |found: &Self| found.last() == last && mark.checksum == tail.checksum;
        Ok(found.filter(is_whole).unwrap_or(Self::after(last)))
    }

    fn after(start: EntryId) -> Self {
        Self { start, places: VecDeque::new() }
    }

    pub fn start(&self) -> EntryId {
        self.start
    }

    pub fn last(&self) -> EntryId {
        let index = self.start.index + self.places.len() as u64;
        EntryId { term: self.places.back().map_or(self.start.term, |(_, term)| *term), index }
    }

    pub fn term(&self, index: u64) -> Option<u64> {
        if index == self.start.index {
            Some(self.start.term)
        } else {
            self.place(index).map(|(_, term)| term)
        }
    }

    pub fn position(&self, index: u64) -> Option<u64> {
        self.place(index).map(|(position, _)| position)
    }

    /// False unless `group` is the next entry.
    pub fn push(&mut self, group: &Group) -> bool {
        let next = group.stamp.as_ref().filter(|stamp| stamp.index == self.last().index + 1);
        next.map(|stamp| self.places.push_back((group.header.start.position, stamp.term))).is_some()
    }

    /// Forgets the entries that begin before `position`.
    pub fn forget_before(&mut self, position: u64) {
        while let Some(&(_, term)) = self.places.front().filter(|(start, _)| *start < position) {
            self.start = EntryId { term, index: self.start.index + 1 };
            self.places.pop_front();
        }
    }

    fn place(&self, index: u64) -> Option<(u64, u64)> {
        self.places.get(index.checked_sub(self.start.index + 1)? as usize).copied()
    }
}
