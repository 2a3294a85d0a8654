//! A layer's deleted ranges, with what views still see of those that later ones have covered.

use std::collections::BTreeMap;

use crate::model::Revision;
use crate::storage::record::{Span, SpanMap};

/// Beyond its bounds: their two allocations, and its share of a map.
const BYTES_PER_RANGE: usize = 140;
/// A map's first node.
const BYTES_PER_MAP: usize = 640;

#[derive(Clone, Default)]
pub struct Deleted {
    latest: SpanMap<Revision>,
    /// Each part is filed under the newest view that was open when it was covered. So a view finds all that it
    /// needs from its own revision on, and no two of the parts there that are old enough for it overlap.
    covered: BTreeMap<Revision, SpanMap<Revision>>,
    bytes: usize,
}

impl Deleted {
    #[inline]
    pub fn latest(&self) -> &SpanMap<Revision> {
        &self.latest
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// `viewed` is the revision of the newest open view.
    pub fn insert(&mut self, span: Span<'_>, revision: Revision, viewed: Option<Revision>) {
        let bytes = |span: Span<'_>| span.start.len() + span.end.len() + BYTES_PER_RANGE;
        if let Some(viewed) = viewed {
            for (old, revision) in self.latest.overlapping(span).filter(|&(_, old)| old <= viewed) {
                rare!(RangeKeptForView);
                let (parts, part) = (self.covered.entry(viewed).or_default(), old.within(span));
                self.bytes += bytes(part) + if parts.is_empty() { BYTES_PER_MAP } else { 0 };
                parts.insert(part, revision);
            }
        }
        self.latest.insert(span, revision);
        // It may split another range in two.
        self.bytes += 2 * bytes(span);
    }

    /// The last revision up to `as_of` that deleted a range around `key`.
    #[inline]
    pub fn at(&self, key: &[u8], as_of: Revision) -> Option<Revision> {
        let (_, latest) = self.latest.at(key)?;
        if latest <= as_of {
            return Some(latest);
        }
        let earlier = self.covered.range(as_of..).filter_map(|(_, parts)| parts.at(key));
        earlier.map(|(_, revision)| revision).find(|&revision| revision <= as_of)
    }

    /// What was deleted of `span` at `as_of`, given that a later range covers all of it.
    pub fn beneath<'a>(
        &'a self,
        span: Span<'a>,
        as_of: Revision,
    ) -> impl Iterator<Item = (Span<'a>, Revision)> {
        let parts = self.covered.range(as_of..).flat_map(move |(_, parts)| parts.overlapping(span));
        parts.filter(move |&(_, revision)| revision <= as_of)
    }
}
