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

    /// As it was when the view `newest` opened, which is all that it and the earlier ones need.
    pub fn seen_by(&self, newest: Revision) -> Self {
        let mut seen = Vec::new();
        for (range, revision) in self.latest.overlapping(Span::ALL) {
            if revision <= newest {
                seen.push((range, revision));
            } else {
                seen.extend(
                    self.beneath(range, newest).map(|(part, revision)| (part.within(range), revision)),
                );
            }
        }
        seen.sort_by_key(|(range, _)| range.start);
        let covered: BTreeMap<_, _> =
            self.covered.range(..newest).map(|(&view, parts)| (view, parts.clone())).collect();
        let mut latest = SpanMap::default();
        // Later ranges have cut these into parts, which would take memory that the view was not charged for.
        for parts in seen.chunk_by(|(left, own), (right, other)| left.end == right.start && own == other) {
            let ((first, revision), (last, _)) = (parts[0], parts[parts.len() - 1]);
            latest.insert(Span { start: first.start, end: last.end }, revision);
        }
        let ranges = covered.values().chain([&latest]).flat_map(|map| map.overlapping(Span::ALL));
        let bytes = ranges.map(|(range, _)| bytes(range)).sum::<usize>() + covered.len() * BYTES_PER_MAP;
        Self { latest, covered, bytes }
    }
}

fn bytes(range: Span<'_>) -> usize {
    range.start.len() + range.end.len() + BYTES_PER_RANGE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_kept_for_views_answers_them_alike_and_is_no_larger_than_when_the_newest_opened() {
        for seed in 0..500 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut deleted, mut views, mut charged) = (Deleted::default(), Vec::new(), 0);
            for revision in (1..60).map(Revision) {
                let start = rng.u8(..40);
                let end = start + rng.u8(1..if revision.0 < 20 { 20 } else { 3 });
                deleted.insert(Span { start: &[start], end: &[end] }, revision, views.last().copied());
                if revision.0 == 1 || revision.0 < 30 && rng.u8(..8) == 0 {
                    views.push(revision);
                    charged = deleted.bytes();
                }
            }
            let kept = deleted.seen_by(views[views.len() - 1]);
            assert!(kept.bytes() <= charged, "seed {seed}");
            for (&view, key) in views.iter().flat_map(|view| (0..60).map(move |key| (view, [key]))) {
                assert_eq!(kept.at(&key, view), deleted.at(&key, view), "seed {seed}");
            }
        }
    }
}
