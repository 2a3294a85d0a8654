//! The records in which two trees differ, in key order. Subtrees that they share are not read.

use std::cmp::Ordering;

use crate::format::{Reference, Root};
use crate::model::Result;
use crate::storage::Cell;
use crate::storage::offline::{Fetch, Node, Pager};

pub struct Difference {
    leaf: Node,
    index: usize,
    is_removal: bool,
}

impl Difference {
    pub fn key(&self) -> &[u8] {
        self.leaf.key(self.index)
    }

    /// What the second tree holds under the key.
    pub fn cell(&self) -> Option<Cell<'_>> {
        (!self.is_removal).then(|| self.leaf.cell(self.index))
    }
}

enum Item {
    Subtree(Reference, u8),
    /// The cells of a leaf from this one on.
    Cells(Node, usize),
}

/// What is left of one tree, with the next item last.
struct Side(Vec<Item>);

impl Side {
    /// The level of the next item, if that is a subtree.
    fn level(&self) -> Option<u8> {
        self.0.last().and_then(|item| if let Item::Subtree(_, level) = item { Some(*level) } else { None })
    }

    fn open(&mut self, pager: &Pager) -> Result<()> {
        if let Some(Item::Subtree(reference, level)) = self.0.pop() {
            let node = pager.node(&reference, level, Fetch::Last)?;
            match level.checked_sub(1) {
                Some(below) => self
                    .0
                    .extend((0..node.count()).rev().map(|index| Item::Subtree(node.child(index), below))),
                None => self.0.push(Item::Cells(node, 0)),
            }
        }
        Ok(())
    }

    fn cell(&self) -> Option<Cell<'_>> {
        self.0
            .last()
            .and_then(|item| if let Item::Cells(leaf, index) = item { Some(leaf.cell(*index)) } else { None })
    }

    fn take_cell(&mut self, is_removal: bool) -> Option<Difference> {
        let Item::Cells(leaf, index) = self.0.pop()? else { return None };
        if index + 1 < leaf.count() {
            self.0.push(Item::Cells(leaf.clone(), index + 1));
        }
        Some(Difference { leaf, index, is_removal })
    }
}

pub struct Diff<'a> {
    pager: &'a Pager,
    from: Side,
    to: Side,
}

impl<'a> Diff<'a> {
    pub fn new(pager: &'a Pager, from: &Root, to: &Root) -> Self {
        let side =
            |root: &Root| Side(root.top.map(|top| Item::Subtree(top, root.level)).into_iter().collect());
        Self { pager, from: side(from), to: side(to) }
    }

    pub fn next(&mut self) -> Result<Option<Difference>> {
        let Self { pager, from, to } = self;
        loop {
            if let (Some(Item::Subtree(left, _)), Some(Item::Subtree(right, _))) =
                (from.0.last(), to.0.last())
                && left == right
            {
                from.0.pop();
                to.0.pop();
            } else if from.level() > to.level() {
                from.open(pager)?;
            } else if to.level().is_some() {
                to.open(pager)?;
            } else {
                let (order, same) = match (from.cell(), to.cell()) {
                    (Some(left), Some(right)) => (left.key().cmp(right.key()), left.bytes() == right.bytes()),
                    (Some(_), None) => (Ordering::Less, false),
                    (None, _) => (Ordering::Greater, false),
                };
                let removed = if order.is_le() { from.take_cell(true) } else { None };
                let added = if order.is_ge() { to.take_cell(false) } else { None };
                if !same {
                    return Ok(added.or(removed));
                }
            }
        }
    }

    /// Stops counting at `most`.
    pub fn count(mut self, most: u64) -> Result<u64> {
        let mut count = 0;
        while count < most && self.next()?.is_some() {
            count += 1;
        }
        Ok(count)
    }
}
