//! A page's place in a tree, and the rules that it must keep there.

use super::Owner;
use crate::format::{Generation, Reference, Root};
use crate::model::Result;
use crate::storage::offline::{Node, page, page::FIELDS_AT};
use crate::storage::{Cell, Span};

/// A page, and what its parent says of it.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub owner: &'a Owner,
    pub reference: Reference,
    pub level: u8,
    pub separator: &'a [u8],
    /// The keys that belong under it.
    pub span: Span<'a>,
    /// The last generation that it may be of.
    pub newest: Generation,
}

impl<'a> Place<'a> {
    pub fn top(owner: &'a Owner, root: &Root, newest: Generation) -> Option<Self> {
        Some(Self {
            owner,
            reference: root.top?,
            level: root.level,
            separator: &[],
            span: owner.span(),
            newest,
        })
    }

    /// `branch` is the page in this place.
    pub fn child(self, branch: &'a Node, index: usize) -> Self {
        Self {
            owner: self.owner,
            reference: branch.child(index),
            level: self.level - 1,
            separator: branch.key(index),
            span: branch.child_span(index, self.span),
            newest: self.reference.generation.min(self.newest),
        }
    }

    /// Without this, a search may miss keys or find the wrong ones.
    pub fn check_order(&self, node: &Node) -> Result<()> {
        let (first, last) = (node.key(0), node.key(node.count() - 1));
        let problem = if !node.cells().map(Cell::key).is_sorted_by(|left, right| left < right) {
            "its keys are out of order"
        } else if page::is_in_backlog(node.bytes()) != (*self.owner == Owner::Backlog) {
            "it belongs to another tree"
        } else if first < self.separator
            || last >= self.span.end
            || self.level == 0 && first < self.span.start
        {
            "it holds keys that belong elsewhere"
        } else {
            return Ok(());
        };
        Err(page::damaged(self.reference.page, problem))
    }

    /// What is wrong with a page whose cells can all be read, given the keys and the earliest deadline below it.
    pub fn flaw(&self, node: &Node, keys: u64, deadline: u64) -> Option<&'static str> {
        let (mut cells, mut ends) =
            (Vec::with_capacity(node.bytes().len()), Vec::with_capacity(node.count()));
        for cell in node.cells() {
            cells.extend_from_slice(cell.bytes());
            ends.push(cells.len());
        }
        let mut expected = vec![0; node.bytes().len()];
        Node::lay_out(&mut expected, self.level, &cells, &ends);
        let reference = &self.reference;
        let rules = [
            (
                expected[FIELDS_AT..] == node.bytes()[FIELDS_AT..],
                "its heads are wrong, or its slack is not zero",
            ),
            (
                page::generation(node.bytes()) == reference.generation,
                "its reference has the wrong generation",
            ),
            (reference.generation <= self.newest, "it is newer than what refers to it"),
            (keys == reference.keys, "its reference has the wrong number of keys"),
            (deadline == reference.deadline, "the expiry index has the wrong deadline for it"),
        ];
        rules.into_iter().find(|(holds, _)| !holds).map(|(_, problem)| problem)
    }
}
