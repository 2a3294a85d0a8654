//! Looks a whole store over, for validation and as the first step of a repair. It reads what the file
//! holds, never a cache, and needs a few bits of memory for each page.

mod findings;
mod front;
mod place;
mod value;
mod walk;

use std::sync::Arc;

pub use findings::{Findings, Harm, Hole, Owner, in_full};
pub use front::{check_front, check_log, check_written_log};
pub use place::Place;
pub use walk::Walker;

use crate::disk::{Careful, Device, Disk};
use crate::format::{FIXED_PAGES, Front, Generation, PageRange, RegionKind, Root, Superblock, manifest};
use crate::model::{Error, Manifest, Result, Validation};
use crate::storage::Span;
use crate::storage::offline::{
    Bitmap, ExtentList, Pager, count_stored_keys, page, read_manifest, read_unmerged,
};

/// For the branches through which it is learnt what trees share.
const CACHE_BYTES: u64 = 8 << 20;

pub fn open_pager(disk: Arc<dyn Disk>) -> Result<(Pager, Front)> {
    let device = Device::new(Arc::new(Careful(disk)));
    let front = Front::read(&device)?;
    Ok((pager_for(device, &front.superblock), front))
}

pub fn pager_for(device: Device, superblock: &Superblock) -> Pager {
    Pager::new(device, superblock, CACHE_BYTES)
}

pub struct Inspection<'a> {
    pub walker: Walker<'a>,
    /// Each if it is sound.
    pub manifest: Option<Manifest>,
    pub bitmap: Option<Bitmap>,
    checked_snapshots: usize,
}

impl<'a> Inspection<'a> {
    /// Checks all that `superblock` leads to. It fails only for a file that needs a newer release.
    pub fn run(
        pager: &'a Pager,
        superblock: &Superblock,
        findings: Findings,
        progress: &'a mut dyn FnMut(u64, u64),
    ) -> Result<Self> {
        let manifest = read_manifest(pager, superblock);
        manifest.iter().try_for_each(|manifest| manifest::check_features(manifest, false))?;
        let bitmap = Bitmap::load(pager, superblock);
        let mut walker = Walker::new(pager, superblock, findings, progress);
        walker.expected_pages = bitmap.as_ref().map_or(0, |bitmap| {
            bitmap.used.count(FIXED_PAGES..superblock.file_pages).saturating_sub(superblock.ring_pages())
        });

        let newest = superblock.generation;
        let metadata_is_sound = check_tree(&mut walker, &Owner::Metadata, &superblock.metadata, newest);
        let manifest = match manifest.and_then(|manifest| check_manifest(manifest, superblock)) {
            // Damage on the way to it has been listed already.
            Err(error) if metadata_is_sound || error.page().is_none() => {
                walker.findings.add(RegionKind::Metadata, &error, None, Harm::Manifest);
                None
            }
            outcome => outcome.ok(),
        };
        check_tree(&mut walker, &Owner::SnapshotTable, &superblock.snapshots, newest);
        check_tree(&mut walker, &Owner::Live, &superblock.data, newest);
        check_tree(&mut walker, &Owner::Backlog, &superblock.backlog, newest);
        let mut inspection = Self { walker, manifest, bitmap: None, checked_snapshots: 0 };
        inspection.check_new_snapshots();

        let walker = &mut inspection.walker;
        if superblock.backlog.top.is_some() {
            // Where damage hides the answer, the keys of the sound leaves must do.
            walker.keys = count_stored_keys(pager, superblock, Span::USER, || true).unwrap_or(walker.keys);
        }
        check_unmerged(superblock, walker);
        match bitmap.and_then(|bitmap| check_bitmap(&bitmap, superblock, walker).map(|()| bitmap)) {
            Ok(bitmap) => inspection.bitmap = Some(bitmap),
            Err(error) => walker.findings.add(RegionKind::Bitmap, &error, None, Harm::Bitmap),
        }
        walker.expected_pages = walker.pages;
        walker.report();
        Ok(inspection)
    }

    /// Checks the trees of the snapshots whose rows have been found since the last call.
    pub fn check_new_snapshots(&mut self) {
        let mut new = self.walker.snapshots[self.checked_snapshots..].to_vec();
        self.checked_snapshots += new.len();
        // Each shares most with the one before, which is where sharing is looked for first.
        new.sort_by_key(|(_, record)| record.generation);
        for (name, record) in new {
            check_tree(&mut self.walker, &Owner::Snapshot(name), &record.data, record.generation);
        }
    }
}

impl From<Inspection<'_>> for Validation {
    fn from(inspection: Inspection<'_>) -> Self {
        let Walker { findings: Findings { listed, unlisted, notes, .. }, pages, keys, .. } =
            inspection.walker;
        let faults = listed.into_iter().map(|(fault, _)| fault).collect();
        Self { pages: FIXED_PAGES + pages, keys, faults, unlisted_faults: unlisted, notes }
    }
}

/// Returns whether its pages are sound.
fn check_tree(walker: &mut Walker<'_>, owner: &Owner, root: &Root, newest: Generation) -> bool {
    let before = walker.findings.count();
    let found = walker.tree(owner, root, newest);
    let sound = walker.findings.count() == before;
    // The bounds of a tree that has become empty mean nothing.
    if sound && found != *root && (root.top.is_some() || root.pages() > 0) {
        let describe = |root: &Root| {
            format!(
                "{} leaves, {} branches, {} pages of extents, cells up to {} bytes and keys up to {}",
                root.leaves, root.branches, root.extent_pages, root.largest_cell, root.longest_key
            )
        };
        let problem = format!("the tree has {}; its root says {}", describe(&found), describe(root));
        let keys = Some(owner.keys(owner.span()));
        walker.findings.add(owner.region(), &Error::corrupt(problem), keys, Harm::Summary);
    }
    sound
}

pub fn check_manifest(found: Manifest, superblock: &Superblock) -> Result<Manifest> {
    let own = manifest::decode(&manifest::encode(superblock), superblock)?;
    let fixed = |manifest: &Manifest| {
        (manifest.format_major, manifest.uuid.clone(), manifest.page_size, manifest.inline_threshold)
    };
    if fixed(&found) == fixed(&own) {
        Ok(found)
    } else {
        Err(Error::corrupt("the manifest contradicts the header"))
    }
}

pub fn check_unmerged(superblock: &Superblock, walker: &mut Walker<'_>) {
    let pager = walker.pager;
    let Some(list) = &superblock.unmerged else { return };
    let changes = ExtentList::decode(list, pager)
        .and_then(|list| walker.large_value(list, false, false))
        .and_then(|_| read_unmerged(pager, superblock));
    match changes {
        Ok(changes) => walker.findings.notes.push(format!(
            "{} changes met a damaged page, and are kept aside until a repair",
            changes.unwrap_or_default().iter().count()
        )),
        Err(error) => {
            walker.has_hidden_pages = true;
            let keys = Some("the changes that were kept aside for a repair".to_owned());
            walker.findings.add(RegionKind::Metadata, &error, keys, Harm::Unmerged);
        }
    }
}

/// Every page is free or reachable, never both or neither. An error means that the bitmap is of no use.
fn check_bitmap(bitmap: &Bitmap, superblock: &Superblock, walker: &mut Walker<'_>) -> Result<()> {
    for id in bitmap.own_pages() {
        if walker.reached.contains(id.0) {
            return Err(page::damaged(id, "it is in use twice"));
        }
        walker.reach(id.0..id.0 + 1);
    }
    let mut known = walker.reached.clone();
    known.insert_all(&walker.suspect);
    let mut list = |pages: PageRange, problem: &str| {
        let subject = match pages.end - pages.start {
            1 => format!("page {} is", pages.start),
            _ => format!("pages {} to {} are", pages.start, pages.end - 1),
        };
        let error = Error::corrupt(format!("{subject} {problem}")).at_page(pages.start);
        walker.findings.add(RegionKind::Bitmap, &error, None, Harm::Bitmap);
    };
    walker.reached.without(&bitmap.used).for_each(|pages| list(pages, "in use, but free in the bitmap"));
    let mut hidden = 0;
    for pages in bitmap.used.without(&known) {
        if walker.has_hidden_pages && pages.end <= superblock.file_pages {
            hidden += pages.end - pages.start;
        } else {
            list(pages, "neither free nor reachable");
        }
    }
    if hidden > 0 {
        walker
            .findings
            .notes
            .push(format!("{hidden} pages in use lie behind the damage, and were not checked"));
    }
    Ok(())
}
