//! Named snapshots: roots that the file keeps. Dropping one, or rolling back, frees the pages that no other
//! root reaches.

use super::checkpointer::{Checkpointer, unless_stalled};
use super::plan::Intent;
use super::unmerged;
use crate::format::{RegionKind, Root, SnapshotRecord, Superblock};
use crate::model::limits::{MAX_SNAPSHOT_NAME_BYTES, MAX_SNAPSHOTS};
use crate::model::{Error, ErrorKind, Quoted, Result, Revision};
use crate::storage::record::{ChangeList, Entry, Kind, Span};
use crate::storage::tree::Pages;
use crate::storage::version::{NextVersion, Version, needs_repair};

const PAGES_FOR_A_ROW: u64 = 4;

/// Refuses a name that a new snapshot cannot have.
pub fn check_new(version: &Version, name: &str) -> Result<()> {
    let (quoted, snapshots) = (Quoted(name.as_bytes()), &version.snapshots);
    if name.is_empty() || name.len() > MAX_SNAPSHOT_NAME_BYTES || name.contains(char::is_control) {
        return Err(Error::bad_request(format!(
            "{quoted} cannot name a snapshot: a name is 1 to {MAX_SNAPSHOT_NAME_BYTES} bytes, without control characters"
        )));
    }
    if snapshots.iter().any(|(taken, _)| taken == name) {
        return Err(Error::new(
            ErrorKind::AlreadyExists,
            format!("a snapshot named {quoted} exists already"),
        ));
    }
    if snapshots.len() >= MAX_SNAPSHOTS {
        return Err(Error::too_large(format!(
            "a store holds at most {MAX_SNAPSHOTS} snapshots; drop one first"
        )));
    }
    Ok(())
}

/// Refuses a snapshot that would fail for lack of room, as things stand.
pub fn check_room(version: &Version, spare_pages: u64) -> Result<()> {
    let free = version.free_pages_beside(&[])[RegionKind::Snapshots as usize];
    if free + spare_pages < PAGES_FOR_A_ROW { Err(no_room()) } else { Ok(()) }
}

fn no_room() -> Error {
    Error::new(ErrorKind::Full, "no room for a snapshot; drop one, or run \"jubectl grow\"")
}

fn held_by_views() -> Error {
    let message = "no room to drop the snapshot, as open views hold the freed pages; close them, or run \"jubectl grow\"";
    Error::new(ErrorKind::Full, message)
}

/// In a cluster the leader gives the `revision`, here and for a rollback, so that it is the same on every member.
pub fn create(checkpointer: &mut Checkpointer, name: &str, revision: Option<Revision>) -> Result<Revision> {
    check_new(checkpointer.publisher().version(), name)?;
    // A member takes no change until it has done this, not even a delete. So it may borrow from the reserve.
    let may_borrow = revision.is_some();
    let revision = checkpointer.run(Intent::Pin).map(|own| revision.unwrap_or(own))?;
    let publisher = checkpointer.publisher();
    let (created_at_ms, committer) = (publisher.base().time.now_ms(), publisher.committer().clone());
    let add_row = |next: &mut NextVersion<'_>, old: &Version| {
        let Superblock { data, generation, revision_floor, .. } = *checked(old)?;
        let spilled = PAGES_FOR_A_ROW.saturating_sub(next.allocator.available(RegionKind::Snapshots));
        if !committer.with_budget(|budget, accepted| {
            budget.try_take(spilled, accepted) || may_borrow && spilled <= budget.spare_at_most()
        }) {
            return Err(no_room());
        }
        let record = SnapshotRecord { data, generation, revision, revision_floor, created_at_ms };
        edit_table(next, Entry::new(name.as_bytes(), Kind::Bytes, &record.encode()))
    };
    publisher.amend(|_| (), add_row).map(|()| revision)
}

/// A snapshot is of the data tree alone, so damage must have kept nothing out of that.
fn checked(version: &Version) -> Result<&Superblock> {
    if version.unmerged.is_some() || version.has_backlog() {
        Err(needs_repair())
    } else {
        Ok(&version.superblock)
    }
}

pub fn remove(checkpointer: &mut Checkpointer, name: &str) -> Result<()> {
    checkpointer
        .publisher()
        .amend(
            |_| (),
            |next, old| {
                let sharing = old.sharing_with_snapshot(next.pager(), name);
                sharing.release_tree(&old.snapshot(name)?.data, &mut |pages, key| next.free(pages, key))?;
                edit_table(next, Entry::new(name.as_bytes(), Kind::Deleted, &[]))
            },
        )
        .map_err(|error| if error.kind() == ErrorKind::Full { held_by_views() } else { error })?;
    unless_stalled(checkpointer.resume()).map(drop)
}

/// Makes a snapshot's data the live data, as one new revision. Every snapshot stays.
pub fn roll_back(
    checkpointer: &mut Checkpointer,
    name: &str,
    revision: Option<Revision>,
) -> Result<Revision> {
    let data = checkpointer.publisher().version().snapshot(name)?.data;
    let revision = checkpointer.run(Intent::Pause).map(|last| revision.unwrap_or(Revision(last.0 + 1)))?;
    let change = |superblock: &mut Superblock| {
        (superblock.data, superblock.backlog) = (data, Root::default());
        superblock.break_history(revision);
    };
    let base = checkpointer.publisher().base().clone();
    checkpointer.publisher().amend_and_restart_log(change, |next, old| {
        let sharing = old.sharing_with_live(&base.pager);
        let mut free = |pages, key| next.free(pages, key);
        sharing.release_tree(&old.superblock.data, &mut free)?;
        sharing.with_none().release_tree(&old.superblock.backlog, &mut free)?;
        // Retry tokens outlive a rollback, those that await a repair too.
        let mut tokens = ChangeList::default();
        for cell in
            old.unmerged.iter().flat_map(|layer| layer.cells()).filter(|cell| Span::is_system(cell.key()))
        {
            tokens.push(&cell.entry());
        }
        unmerged::keep(&base, next, &tokens)
    })?;
    Ok(revision)
}

fn edit_table(next: &mut NextVersion<'_>, row: Entry<'_>) -> Result<()> {
    let table = next.edit_row(next.superblock.snapshots, RegionKind::Snapshots, row)?;
    next.superblock.snapshots =
        table.ok_or_else(|| Error::corrupt("the table of snapshots is damaged; run \"jubectl validate\""))?;
    Ok(())
}
