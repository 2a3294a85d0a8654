//! The one switch that puts mended trees and a new bitmap in place. New pages go only where the inspection
//! found nothing, whatever the old bitmap says, and the result is inspected before it counts.

use super::mend::Damage;
use crate::admin::filling::build_snapshot_table;
use crate::admin::inspect::{Findings, Harm, Inspection, Owner, Walker, check_manifest, check_unmerged};
use crate::disk::WriteHandle;
use crate::format::{FIXED_PAGES, RegionKind, Root, Superblock, manifest};
use crate::model::{Error, ErrorKind, Result};
use crate::storage::offline::{
    Bitmap, Bits, NextVersion, Pager, Pages, Snapshots, read_manifest, reserve_pages,
};

/// `superblock` still has the trees that were inspected.
pub fn rebuild(
    handle: &WriteHandle,
    mut superblock: Superblock,
    found: Found<'_>,
    damage: &Damage,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<()> {
    let Found { pager, held, mut snapshots, pages, unmerged_is_lost } = found;
    superblock.unmerged.take_if(|_| unmerged_is_lost);
    let mut walker = Walker::new(pager, &superblock, Findings::new(&superblock, 1), progress);
    (walker.snapshots, walker.expected_pages) = (snapshots.clone(), pages);
    let mut next = NextVersion::new(pager, handle, superblock.clone(), Bitmap::blank(&superblock), held, 0);
    let generation = next.generation();

    let mut build = || {
        let mut metadata = damage.mend(pager, &mut next, &Owner::Metadata, &superblock.metadata)?;
        restore_manifest(pager, &mut next, &mut metadata)?;
        next.superblock.metadata = count(&mut walker, &mut next, &Owner::Metadata, &metadata)?;
        let data = damage.mend(pager, &mut next, &Owner::Live, &superblock.data)?;
        next.superblock.data = count(&mut walker, &mut next, &Owner::Live, &data)?;
        let backlog =
            next.in_backlog(|next| damage.mend(pager, next, &Owner::Backlog, &superblock.backlog))?;
        next.superblock.backlog = count(&mut walker, &mut next, &Owner::Backlog, &backlog)?;
        snapshots.sort_by_key(|(_, record)| record.generation);
        for (name, record) in &mut snapshots {
            // A snapshot holds no page of a later generation than its own.
            next.superblock.generation = record.generation;
            let owner = Owner::Snapshot(name.clone());
            let data = damage.mend(pager, &mut next, &owner, &record.data)?;
            record.data = count(&mut walker, &mut next, &owner, &data)?;
            record.created_at_ms = record.created_at_ms.min(superblock.time_ms);
        }
        next.superblock.generation = generation;
        next.region = RegionKind::Snapshots;
        let table = build_snapshot_table(&mut next, &mut snapshots)?;
        next.superblock.snapshots = count(&mut walker, &mut next, &Owner::SnapshotTable, &table)?;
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
    if walker.pages > pages && free < reserve_pages(next.superblock.data.level, 0) / 2 {
        return Err(no_room());
    }
    next.allocator.free(FIXED_PAGES..superblock.file_pages);
    walker.reached.without(&Bits::default()).for_each(|pages| next.allocator.claim(pages));
    next.switch().map(drop).map_err(advise_on_room)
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
fn count(walker: &mut Walker<'_>, next: &mut NextVersion<'_>, owner: &Owner, root: &Root) -> Result<Root> {
    next.flush()?;
    Ok(walker.tree(owner, root, next.generation()))
}

fn restore_manifest(pager: &Pager, next: &mut NextVersion<'_>, metadata: &mut Root) -> Result<()> {
    next.flush()?;
    let superblock = Superblock { metadata: *metadata, ..next.superblock.clone() };
    match read_manifest(pager, &superblock).and_then(|found| check_manifest(found, &superblock)) {
        Ok(found) => return manifest::check_features(&found, true),
        Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
        Err(_) => {}
    }
    *metadata = next.put_manifest(*metadata, &manifest::encode(&superblock))?;
    Ok(())
}

fn advise_on_room(error: Error) -> Error {
    if error.kind() == ErrorKind::Full { no_room() } else { error }
}

fn no_room() -> Error {
    let advice =
        "the file has no room for the repair; try again with a larger --size, or after \"jubectl grow\"";
    Error::new(ErrorKind::Full, advice)
}
