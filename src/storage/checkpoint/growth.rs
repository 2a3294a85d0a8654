//! Growing the file. The new pages count only from the superblock switch on, so a file that is longer
//! than its superblock says is a growth that was interrupted. It needs no checkpoint, and gives one that has
//! stalled another try.

use super::checkpointer::{Checkpointer, unless_stalled};
use super::plan::Intent;
use crate::format::{MAX_FILE_BYTES, PageRange, Superblock, default_ring_bytes};
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, Result};
use crate::storage::version::{Output, write_zeros};

pub fn grow(checkpointer: &mut Checkpointer, size: u64) -> Result<()> {
    let publisher = checkpointer.publisher();
    let old = publisher.version().superblock.clone();
    let file_pages = pages_after_growth(&old, size)?;
    if file_pages == old.file_pages {
        return Ok(());
    }
    publisher.orders().extend(old.header.offset(file_pages))?;
    let ring = larger_ring(&old, file_pages).filter(|_| !publisher.committer().status().is_stalled);
    let moved = match ring.map(|ring| move_ring(checkpointer, file_pages, ring)) {
        // A member of a cluster grows even without a quorum, which may be waiting for just that.
        Some(Err(error)) if error.kind() == ErrorKind::Busy => None,
        moved => moved.map_or(Ok(None), unless_stalled)?,
    };
    if moved.is_none() {
        checkpointer.publisher().amend(|superblock| superblock.file_pages = file_pages, |_, _| Ok(()))?;
    }
    checkpointer.publisher().committer().with_backpressure(|waiting| waiting.end_growth(None));
    tracing::info!("the store has grown to {}", Size(size));
    unless_stalled(checkpointer.resume()).map(drop)
}

pub fn pages_after_growth(old: &Superblock, size: u64) -> Result<u64> {
    if size < old.file_bytes() || size > MAX_FILE_BYTES {
        return Err(Error::bad_request(format!(
            "cannot grow to {}: the store has {} and can have up to {}; \"jubectl compact\" makes one smaller",
            Size(size),
            Size(old.file_bytes()),
            Size(MAX_FILE_BYTES)
        )));
    }
    Ok(size / old.header.page_size as u64)
}

fn move_ring(checkpointer: &mut Checkpointer, file_pages: u64, ring: PageRange) -> Result<()> {
    let publisher = checkpointer.publisher();
    write_zeros(publisher.orders(), publisher.base().pager.header(), ring.clone())?;
    publisher.orders().sync()?;
    // The first leaves little for the second, during which commits wait.
    checkpointer.run(Intent::Routine)?;
    checkpointer.run(Intent::Pause)?;
    rare!(RingMoved);
    let change = |superblock: &mut Superblock| {
        (superblock.file_pages, superblock.ring) = (file_pages, ring.clone());
        (superblock.history_position, superblock.history_revision) =
            (superblock.tail.position, superblock.tail.revision);
    };
    checkpointer.publisher().amend_and_restart_log(change, |next, old| {
        next.allocator.claim(ring.clone());
        next.allocator.free(old.superblock.ring.clone());
        Ok(())
    })
}

/// A place in the new pages for a ring that suits the new size, if moving is worth it. It takes at most
/// half of them, so that growing always makes room for data.
fn larger_ring(old: &Superblock, file_pages: u64) -> Option<PageRange> {
    let suitable = default_ring_bytes(old.header.offset(file_pages)) / old.header.page_size as u64;
    let pages = suitable.min((file_pages - old.file_pages) / 2);
    (pages >= old.ring_pages() * 3 / 2).then_some(old.file_pages..old.file_pages + pages)
}
