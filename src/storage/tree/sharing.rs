//! Which pages other roots reach. A page is freed only when none does, so a snapshot pins exactly what
//! it can reach. Where damage hides the answer, the page is kept: a leak can be repaired.

use super::read::Tree;
use crate::format::{Generation, PageRange, Reference, Root};
use crate::model::{ErrorKind, Result};
use crate::storage::pages::{CacheKey, ExtentList, Fetch, Pager};
use crate::storage::record::{Cell, Extent, OwnedCell};

pub struct Sharing<'a> {
    pub pager: &'a Pager,
    /// Each with the last generation of which it can hold pages, newest first: that one shares most.
    roots: Vec<(Generation, Root)>,
}

/// Receives pages that no other root reaches.
pub type Unshared<'u> = dyn FnMut(PageRange, CacheKey) + 'u;

impl<'a> Sharing<'a> {
    pub fn new(pager: &'a Pager, roots: impl IntoIterator<Item = (Generation, Root)>) -> Self {
        let mut roots: Vec<_> = roots.into_iter().collect();
        roots.sort_by_key(|(generation, _)| std::cmp::Reverse(*generation));
        Self { pager, roots }
    }

    /// For a tree that shares nothing.
    pub fn with_none(&self) -> Self {
        Self::new(self.pager, [])
    }

    /// No page born after this is shared.
    pub fn newest(&self) -> Option<Generation> {
        self.roots.first().map(|(generation, _)| *generation)
    }

    /// `key` is the page's separator, or its first key.
    pub fn shares_node(&self, reference: &Reference, level: u8, key: &[u8]) -> Result<bool> {
        self.any(reference.generation, |tree| Ok(tree.descend(key, level)?.as_ref() == Some(reference)))
    }

    /// Passes on the extents of a leaf's cell unless they are shared, and says how many pages they are.
    pub fn release_value(&self, cell: Cell<'_>, unshared: &mut Unshared<'_>) -> Result<u64> {
        let entry = cell.entry();
        let list = ExtentList::decode(entry.body, self.pager);
        let found = list.and_then(|list| Ok((list.generation, list.extents(self.pager, Fetch::Last)?)));
        let Some((born, extents)) = unless_damaged(found)? else { return Ok(0) };
        let holds_it = |theirs: OwnedCell| theirs.cell().bytes() == cell.bytes();
        if !self.any(born, |tree| Ok(tree.get(entry.key, Fetch::Keep)?.is_some_and(holds_it)))? {
            extents.iter().for_each(|extent| unshared(extent.range(), CacheKey::of(extent)));
        }
        Ok(extents.iter().map(|extent: &Extent| u64::from(extent.pages)).sum())
    }

    /// Passes on every page that `root` alone reaches. Shared subtrees are not read.
    pub fn release_tree(&self, root: &Root, unshared: &mut Unshared<'_>) -> Result<()> {
        let Some(top) = &root.top else { return Ok(()) };
        match unless_damaged(self.pager.node(top, root.level, Fetch::Last))? {
            Some(node) => self.release_below(top, root.level, node.key(0), unshared),
            None => Ok(()),
        }
    }

    fn release_below(
        &self,
        reference: &Reference,
        level: u8,
        key: &[u8],
        unshared: &mut Unshared<'_>,
    ) -> Result<()> {
        if self.shares_node(reference, level, key)? {
            return Ok(());
        }
        let Some(node) = unless_damaged(self.pager.node(reference, level, Fetch::Last))? else {
            return Ok(());
        };
        for (index, cell) in node.cells().enumerate() {
            if level > 0 {
                self.release_below(&node.child(index), level - 1, cell.key(), unshared)?;
            } else if cell.kind().is_large() {
                self.release_value(cell, unshared)?;
            }
        }
        release_node(reference, unshared);
        Ok(())
    }

    fn any(&self, born: Generation, reaches: impl Fn(Tree<'_>) -> Result<bool>) -> Result<bool> {
        for (_, root) in self.roots.iter().take_while(|(generation, _)| born <= *generation) {
            if unless_damaged(reaches(Tree { pager: self.pager, root }))? != Some(false) {
                rare!(PageKeptForSnapshot);
                return Ok(!planted!(SnapshotPageFreed));
            }
        }
        Ok(false)
    }
}

pub fn release_node(reference: &Reference, unshared: &mut Unshared<'_>) {
    let key = CacheKey::Node(reference.page, reference.checksum);
    unshared(reference.page.0..reference.page.0 + 1, key);
}

pub fn unless_damaged<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Corrupt => Ok(None),
        outcome => outcome.map(Some),
    }
}
