//! Ranges of keys as storage sees them: both bounds are real, and short.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use super::cell::MAX_BOUND_BYTES;
use crate::model::SYSTEM_PREFIX;

/// The keys `k` with `start <= k < end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span<'a> {
    pub start: &'a [u8],
    pub end: &'a [u8],
}

impl<'a> Span<'a> {
    pub const USER: Span<'static> = Span { start: &[], end: &[SYSTEM_PREFIX] };
    pub const SYSTEM: Span<'static> = Span { start: &[SYSTEM_PREFIX], end: &[SYSTEM_PREFIX; 2] };
    pub const ALL: Span<'static> = Span { start: &[], end: Span::SYSTEM.end };

    /// The users' keys within bounds that may be open, or of any length.
    pub fn of_user(start: &'a [u8], end: &'a [u8]) -> Self {
        let shorten = |bound: &'a [u8]| &bound[..bound.len().min(MAX_BOUND_BYTES)];
        let end = if end.is_empty() { Span::USER.end } else { shorten(end) };
        Self { start: shorten(start), end }.within(Span::USER)
    }

    #[inline]
    pub fn is_system(key: &[u8]) -> bool {
        key.first() == Some(&SYSTEM_PREFIX)
    }

    #[inline]
    pub fn contains(self, key: &[u8]) -> bool {
        self.start <= key && key < self.end
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.start >= self.end
    }

    #[inline]
    pub fn within(self, other: Self) -> Self {
        Self { start: self.start.max(other.start), end: self.end.min(other.end) }
    }

    pub fn overlaps(self, other: Self) -> bool {
        !self.within(other).is_empty()
    }
}

/// Spans that do not overlap, each with a value.
#[derive(Clone, Debug, Default)]
pub struct SpanMap<V>(BTreeMap<Vec<u8>, (Vec<u8>, V)>);

impl<V: Copy> SpanMap<V> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes the place of whatever parts of other spans it overlaps.
    pub fn insert(&mut self, span: Span<'_>, value: V) {
        if !span.is_empty() {
            self.remove(span);
            self.0.insert(span.start.to_vec(), (span.end.to_vec(), value));
        }
    }

    pub fn remove(&mut self, span: Span<'_>) {
        let overlapped: Vec<_> = self.overlapping(span).map(|(found, _)| found.start.to_vec()).collect();
        for (start, (end, value)) in
            overlapped.iter().filter_map(|start| self.0.remove_entry(start)).collect::<Vec<_>>()
        {
            if *start < *span.start {
                self.0.insert(start, (span.start.to_vec(), value));
            }
            if *end > *span.end {
                self.0.insert(span.end.to_vec(), (end, value));
            }
        }
    }

    #[inline]
    pub fn at(&self, key: &[u8]) -> Option<(Span<'_>, V)> {
        if self.0.is_empty() {
            return None;
        }
        let last = self.0.range::<[u8], _>((Unbounded, Included(key))).next_back();
        last.map(Self::item).filter(|(span, _)| key < span.end)
    }

    /// In key order, and not cut to `span`.
    pub fn overlapping(&self, span: Span<'_>) -> impl DoubleEndedIterator<Item = (Span<'_>, V)> + use<'_, V> {
        let first = self.at(span.start).map_or(span.start, |(found, _)| found.start);
        let end = if span.is_empty() { first } else { span.end };
        self.0.range::<[u8], _>((Included(first), Excluded(end))).map(Self::item)
    }

    /// The parts of `span` that no span of the map covers, in key order.
    pub fn uncovered<'a>(&'a self, span: Span<'a>) -> Vec<Span<'a>> {
        let mut parts = Vec::new();
        let mut start = span.start;
        for (covered, _) in self.overlapping(span) {
            parts.push(Span { start, end: covered.start });
            start = covered.end;
        }
        parts.push(Span { start, end: span.end });
        parts.retain(|part| !part.is_empty());
        parts
    }

    fn item<'a>((start, (end, value)): (&'a Vec<u8>, &'a (Vec<u8>, V))) -> (Span<'a>, V) {
        (Span { start, end }, *value)
    }
}
