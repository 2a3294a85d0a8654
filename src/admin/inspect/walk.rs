//! Walks trees as the file holds them, checks every page, and notes which are reached. What an earlier
//! tree shares soundly is not read again.

use std::collections::HashMap;

use super::findings::{Findings, Harm, Hole, Owner};
use super::place::Place;
use super::value::check_large;
use crate::format::{Generation, PageId, PageRange, Reference, Root, SnapshotRecord, Superblock};
use crate::model::{Error, Result, Revision, check_key};
use crate::storage::offline::{
    Bitmap, Bits, ExtentList, Fetch, MANIFEST_KEY, Node, Pager, Sharing, Snapshots, page, value_of,
};
use crate::storage::{Cell, Kind};

/// Beyond this, shared subtrees are counted by reading them again.
const MAX_REMEMBERED: usize = 1 << 17;

/// What a subtree adds up to.
#[derive(Clone, Copy, Debug)]
pub struct Tally {
    keys: u64,
    deadline: u64,
    /// Without a top or a level.
    pub counts: Root,
}

impl Tally {
    fn empty() -> Self {
        Self { keys: 0, deadline: Reference::NO_DEADLINE, counts: Root::default() }
    }

    fn as_stated(reference: &Reference) -> Self {
        Self { keys: reference.keys, deadline: reference.deadline, counts: Root::default() }
    }

    fn add(&mut self, other: &Self) {
        self.keys += other.keys;
        self.deadline = self.deadline.min(other.deadline);
        let (own, other) = (&mut self.counts, &other.counts);
        own.leaves += other.leaves;
        own.branches += other.branches;
        own.extent_pages += other.extent_pages;
        own.largest_cell = own.largest_cell.max(other.largest_cell);
        own.longest_key = own.longest_key.max(other.longest_key);
    }
}

pub struct Walker<'a> {
    pub pager: &'a Pager,
    pub findings: Findings,
    /// Sound pages in use, with the fixed ones and the ring.
    pub reached: Bits,
    /// Pages that something refers to, and that are damaged or belong to a damaged value.
    pub suspect: Bits,
    /// Sound pages of trees that have a fault in or below them.
    pub tainted: Bits,
    /// The sound rows of the snapshot table.
    pub snapshots: Snapshots,
    pub pages: u64,
    /// In the live tree's sound leaves.
    pub keys: u64,
    pub newest_revision: Revision,
    /// Damage hides which pages lie below it.
    pub has_hidden_pages: bool,
    walked: Vec<(Generation, Root)>,
    sharing: Sharing<'a>,
    /// The tallies that a reference alone does not give: of branches, and of leaves with extents.
    remembered: HashMap<PageId, Tally>,
    plain_leaves: Bits,
    /// The pages that there are to check; 0 if unknown.
    pub expected_pages: u64,
    progress: &'a mut dyn FnMut(u64, u64),
}

impl<'a> Walker<'a> {
    pub fn new(
        pager: &'a Pager,
        superblock: &Superblock,
        findings: Findings,
        progress: &'a mut dyn FnMut(u64, u64),
    ) -> Self {
        let none = || Bits::new(superblock.file_pages);
        Self {
            pager,
            findings,
            reached: Bitmap::blank(superblock).used,
            suspect: none(),
            tainted: none(),
            snapshots: Vec::new(),
            pages: 0,
            keys: 0,
            newest_revision: Revision(0),
            has_hidden_pages: false,
            walked: Vec::new(),
            sharing: Sharing::new(pager, []),
            remembered: HashMap::new(),
            plain_leaves: none(),
            expected_pages: 0,
            progress,
        }
    }

    /// Returns the root with the counts that were found. `newest` is the last generation that it may hold.
    pub fn tree(&mut self, owner: &Owner, root: &Root, newest: Generation) -> Root {
        let Some(place) = Place::top(owner, root, newest) else { return Root::default() };
        let counts = self.subtree(place).counts;
        if matches!(owner, Owner::Live | Owner::Snapshot(_)) {
            self.walked.push((newest, *root));
            self.sharing = Sharing::new(self.pager, self.walked.iter().copied());
        }
        Root {
            top: root.top,
            level: root.level,
            largest_cell: counts.largest_cell.max(root.largest_cell),
            longest_key: counts.longest_key.max(root.longest_key),
            ..counts
        }
    }

    pub fn subtree(&mut self, place: Place<'_>) -> Tally {
        let Place { reference, level, .. } = place;
        let id = reference.page;
        let seen = self.reached.contains(id.0);
        // A top page has no separator, so it is looked for by its first key, once it is read.
        if seen && let Some(tally) = self.known(place).filter(|_| self.is_shared(place, place.separator)) {
            return tally;
        }
        let node = self.pager.node(&reference, level, Fetch::FromDisk).and_then(|node| {
            place.check_order(&node)?;
            if seen && !self.is_shared(place, node.key(0)) {
                return Err(page::damaged(id, "it is in use twice"));
            }
            Ok(node)
        });
        let node = match node {
            Ok(node) => node,
            Err(error) => return self.lose(place, &error),
        };
        self.reach(id.0..id.0 + 1);

        let before = self.findings.count();
        let tally = if level == 0 { self.leaf(&node, place) } else { self.branch(&node, place) };
        if let Some(problem) = place.flaw(&node, tally.keys, tally.deadline) {
            let keys = Some(place.owner.keys(place.span));
            self.findings.add(place.owner.region(), &page::damaged(id, problem), keys, Harm::Summary);
        }
        if self.findings.count() > before {
            self.tainted.insert(id.0..id.0 + 1);
        } else if level == 0 && tally.counts.extent_pages == 0 {
            self.plain_leaves.insert(id.0..id.0 + 1);
        } else if !self.snapshots.is_empty() && self.remembered.len() < MAX_REMEMBERED {
            self.remembered.insert(id, tally);
        }
        tally
    }

    /// Checks a large value, and returns how many pages it takes. `shared` says whether a tree that was
    /// walked before holds it too.
    pub fn large_value(&mut self, list: ExtentList, is_text: bool, shared: bool) -> Result<u64> {
        let mut extents = Vec::new();
        let checked = check_large(self.pager, list, is_text, &mut extents).and_then(|()| {
            match extents.iter().find(|extent| !shared && self.reached.count(extent.range()) > 0) {
                Some(extent) => Err(page::damaged(extent.first, "it is in use twice")),
                None => Ok(()),
            }
        });
        for extent in &extents {
            if checked.is_ok() { self.reach(extent.range()) } else { self.suspect.insert(extent.range()) }
        }
        checked.map(|()| extents.iter().map(|extent| u64::from(extent.pages)).sum())
    }

    pub fn reach(&mut self, pages: PageRange) {
        const REPORT_EVERY: u64 = 256;
        let before = self.pages;
        self.pages += self.reached.count_absent(pages.clone());
        self.reached.insert(pages);
        if self.pages / REPORT_EVERY != before / REPORT_EVERY {
            self.report();
        }
    }

    pub fn report(&mut self) {
        (self.progress)(
            self.pages,
            if self.expected_pages == 0 { 0 } else { self.expected_pages.max(self.pages) },
        );
    }

    fn known(&self, place: Place<'_>) -> Option<Tally> {
        let reference = Some(&place.reference).filter(|reference| reference.generation <= place.newest)?;
        if place.level == 0 && self.plain_leaves.contains(reference.page.0) {
            let counts = Root { leaves: 1, ..Root::default() };
            return Some(Tally { counts, ..Tally::as_stated(reference) });
        }
        self.remembered.get(&reference.page).copied()
    }

    fn is_shared(&self, place: Place<'_>, key: &[u8]) -> bool {
        // A generation that is too late hides the answer, and is a fault of its own.
        place.reference.generation > place.newest
            || self.sharing.shares_node(&place.reference, place.level, key).unwrap_or(true)
    }

    fn lose(&mut self, place: Place<'_>, error: &Error) -> Tally {
        let Place { owner, reference, level, span, .. } = place;
        if self.pager.check_bounds(reference.page, 1).is_ok() {
            self.suspect.insert(reference.page.0..reference.page.0 + 1);
        }
        self.has_hidden_pages = true;
        let hole =
            Hole { owner: owner.clone(), reference, level, start: span.start.into(), end: span.end.into() };
        self.findings.add(owner.region(), error, Some(owner.keys(span)), Harm::Subtree(hole));
        Tally::as_stated(&reference)
    }

    fn branch(&mut self, node: &Node, place: Place<'_>) -> Tally {
        let mut tally = Tally::empty();
        tally.counts.branches = 1;
        for index in 0..node.count() {
            tally.add(&self.subtree(place.child(node, index)));
        }
        tally
    }

    fn leaf(&mut self, node: &Node, place: Place<'_>) -> Tally {
        let mut tally = Tally::empty();
        (tally.keys, tally.counts.leaves) = (node.count() as u64, 1);
        self.keys += if *place.owner == Owner::Live { tally.keys } else { 0 };
        for (index, cell) in node.cells().enumerate() {
            let counts = &mut tally.counts;
            counts.largest_cell = counts.largest_cell.max(cell.bytes().len() as u32);
            counts.longest_key = counts.longest_key.max(cell.key().len() as u32);
            tally.deadline = cell.deadline().map_or(tally.deadline, |own| own.min(tally.deadline));
            match self.record(cell, place) {
                Ok(pages) => counts.extent_pages += pages,
                Err(error) => {
                    let leaf = place.reference.page;
                    let error =
                        if error.page().is_some() { error } else { page::damaged(leaf, error.message()) };
                    let harm = Harm::Record {
                        owner: place.owner.clone(),
                        leaf,
                        index,
                        is_manifest: cell.key() == MANIFEST_KEY,
                    };
                    self.findings.add(place.owner.region(), &error, Some(place.owner.key(cell.key())), harm);
                    self.has_hidden_pages |= cell.kind().is_large();
                }
            }
        }
        tally
    }

    /// Returns the pages of its extents.
    fn record(&mut self, cell: Cell<'_>, place: Place<'_>) -> Result<u64> {
        let entry = cell.entry();
        let name = if *place.owner == Owner::Metadata { "" } else { check_key(entry.key)? };
        let pages = if entry.kind.is_large() {
            self.large_record(cell, place.reference.generation)?
        } else {
            entry.record(entry.body).map(|_| 0)?
        };
        if *place.owner == Owner::SnapshotTable {
            let record = SnapshotRecord::decode(&value_of(self.pager, &entry, Fetch::FromDisk)?);
            let record = record.filter(|record| record.generation <= place.newest);
            self.has_hidden_pages |= record.is_none();
            self.snapshots
                .push((name.to_owned(), record.ok_or_else(|| Error::corrupt("a row is malformed"))?));
        } else if entry.revision.0 >= Superblock::MAX_COUNTER {
            return Err(Error::corrupt("a record has an impossible revision"));
        } else {
            self.newest_revision = self.newest_revision.max(entry.revision);
        }
        Ok(pages)
    }

    fn large_record(&mut self, cell: Cell<'_>, newest: Generation) -> Result<u64> {
        let list = ExtentList::decode(cell.entry().body, self.pager)?;
        if list.generation > newest {
            return Err(Error::corrupt("a large value is newer than its leaf"));
        }
        let mut shared = list.extents.first().is_some_and(|extent| self.reached.contains(extent.first.0));
        if shared {
            let pages = self.sharing.release_value(cell, &mut |_, _| shared = false);
            if let (Ok(pages @ 1..), true) = (pages, shared) {
                return Ok(pages);
            }
        }
        self.large_value(list, cell.kind() == Kind::LargeString, shared)
    }
}
