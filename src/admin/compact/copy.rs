//! Copies a tree into the new file, given the copy of a tree that is much like it. Where the two do not
//! differ, the copies share their pages.

use super::diff::{Diff, Difference};
use crate::admin::filling::Filling;
use crate::format::{Reference, Root};
use crate::model::Result;
use crate::storage::offline::{Builder, ExtentList, Fetch, Node, Pager, value_of};
use crate::storage::{Cell, Entry, Span};

/// A tree of the old file, and its copy in the new. The default is the empty tree.
#[derive(Clone, Copy, Default)]
pub struct Copied {
    pub old: Root,
    pub new: Root,
}

#[derive(Clone, Copy)]
pub struct Files<'a> {
    pub old: &'a Pager,
    pub new: &'a Pager,
}

/// `copied` is called for each record that is written.
pub fn copy_tree(
    files: Files<'_>,
    filling: &mut Filling<'_, '_>,
    like: &Copied,
    old: Root,
    copied: &mut dyn FnMut(),
) -> Result<Copied> {
    filling.next.flush()?;
    let mut diff = Diff::new(files.old, &like.old, &old);
    let next = diff.next()?;
    let mut copier = Copier { files, builder: Builder::new(filling, like.new), diff, next, copied };
    match &like.new.top {
        Some(top) => copier.subtree(top, like.new.level, &[], Span::ALL)?,
        None => copier.apply_while(|_| true)?,
    }
    Ok(Copied { old, new: copier.builder.finish()? })
}

struct Copier<'a, 'd, 'p> {
    files: Files<'a>,
    builder: Builder<'a, Filling<'d, 'p>>,
    diff: Diff<'a>,
    next: Option<Difference>,
    copied: &'a mut dyn FnMut(),
}

impl Copier<'_, '_, '_> {
    fn subtree(&mut self, reference: &Reference, level: u8, separator: &[u8], keys: Span<'_>) -> Result<()> {
        if self.next.as_ref().is_none_or(|next| next.key() >= keys.end) {
            return self.builder.push_subtree(separator, reference, level);
        }
        let node = self.files.new.node(reference, level, Fetch::Last)?;
        if level == 0 {
            self.builder.root.leaves -= 1;
            self.builder.begin_leaf(separator);
            return self.leaf(&node, keys);
        }
        self.builder.root.branches -= 1;
        (0..node.count()).try_for_each(|index| {
            self.subtree(&node.child(index), level - 1, node.key(index), node.child_span(index, keys))
        })
    }

    fn leaf(&mut self, node: &Node, keys: Span<'_>) -> Result<()> {
        for cell in node.cells() {
            self.apply_while(|key| key < cell.key())?;
            if self.next.as_ref().is_none_or(|next| next.key() != cell.key()) {
                self.builder.push_cell(cell)?;
            } else if cell.kind().is_large() {
                let pager = self.files.new;
                let extents = ExtentList::decode(cell.entry().body, pager)?.extents(pager, Fetch::Last)?;
                self.builder.root.extent_pages -=
                    extents.iter().map(|extent| u64::from(extent.pages)).sum::<u64>();
            }
        }
        self.apply_while(|key| key < keys.end)
    }

    fn apply_while(&mut self, wanted: impl Fn(&[u8]) -> bool) -> Result<()> {
        while let Some(difference) = self.next.take_if(|next| wanted(next.key())) {
            difference.cell().map_or(Ok(()), |cell| self.copy(cell))?;
            self.next = self.diff.next()?;
        }
        Ok(())
    }

    fn copy(&mut self, cell: Cell<'_>) -> Result<()> {
        (self.copied)();
        if !cell.kind().is_large() {
            return self.builder.push_new(cell);
        }
        let entry = cell.entry();
        let value = value_of(self.files.old, &entry, Fetch::Last)?;
        self.builder.push_entry(Entry { kind: entry.kind.inline(), body: &value, ..entry })
    }
}
