//! Looking keys up in a tree, and walking its ranges.

use smallvec::SmallVec;

use crate::format::{Generation, Reference, Root};
use crate::model::{ErrorKind, Result};
use crate::storage::pages::{Fetch, Haste, Node, Pager};
use crate::storage::record::{Cell, OwnedCell, Span};

/// Whoever holds this must keep the root's pages from being reused.
#[derive(Clone, Copy)]
pub struct Tree<'a> {
    pub pager: &'a Pager,
    pub root: &'a Root,
}

/// Returns whether to go on.
type Visitor<'v> = dyn FnMut(Cell<'_>) -> Result<bool> + 'v;

impl Tree<'_> {
    #[inline]
    pub fn get(&self, key: &[u8], fetch: Fetch) -> Result<Option<OwnedCell>> {
        let Some(leaf) = self.descend(key, 0)? else { return Ok(None) };
        self.pager.with_node(&leaf, 0, fetch, |leaf| leaf.find(key).map(|index| leaf.cell(index).into()))
    }

    /// Looks the keys up side by side, so that their waits for memory or for the disk overlap. Each comes with a
    /// number, which `found` is given with its cell.
    #[inline]
    pub fn get_many<'k>(
        &self,
        keys: impl Iterator<Item = (usize, &'k [u8])>,
        mut found: impl FnMut(usize, Cell<'_>),
    ) -> Result<()> {
        let mut leaves = SmallVec::<[_; 64]>::new();
        for (number, key) in keys {
            let Some(leaf) = self.descend(key, 0)? else { return Ok(()) };
            leaves.push((number, key, leaf, self.pager.prefetch_node(&leaf)));
        }
        for (_, key, leaf, _) in leaves.iter().filter(|(.., is_cached)| *is_cached && leaves.len() > 1) {
            self.pager.prefetch_cell(leaf, key);
        }
        for (number, key, leaf, _) in &leaves {
            let look = |leaf: Node<&[u8]>| leaf.find(key).map(|index| found(*number, leaf.cell(index)));
            self.pager.with_node(leaf, 0, Fetch::Keep, look)?;
        }
        Ok(())
    }

    /// For keys asked about in order. `leaf` keeps the last leaf read, in which the next may lie too.
    pub fn contains(&self, key: &[u8], leaf: &mut Option<(Reference, Node)>) -> Result<bool> {
        let Some(wanted) = self.descend(key, 0)? else { return Ok(false) };
        if leaf.as_ref().is_none_or(|(held, _)| *held != wanted) {
            *leaf = Some((wanted, self.pager.node(&wanted, 0, Fetch::InPassing)?));
        }
        Ok(leaf.as_ref().is_some_and(|(_, node)| node.find(key).is_some()))
    }

    /// The page at `level` under which `key` belongs.
    #[inline]
    pub fn descend(&self, key: &[u8], level: u8) -> Result<Option<Reference>> {
        let Some(mut reference) = self.root.top.filter(|_| level <= self.root.level) else { return Ok(None) };
        for above in (level + 1..=self.root.level).rev() {
            reference = self
                .pager
                .with_node(&reference, above, Fetch::Keep, |branch| branch.child(branch.route(key)))?;
        }
        Ok(Some(reference))
    }

    /// Visits the cells in `span`. Returns whether it got to the end.
    pub fn scan(
        &self,
        span: Span<'_>,
        reverse: bool,
        visit: &mut impl FnMut(Cell<'_>) -> Result<bool>,
    ) -> Result<bool> {
        match &self.root.top {
            // The first leaf is worth keeping: the head of a queue is read again and again.
            Some(top) if !span.is_empty() => {
                self.scan_below(top, self.root.level, span, reverse, &mut Fetch::Keep, visit)
            }
            _ => Ok(true),
        }
    }

    fn scan_below(
        &self,
        reference: &Reference,
        level: u8,
        span: Span<'_>,
        reverse: bool,
        leaf_fetch: &mut Fetch,
        visit: &mut impl FnMut(Cell<'_>) -> Result<bool>,
    ) -> Result<bool> {
        let fetch = if level > 0 { Fetch::Keep } else { std::mem::replace(leaf_fetch, Fetch::InPassing) };
        Haste::spend(1)?;
        let node = self.pager.node(reference, level, fetch)?;
        let mut indices = indices_in(&node, span);
        while let Some(index) = if reverse { indices.next_back() } else { indices.next() } {
            let go_on = match level {
                0 => visit(node.cell(index))?,
                _ => self.scan_below(&node.child(index), level - 1, span, reverse, leaf_fetch, visit)?,
            };
            if !go_on {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Visits the cells from `start` on whose deadline has come, passing over every subtree that has
    /// none, is `pinned` or is damaged. Returns whether it got to the end.
    pub fn scan_due(
        &self,
        start: &[u8],
        now_ms: u64,
        pinned: Option<Generation>,
        visit: &mut Visitor<'_>,
    ) -> Result<bool> {
        let span = Span { start, end: Span::ALL.end };
        self.root
            .top
            .map_or(Ok(true), |top| self.due_below(&top, self.root.level, span, now_ms, pinned, visit))
    }

    fn due_below(
        &self,
        reference: &Reference,
        level: u8,
        span: Span<'_>,
        now_ms: u64,
        pinned: Option<Generation>,
        visit: &mut Visitor<'_>,
    ) -> Result<bool> {
        if reference.deadline > now_ms || Some(reference.generation) <= pinned {
            return Ok(true);
        }
        let node = match self.pager.node(reference, level, Fetch::InPassing) {
            Err(error) if error.kind() == ErrorKind::Corrupt => return Ok(true),
            node => node?,
        };
        for index in indices_in(&node, span) {
            let go_on = match level {
                0 => !node.cell(index).entry().is_expired(now_ms) || visit(node.cell(index))?,
                _ => self.due_below(&node.child(index), level - 1, span, now_ms, pinned, visit)?,
            };
            if !go_on {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Where in key order the keys of `span` stand, in a tree of users' keys.
    pub fn ranks(&self, span: Span<'_>) -> Result<std::ops::Range<u64>> {
        let start = if span.start.is_empty() { 0 } else { self.rank(span.start)? };
        Ok(start..if span.end >= Span::USER.end { self.root.keys() } else { self.rank(span.end)? })
    }

    /// The cell that has `rank` keys before it.
    pub fn at_rank(&self, mut rank: u64) -> Result<Option<OwnedCell>> {
        let Some(mut reference) = self.root.top else { return Ok(None) };
        for level in (1..=self.root.level).rev() {
            let branch = self.pager.node(&reference, level, Fetch::Keep)?;
            for index in 0..branch.count() {
                reference = branch.child(index);
                let Some(beyond) = rank.checked_sub(reference.keys) else { break };
                rank = beyond;
            }
        }
        let leaf = self.pager.node(&reference, 0, Fetch::InPassing)?;
        Ok(leaf.cells().nth(rank as usize).map(OwnedCell::from))
    }

    /// How many keys are less than `bound`.
    fn rank(&self, bound: &[u8]) -> Result<u64> {
        let Some(mut reference) = self.root.top else { return Ok(0) };
        let mut before = 0_u64;
        for level in (1..=self.root.level).rev() {
            let branch = self.pager.node(&reference, level, Fetch::Keep)?;
            let index = branch.route(bound);
            before = before.saturating_add((0..index).map(|left| branch.child(left).keys).sum());
            reference = branch.child(index);
        }
        let (Ok(index) | Err(index)) = self.pager.node(&reference, 0, Fetch::InPassing)?.search(bound);
        Ok(before.saturating_add(index as u64))
    }
}

/// The cells of a leaf that lie in `span`, or the children of a branch that may reach into it.
fn indices_in(node: &Node, span: Span<'_>) -> std::ops::Range<usize> {
    let (Ok(end) | Err(end)) = node.search(span.end);
    if node.level() > 0 {
        return node.route(span.start)..end;
    }
    let (Ok(start) | Err(start)) = node.search(span.start);
    start..end
}
