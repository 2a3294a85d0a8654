//! Merges sorted changes into a tree. Subtrees without changes are kept as they are, and the rest are
//! taken apart and built anew. A change applies only to an older record, so merging it twice is harmless.

use super::builder::{Builder, PACKED_RUN_LEAVES, Pages};
use super::sharing::{Sharing, release_node, unless_damaged};
use crate::format::{Generation, Reference, Root};
use crate::model::Result;
use crate::storage::pages::{Fetch, Node, ReadAhead};
use crate::storage::record::{Cell, ChangeList, Changes, Entry, Kind, Span};

/// What kind of tree is merged into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Records,
    /// It keeps deletions, which hide the records of the data tree.
    Backlog,
    /// The backlog, whose cells have moved to the data tree and taken their extents along.
    SettledBacklog,
}

/// How freely cells move between pages. That decides how much a tree can grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Neighbours that change are refilled together. It writes the least in the long run.
    Loose,
    /// As `Loose`, and a run of leaves that overflows takes in the next ones, so that they share one new page.
    Packed,
    /// A node keeps its borders, unless it overflows or fits in one page with its neighbour. No separator
    /// gets longer, so only a leaf that overflows can add a page.
    Local,
}

impl Style {
    pub fn unpacked(self) -> Self {
        if self == Self::Packed { Self::Loose } else { self }
    }
}

/// How far a merge has got, so that another can take over.
#[derive(Clone, Default)]
pub struct Progress {
    /// The first change to a single key that is still to do.
    pub next: usize,
    /// Nothing below this is still to do.
    from: Vec<u8>,
    /// Changes that belong in damaged pages.
    pub unmerged: ChangeList,
    /// Leaves that were added for want of room in another, leaves that went, and pinned nodes that were taken apart
    /// and did not go.
    pub splits: u64,
    pub emptied: u64,
    pub pinned_copies: u64,
}

pub struct Merge<'a, P, C> {
    builder: Builder<'a, P>,
    sharing: &'a Sharing<'a>,
    target: Target,
    changes: &'a C,
    progress: &'a mut Progress,
    /// Pages up to this generation may not be freed by replacing them, so they are not merged with.
    pinned: Option<Generation>,
    ahead: ReadAhead,
    /// The leaves now being visited are rewritten whether or not they change.
    repacking: bool,
    style: Style,
    merged_a_leaf: bool,
    stopped: bool,
}

impl<'a, P: Pages, C: Changes> Merge<'a, P, C> {
    pub fn new(
        pages: &'a mut P,
        sharing: &'a Sharing<'a>,
        pinned: Option<Generation>,
        changes: &'a C,
        progress: &'a mut Progress,
    ) -> Self {
        let (builder, pinned) = (Builder::new(pages, Root::default()), pinned.max(sharing.newest()));
        Self {
            builder,
            sharing,
            target: Target::Records,
            changes,
            progress,
            pinned,
            ahead: ReadAhead::default(),
            repacking: false,
            style: Style::Loose,
            merged_a_leaf: false,
            stopped: false,
        }
    }

    pub fn aimed_at(self, target: Target) -> Self {
        Self { target, ..self }
    }

    pub fn in_style(self, style: Style) -> Self {
        let is_ignored = style == Style::Local && planted!(SeparatorsLengthened);
        Self { style: if is_ignored { Style::Loose } else { style }, ..self }
    }

    /// Merges the changes within `keys` into `root`, until the pages are spent. Returns whether all are in.
    pub fn run(mut self, root: &mut Root, keys: Span<'_>) -> Result<bool> {
        if !self.has_changes(keys) {
            return Ok(true);
        }
        self.builder.root = *root;
        match &root.top {
            Some(top) => self.subtree(top, root.level, keys.start, keys)?,
            None => {
                self.insert_below(keys.end)?;
                self.builder.end_node(0, true)?;
            }
        }
        let (splits, was_empty) = (self.builder.splits, root.top.is_none());
        self.progress.emptied += if was_empty { 0 } else { self.builder.emptied };
        *root = self.builder.finish()?;
        self.progress.splits += splits + u64::from(was_empty && root.top.is_some());
        if !self.stopped {
            keys.end.clone_into(&mut self.progress.from);
        }
        Ok(!self.stopped)
    }

    fn has_changes(&self, keys: Span<'_>) -> bool {
        let deleted = self.changes.deleted();
        let remaining = || Span { start: keys.start.max(&self.progress.from), end: keys.end };
        !self.stopped
            && (self.next_below(keys.end).is_some()
                || !deleted.is_empty() && deleted.overlapping(remaining()).next().is_some())
    }

    /// `keys` are those that belong under `reference`.
    fn subtree(&mut self, reference: &Reference, level: u8, separator: &[u8], keys: Span<'_>) -> Result<()> {
        let (mut changed, is_pinned) = (self.has_changes(keys), Some(reference.generation) <= self.pinned);
        // After a crash, the deletes that have emptied a leaf fall into its neighbour. No dry run counted a copy of that.
        if changed
            && is_pinned
            && self.style == Style::Local
            && self.target == Target::Records
            && let Some(next) = self.pass_over(reference, level, keys, self.progress.next)?
        {
            rare!(PinnedNodeSpared);
            (self.progress.next, changed) = (next, false);
        }
        // A run that has gained a page must reach this length before a step may end it.
        let least_run = if self.style == Style::Packed { PACKED_RUN_LEAVES } else { 2 };
        let goes_on = self.style != Style::Local && self.builder.has_grown_within(least_run);
        if changed && self.merged_a_leaf && self.builder.pages.is_spent() && !goes_on {
            keys.start.clone_into(&mut self.progress.from);
            (self.stopped, changed) = (true, false);
        }
        if !changed && !self.rewrites_unchanged(level, separator, is_pinned, goes_on)? {
            return self.builder.push_subtree(separator, reference, level);
        }
        let Some((node, was_cached)) =
            unless_damaged(self.sharing.pager.node_to_replace(reference, level, &mut self.ahead))?
        else {
            if changed {
                self.set_aside(keys);
            }
            return self.builder.push_subtree(separator, reference, level);
        };
        if !self.sharing.shares_node(reference, level, node.key(0))? {
            release_node(reference, &mut |pages, key| self.builder.pages.free(pages, key));
        }
        rare!(PagesMerged if !changed);
        rare!(DeepTree if level >= 3);
        let pushed = self.builder.pushed;
        let appended = if level == 0 {
            self.builder.root.leaves = self.builder.root.leaves.saturating_sub(1);
            self.builder.leaves_wanted = was_cached;
            self.builder.begin_leaf(separator);
            match changed {
                true => self.leaf(&node, keys)?,
                false => node.cells().try_for_each(|cell| self.builder.push_cell(cell)).map(|()| false)?,
            }
        } else {
            self.branch(&node, level, keys, changed).map(|()| false)?
        };
        self.progress.pinned_copies += u64::from(is_pinned && self.builder.pushed > pushed);
        if self.style == Style::Local { self.builder.end_node(level, appended) } else { Ok(()) }
    }

    fn branch(&mut self, node: &Node, level: u8, keys: Span<'_>, changed: bool) -> Result<()> {
        self.builder.root.branches = self.builder.root.branches.saturating_sub(1);
        // Where most leaves change anyway, rewriting the rest too keeps them all full and in a row on
        // the disk, and the next checkpoint can read them in one go.
        self.repacking = level == 1
            && self.style != Style::Local
            && changed
            && self.builder.pages.leaves_per_change_to_repack() * self.count_changes_below(keys.end)
                >= node.count().max(16);
        for index in 0..node.count() {
            self.subtree(&node.child(index), level - 1, node.key(index), node.child_span(index, keys))?;
        }
        Ok(())
    }

    /// If the changes from `next` on would leave the subtree as it is, the first change beyond it.
    fn pass_over(
        &self,
        reference: &Reference,
        level: u8,
        keys: Span<'_>,
        mut next: usize,
    ) -> Result<Option<usize>> {
        let change_at = |index| self.changes.cell(index).filter(|change| change.key() < keys.end);
        let adds = |change: Cell<'_>| !change.kind().is_deletion() && !self.in_later_deleted_range(change);
        match change_at(next) {
            Some(change) if adds(change) => return Ok(None),
            None if self.changes.deleted().overlapping(keys).next().is_none() => return Ok(Some(next)),
            _ => {}
        }
        let Some(node) = unless_damaged(self.sharing.pager.node(reference, level, Fetch::InPassing))? else {
            return Ok(None);
        };
        if level > 0 {
            for index in 0..node.count() {
                match self.pass_over(&node.child(index), level - 1, node.child_span(index, keys), next)? {
                    Some(beyond) => next = beyond,
                    None => return Ok(None),
                }
            }
            return Ok(Some(next));
        }
        while let Some(change) = change_at(next) {
            if adds(change) || node.search(change.key()).is_ok() {
                return Ok(None);
            }
            next += 1;
        }
        Ok((!node.cells().any(|cell| self.in_later_deleted_range(cell))).then_some(next))
    }

    /// Whether a subtree that has no change is taken apart all the same, for the sake of what precedes it.
    fn rewrites_unchanged(
        &mut self,
        level: u8,
        separator: &[u8],
        is_pinned: bool,
        has_grown: bool,
    ) -> Result<bool> {
        if self.style == Style::Local {
            let takes_separator = self.builder.has_shorter_separator_than(separator);
            rare!(SeparatorHandedOn if takes_separator);
            // After a stop it may have changes to come, which were reckoned for the node as it is.
            return Ok(takes_separator || !is_pinned && !self.stopped && self.builder.wants_neighbour(level)?);
        }
        let packs = self.style == Style::Packed && has_grown;
        rare!(LeavesPacked if packs && !is_pinned);
        let repacks = self.repacking && level == 0 && !self.stopped && !self.builder.pages.is_spent();
        Ok(!is_pinned && (packs || repacks || self.builder.wants_neighbour(level)?))
    }

    /// Returns whether the last change lies behind all the leaf's cells.
    fn leaf(&mut self, node: &Node, keys: Span<'_>) -> Result<bool> {
        self.merged_a_leaf = true;
        let mut kept_from = 0;
        while let Some(change) = self.next_below(keys.end) {
            self.progress.next += 1;
            let found = node.search(change.key());
            let (Ok(at) | Err(at)) = found;
            (kept_from..at).try_for_each(|index| self.keep(node.cell(index)))?;
            kept_from = kept_from.max(at);
            if found == Ok(kept_from) {
                if node.cell(at).entry().revision >= change.entry().revision {
                    rare!(ChangeMergedTwice);
                    self.extents_of(change, true)?;
                    continue;
                }
                self.discard(node.cell(at))?;
                kept_from += 1;
            }
            self.insert(change)?;
        }
        (kept_from..node.count()).try_for_each(|index| self.keep(node.cell(index)))?;
        Ok(kept_from == node.count())
    }

    /// Counting in one loop also fetches the changes into the processor's cache side by side.
    fn count_changes_below(&self, end: &[u8]) -> usize {
        const MOST: usize = 2048;
        let changes = (self.progress.next..).map_while(|index| self.changes.cell(index));
        changes.take(MOST).take_while(|change| change.key() < end).count()
    }

    fn insert_below(&mut self, end: &[u8]) -> Result<()> {
        while let Some(change) = self.next_below(end) {
            self.progress.next += 1;
            self.insert(change)?;
        }
        Ok(())
    }

    #[inline]
    fn next_below(&self, end: &[u8]) -> Option<Cell<'a>> {
        self.changes.cell(self.progress.next).filter(|change| change.key() < end)
    }

    #[inline]
    fn insert(&mut self, change: Cell<'_>) -> Result<()> {
        let keeps_deletions = self.target == Target::Backlog && !planted!(DeletionNotDeferred);
        if change.kind().is_deletion() && !keeps_deletions || self.in_later_deleted_range(change) {
            return Ok(());
        }
        // A change that comes from the backlog has its extents already.
        self.builder.root.extent_pages += self.extents_of(change, false)?;
        self.builder.push_new(change)
    }

    #[inline]
    fn keep(&mut self, old: Cell<'_>) -> Result<()> {
        if self.in_later_deleted_range(old) { self.discard(old) } else { self.builder.push_cell(old) }
    }

    fn discard(&mut self, old: Cell<'_>) -> Result<()> {
        let pages = self.extents_of(old, self.target != Target::SettledBacklog)?;
        self.builder.root.extent_pages = self.builder.root.extent_pages.saturating_sub(pages);
        Ok(())
    }

    /// Counts the pages of a cell's extents, and `frees` those that no other tree shares.
    #[inline]
    fn extents_of(&mut self, cell: Cell<'_>, frees: bool) -> Result<u64> {
        if !cell.kind().is_large() {
            return Ok(0);
        }
        rare!(LargeValueSettled if !frees);
        self.sharing.release_value(cell, &mut |pages, key| {
            if frees {
                self.builder.pages.free(pages, key);
            }
        })
    }

    #[inline]
    fn in_later_deleted_range(&self, cell: Cell<'_>) -> bool {
        let deleted = self.changes.deleted();
        !deleted.is_empty()
            && deleted.at(cell.key()).is_some_and(|(_, revision)| cell.entry().revision < revision)
    }

    fn set_aside(&mut self, keys: Span<'_>) {
        rare!(ChangeSetAside);
        for (range, revision) in self.changes.deleted().overlapping(keys) {
            let range = range.within(keys);
            self.progress
                .unmerged
                .push(&Entry { revision, ..Entry::new(range.start, Kind::RangeDeleted, range.end) });
        }
        while let Some(change) = self.next_below(keys.end) {
            self.progress.next += 1;
            self.progress.unmerged.push(&change.entry());
        }
    }
}
