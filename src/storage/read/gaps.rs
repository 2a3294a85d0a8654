//! Stretches that scans found to hold only deleted and expired keys, such as the head of a queue, so that the
//! next scan need not step over them one by one.

use crate::model::successor;
use crate::storage::record::{Span, SpanMap};
use crate::storage::writer::Ticket;

const MAX_GAPS: usize = 1024;

#[derive(Default)]
pub struct Gaps {
    spans: SpanMap<()>,
    /// What the scans observed, which whoever skips a gap observes too.
    observed: Ticket,
}

impl Gaps {
    pub fn insert(&mut self, gap: Span<'_>, observed: Ticket) {
        if self.spans.len() >= MAX_GAPS {
            *self = Self::default();
        }
        self.spans.insert(gap, ());
        self.observed = self.observed.max(observed);
    }

    #[inline]
    pub fn fill(&mut self, key: &[u8]) {
        if self.spans.at(key).is_some() {
            self.spans.remove(Span { start: key, end: &successor(key) });
        }
    }

    /// What is left of `span` after the gap, if any, that it begins in, and what skipping it observes.
    pub fn skip<'a>(&'a self, span: Span<'a>, reverse: bool, now_ms: u64) -> Option<(Span<'a>, Ticket)> {
        let mut overlapping = self.spans.overlapping(span).map(|(gap, ())| gap);
        let rest = if reverse {
            overlapping
                .next_back()
                .filter(|gap| gap.end >= span.end)
                .map(|gap| Span { end: gap.start, ..span })
        } else {
            overlapping
                .next()
                .filter(|gap| gap.start <= span.start)
                .map(|gap| Span { start: gap.end, ..span })
        };
        rest.filter(|_| self.observed.time_ms <= now_ms).map(|rest| (rest, self.observed))
    }
}
