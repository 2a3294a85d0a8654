//! Laying changes over a scan. It serves for pending changes over the tree, and for a transaction's own over both.

use crate::model::Result;
use crate::storage::record::{Entry, Span, SpanMap};
use crate::storage::tree::Tree;

/// Something that holds keys in order.
pub trait Scannable {
    /// Visits the entries in `span` until `visit` returns false. Returns whether it got to the end.
    fn scan_entries(
        &mut self,
        span: Span<'_>,
        reverse: bool,
        visit: &mut impl FnMut(&Self, Entry<'_>) -> Result<bool>,
    ) -> Result<bool>;
}

impl Scannable for Tree<'_> {
    #[inline]
    fn scan_entries(
        &mut self,
        span: Span<'_>,
        reverse: bool,
        visit: &mut impl FnMut(&Self, Entry<'_>) -> Result<bool>,
    ) -> Result<bool> {
        self.scan(span, reverse, &mut |cell| visit(self, cell.entry()))
    }
}

/// Scans `below` as if the `deleted` ranges and then the `changes` were applied to it. The changes are in the
/// order of the scan, one to a key, and deletions among them are visited too.
#[inline]
pub fn scan_with_changes<B: Scannable>(
    below: &mut B,
    (mut changes, deleted): (&[Entry<'_>], &SpanMap<impl Copy>),
    span: Span<'_>,
    reverse: bool,
    mut visit: impl FnMut(&B, Entry<'_>) -> Result<bool>,
) -> Result<bool> {
    let mut parts = deleted.uncovered(span);
    if reverse {
        parts.reverse();
    }
    for part in parts {
        let mut merge = |below: &B, stored: Entry<'_>| {
            while let Some((change, rest)) = changes.split_first() {
                let order = if reverse { stored.key.cmp(change.key) } else { change.key.cmp(stored.key) };
                if order.is_gt() {
                    break;
                }
                changes = rest;
                let go_on = visit(below, *change)?;
                if !go_on || order.is_eq() {
                    return Ok(go_on);
                }
            }
            visit(below, stored)
        };
        if !below.scan_entries(part, reverse, &mut merge)? {
            return Ok(false);
        }
    }
    changes.iter().try_fold(true, |go_on, change| Ok(go_on && visit(below, *change)?))
}
