//! Reading ranges: the tree, with the backlog and the pending changes laid over it a window at a time. The
//! caller holds a lock on the range, so its contents stay the same though checkpoints move them about.

use std::sync::Arc;

use super::cell::{Cell, Entry};
use super::pending::Window;
use super::span::{Span, SpanMap};
use super::tree::Tree;
use super::version::Version;
use super::{Reader, Ticket};
use crate::format::Root;
use crate::model::{Result, successor};

/// Windows start small, since many scans want one record, and double.
const FIRST_WINDOW: usize = 16;
const LARGEST_WINDOW: usize = 1024;
const DEAD_KEYS_WORTH_A_GAP: usize = 8;
const MAX_GAPS: usize = 1024;

/// Stretches that scans found to hold only deleted and expired keys, such as the head of a queue, so
/// that the next scan need not step over them one by one.
#[derive(Default)]
pub struct Gaps {
    spans: SpanMap<()>,
    /// What the scans observed, which whoever skips a gap observes too.
    observed: Ticket,
}

impl Gaps {
    #[inline]
    pub fn fill(&mut self, key: &[u8]) {
        if self.spans.at(key).is_some() {
            self.spans.remove(Span { start: key, end: &successor(key) });
        }
    }

    /// What is left of `span` after the gap, if any, that it begins in.
    fn skip<'a>(&'a self, span: Span<'a>, reverse: bool) -> Option<Span<'a>> {
        let mut overlapping = self.spans.overlapping(span).map(|(gap, ())| gap);
        if reverse {
            overlapping
                .next_back()
                .filter(|gap| gap.end >= span.end)
                .map(|gap| Span { end: gap.start, ..span })
        } else {
            overlapping
                .next()
                .filter(|gap| gap.start <= span.start)
                .map(|gap| Span { start: gap.end, ..span })
        }
    }
}

/// Changes in the order of a scan, one to a key, that are laid over what it finds below them. The methods
/// return whether to go on, as `offer` does.
pub struct Above<'c> {
    pub changes: &'c [Entry<'c>],
    pub reverse: bool,
}

impl Above<'_> {
    /// Offers the changes that come before `below`, and then that or the change which replaces it.
    pub fn offer_up_to(
        &mut self,
        below: Entry<'_>,
        offer: &mut impl FnMut(Entry<'_>) -> Result<bool>,
    ) -> Result<bool> {
        while let Some((change, rest)) = self.changes.split_first() {
            let order = if self.reverse { below.key.cmp(change.key) } else { change.key.cmp(below.key) };
            if order.is_gt() {
                break;
            }
            self.changes = rest;
            let go_on = offer(*change)?;
            if !go_on || order.is_eq() {
                return Ok(go_on);
            }
        }
        offer(below)
    }

    pub fn offer_rest(self, offer: &mut impl FnMut(Entry<'_>) -> Result<bool>) -> Result<bool> {
        self.changes.iter().try_fold(true, |go_on, change| Ok(go_on && offer(*change)?))
    }
}

/// One scan's passage over dead keys, up to its first live one.
#[derive(Default)]
struct Approach {
    dead: usize,
    /// The first live key, kept only if the way there was long.
    first_live: Option<Vec<u8>>,
    arrived: bool,
}

impl Reader<'_> {
    /// Visits the live records of users' keys in `span` until `visit` returns false.
    pub fn scan(
        &mut self,
        span: Span<'_>,
        reverse: bool,
        mut visit: impl FnMut(&Self, Entry<'_>) -> Result<bool>,
    ) -> Result<()> {
        self.storage.pager.device.check_readable()?;
        let mut approach = Approach::default();
        let (mut start, mut end) = (span.start.to_vec(), span.end.to_vec());
        let mut most = FIRST_WINDOW;
        while start < end {
            let (mut window, root, _version) =
                self.window(Span { start: &start, end: &end }, reverse, most)?;
            if !self.scan_window(&mut window, &root, reverse, &mut approach, &mut visit)? {
                break;
            }
            let covered = window.span();
            if reverse {
                covered.start.clone_into(&mut end)
            } else {
                covered.end.clone_into(&mut start)
            }
            most = LARGEST_WINDOW.min(2 * most);
        }
        if approach.dead >= DEAD_KEYS_WORTH_A_GAP && self.view.is_none() {
            self.note_gap(span, reverse, approach.first_live.as_deref());
        }
        Ok(())
    }

    /// The next window of `rest`, the tree below it, and what keeps that tree in place.
    fn window(
        &mut self,
        rest: Span<'_>,
        reverse: bool,
        most: usize,
    ) -> Result<(Window, Root, Option<Arc<Version>>)> {
        let (mut window, layers, root, version) = match self.view {
            Some(view) => {
                (Window::new(rest, reverse, most), Vec::from_iter(view.unmerged.clone()), view.data, None)
            }
            // The lock is given up between rounds of sorting, to let commits in.
            None => loop {
                let state = self.storage.state();
                let gaps = &state.gaps;
                let skipped = gaps.skip(rest, reverse).filter(|_| gaps.observed.time_ms <= self.now_ms);
                if skipped.is_some() {
                    rare!(GapSkipped);
                    self.ticket = self.ticket.max(gaps.observed);
                }
                let mut window = Window::new(skipped.unwrap_or(rest), reverse, most);
                if window.add(&state.active) {
                    self.as_of = Some(state.last_revision);
                    let layers = state.lower_layers().cloned().collect();
                    break (window, layers, state.version.superblock.data, Some(state.version.clone()));
                }
            },
        };
        for layer in layers {
            while !window.add(&layer) {}
        }
        if let Some(version) = version.as_ref().filter(|version| version.has_backlog()) {
            window.add_backlog(Tree { pager: &self.storage.pager, root: &version.superblock.backlog })?;
        }
        Ok((window, root, version))
    }

    /// Returns whether to go on.
    fn scan_window(
        &mut self,
        window: &mut Window,
        root: &Root,
        reverse: bool,
        approach: &mut Approach,
        visit: &mut impl FnMut(&Self, Entry<'_>) -> Result<bool>,
    ) -> Result<bool> {
        let taken = window.len();
        let (span, deleted, changes) = window.resolve();
        let passed_over = taken - changes.len();
        let mut parts = deleted.uncovered(span);
        if reverse {
            parts.reverse();
        }
        deleted.overlapping(span).for_each(|(_, revision)| self.observe(revision));
        // Cheaper than tracking how far it reads, and at worst the reply waits for one more sync.
        let newest = changes.iter().map(|change| change.revision).max().unwrap_or_default();
        // Some come from the disk, and no reply may wait for a revision that was never issued.
        self.observe(newest.min(self.as_of.unwrap_or_default()));
        if !approach.arrived {
            approach.dead += passed_over;
        }

        let tree = Tree { pager: &self.storage.pager, root };
        let mut above = Above { changes: &changes, reverse };
        for part in parts {
            let mut lay_over = |cell: Cell<'_>| match above.changes {
                [] => self.offer(cell.entry(), approach, visit),
                _ => above.offer_up_to(cell.entry(), &mut |entry| self.offer(entry, approach, visit)),
            };
            if !tree.scan(part, reverse, &mut lay_over)? {
                return Ok(false);
            }
        }
        above.offer_rest(&mut |entry| self.offer(entry, approach, visit))
    }

    /// Returns whether to go on.
    #[inline(always)]
    fn offer(
        &mut self,
        entry: Entry<'_>,
        approach: &mut Approach,
        visit: &mut impl FnMut(&Self, Entry<'_>) -> Result<bool>,
    ) -> Result<bool> {
        if entry.kind.is_deletion() || self.has_expired(&entry) {
            approach.dead += usize::from(!approach.arrived);
            return Ok(true);
        }
        if !std::mem::replace(&mut approach.arrived, true) && approach.dead >= DEAD_KEYS_WORTH_A_GAP {
            approach.first_live = Some(entry.key.to_vec());
        }
        visit(self, Entry { revision: entry.revision.max(self.floor), ..entry })
    }

    fn note_gap(&self, span: Span<'_>, reverse: bool, first_live: Option<&[u8]>) {
        let after = first_live.map(successor);
        let gap = match (first_live, &after) {
            (Some(_), Some(start)) if reverse => Span { start, ..span },
            (Some(end), _) => Span { end, ..span },
            _ => span,
        };
        let mut state = self.storage.state_mut();
        if state.version.superblock.revision_floor == self.floor {
            if state.gaps.spans.len() >= MAX_GAPS {
                state.gaps = Gaps::default();
            }
            state.gaps.spans.insert(gap, ());
            state.gaps.observed = state.gaps.observed.max(self.ticket);
        }
    }
}
