//! The one switch that puts mended trees and a new bitmap in place. New pages go only where the inspection
//! found nothing, whatever the old bitmap says, and the result is inspected before it counts.

use super::mend::Damage;
use crate::admin::filling::build_snapshot_table;
use crate::admin::inspect::{Findings, Harm, Inspection, Owner, Walker, check_manifest, check_unmerged};
use crate::format::{FIXED_PAGES, RegionKind, Root, Superblock, manifest};
use crate::model::{Error, ErrorKind, Result};
use crate::storage::alloc::{Bitmap, Bits};
use crate::storage::draft::Draft;
use crate::storage::features::put_manifest;
use crate::storage::pager::Pager;
use crate::storage::reserve_pages;
use crate::storage::tree::Pages;
use crate::storage::version::{Snapshots, read_manifest};

/// `superblock` still has the trees that were inspected.
pub fn rebuild(
    mut superblock: Superblock,
    found: Found<'_>,
    damage: &Damage,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<()> {
    let Found { pager, held, mut snapshots, pages, unmerged_is_lost } = found;
    superblock.unmerged.take_if(|_| unmerged_is_lost);
    let mut walker = Walker::new(pager, &superblock, Findings::new(&superblock, 1), progress);
    (walker.snapshots, walker.expected_pages) = (snapshots.clone(), pages);
    let mut draft = Draft::new(pager, superblock.clone(), Bitmap::blank(&superblock), held, 0);
    let generation = draft.generation();

    let mut build = || {
        let mut metadata = damage.mend(pager, &mut draft, &Owner::Metadata, &superblock.metadata)?;
        restore_manifest(pager, &mut draft, &mut metadata)?;
        draft.superblock.metadata = count(&mut walker, &mut draft, &Owner::Metadata, &metadata)?;
        let data = damage.mend(pager, &mut draft, &Owner::Live, &superblock.data)?;
        draft.superblock.data = count(&mut walker, &mut draft, &Owner::Live, &data)?;
        let backlog =
            draft.in_backlog(|draft| damage.mend(pager, draft, &Owner::Backlog, &superblock.backlog))?;
        draft.superblock.backlog = count(&mut walker, &mut draft, &Owner::Backlog, &backlog)?;
        snapshots.sort_by_key(|(_, record)| record.generation);
        for (name, record) in &mut snapshots {
            // A snapshot holds no page of a later generation than its own.
            draft.superblock.generation = record.generation;
            let owner = Owner::Snapshot(name.clone());
            let data = damage.mend(pager, &mut draft, &owner, &record.data)?;
            record.data = count(&mut walker, &mut draft, &owner, &data)?;
            record.created_at_ms = record.created_at_ms.min(superblock.time_ms);
        }
        draft.superblock.generation = generation;
        draft.region = RegionKind::Snapshots;
        let table = build_snapshot_table(&mut draft, &mut snapshots)?;
        draft.superblock.snapshots = count(&mut walker, &mut draft, &Owner::SnapshotTable, &table)?;
        Ok(())
    };
    build().map_err(advise_on_room)?;
    check_unmerged(&superblock, &mut walker);
    if let Some((fault, _)) = walker.findings.listed.first() {
        let message =
            format!("further damage came to light during the repair ({}); run it again", fault.problem);
        return Err(Error::corrupt(message));
    }

    // Each snapshot gets mended pages of its own, and those must not take what checkpoints work in.
    let regions = superblock.regions();
    let for_data = regions.of(RegionKind::Data).chain(regions.of(RegionKind::Reserved));
    let free: u64 = for_data.map(|pages| walker.reached.count_absent(pages)).sum();
    if walker.pages > pages && free < reserve_pages(draft.superblock.data.level, 0) / 2 {
        return Err(no_room());
    }
    draft.allocator.free(FIXED_PAGES..superblock.file_pages);
    walker.reached.without(&Bits::default()).for_each(|pages| draft.allocator.claim(pages));
    draft.switch().map(drop).map_err(advise_on_room)
}

/// What a rebuild needs of an inspection.
pub struct Found<'a> {
    pager: &'a Pager,
    /// Where nothing may be written before the switch.
    held: Bits,
    snapshots: Snapshots,
    pages: u64,
    unmerged_is_lost: bool,
}

impl<'a> Found<'a> {
    pub fn new(pager: &'a Pager, inspection: Inspection<'_>) -> Self {
        let Walker { findings, reached: mut held, suspect, snapshots, pages, has_hidden_pages, .. } =
            inspection.walker;
        held.insert_all(&suspect);
        if let Some(bitmap) = inspection.bitmap.filter(|_| has_hidden_pages) {
            held.insert_all(&bitmap.used);
        }
        let unmerged_is_lost = findings.listed.iter().any(|(_, harm)| matches!(harm, Harm::Unmerged));
        Self { pager, held, snapshots, pages, unmerged_is_lost }
    }
}

/// Inspects a new tree, and returns its root with the right counts.
fn count(walker: &mut Walker<'_>, draft: &mut Draft<'_>, owner: &Owner, root: &Root) -> Result<Root> {
    draft.flush()?;
    Ok(walker.tree(owner, root, draft.generation()))
}

fn restore_manifest(pager: &Pager, draft: &mut Draft<'_>, metadata: &mut Root) -> Result<()> {
    draft.flush()?;
    let superblock = Superblock { metadata: *metadata, ..draft.superblock.clone() };
    match read_manifest(pager, &superblock).and_then(|found| check_manifest(found, &superblock)) {
        Ok(found) => return manifest::check_features(&found, true),
        Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
        Err(_) => {}
    }
    *metadata = put_manifest(pager, draft, *metadata, &manifest::remake(&superblock))?;
    Ok(())
}

fn advise_on_room(error: Error) -> Error {
    if error.kind() == ErrorKind::Full { no_room() } else { error }
}

fn no_room() -> Error {
    let advice =
        "the file has no room for the repair; run \"jubectl grow\", or drop a snapshot, and try again";
    Error::new(ErrorKind::Full, advice)
}
