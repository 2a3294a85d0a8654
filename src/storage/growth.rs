//! Growing the file. The new pages count only from the superblock switch on, so a file that is longer
//! than its superblock says is a growth that was interrupted.

use std::sync::atomic::Ordering::SeqCst;

use super::checkpointer::Checkpointer;
use super::{Intent, Storage};
use crate::format::{MAX_FILE_BYTES, PageRange, Superblock, default_ring_bytes};
use crate::model::units::Size;
use crate::model::{Error, Result};

impl Storage {
    pub fn grow(&self, size: u64) -> Result<()> {
        let mut checkpointer = self.checkpointer()?;
        let old = self.version().superblock.clone();
        if size < old.file_bytes() || size > MAX_FILE_BYTES {
            return Err(Error::bad_request(format!(
                "cannot grow to {}: the store has {} and can have up to {}; \"jubectl compact\" makes one smaller",
                Size(size),
                Size(old.file_bytes()),
                Size(MAX_FILE_BYTES)
            )));
        }
        let file_pages = size / old.header.page_size as u64;
        match larger_ring(&old, file_pages) {
            _ if file_pages == old.file_pages => return Ok(()),
            None => checkpointer.append_pages(file_pages)?,
            Some(ring) => checkpointer.append_pages_and_move_ring(file_pages, ring)?,
        }
        // Commits see the new space only from here on.
        drop(checkpointer);
        self.demands.growth.store(false, SeqCst);
        self.demands.growth_failed.store(false, SeqCst);
        tracing::info!("the store has grown to {}", Size(size));
        Ok(())
    }

    /// The size to which `max_size` lets the file grow next.
    pub(super) fn next_size(&self, superblock: &Superblock) -> Option<u64> {
        let size = self.options.max_size?.min(2 * superblock.file_bytes()).min(MAX_FILE_BYTES);
        let gains_a_page = size / superblock.header.page_size as u64 > superblock.file_pages;
        (gains_a_page && !self.demands.growth_failed.load(SeqCst)).then_some(size)
    }

    pub(super) fn can_grow(&self, superblock: &Superblock) -> bool {
        self.next_size(superblock).is_some()
    }

    /// The share of the file, in percent, that is free for data.
    pub fn free_percent(&self) -> u64 {
        let state = self.state();
        state.room.spare() * 100 / state.version.superblock.file_pages
    }

    /// Grows as far as `max_size` allows in one go. A failure is not tried again until it is cleared.
    pub fn grow_by_itself(&self) {
        let size = self.next_size(&self.version().superblock);
        if let Some(Err(error)) = size.map(|size| self.grow(size)) {
            tracing::warn!("the store could not grow: {error}");
            self.demands.growth_failed.store(true, SeqCst);
        }
    }
}

impl Checkpointer<'_> {
    pub(super) fn append_pages(&mut self, file_pages: u64) -> Result<()> {
        self.storage.pager.device.extend(self.storage.pager.header.offset(file_pages))?;
        self.amend(|superblock| superblock.file_pages = file_pages, |_, _| Ok(()))
    }

    fn append_pages_and_move_ring(&mut self, file_pages: u64, ring: PageRange) -> Result<()> {
        let storage = self.storage;
        let (device, header) = (&storage.pager.device, &storage.pager.header);
        device.extend(header.offset(file_pages))?;
        let zeroed = device.write_zeros(header.offset(ring.start), header.offset(ring.end - ring.start));
        zeroed.and_then(|()| device.sync()).map_err(|cause| storage.stop(cause))?;
        // The first leaves little for the second, during which commits wait.
        self.run(Intent::Routine)?;
        self.run(Intent::Pause)?;
        rare!(RingMoved);
        let change = |superblock: &mut Superblock| {
            (superblock.file_pages, superblock.ring) = (file_pages, ring.clone());
            (superblock.history_position, superblock.history_revision) =
                (superblock.tail.position, superblock.tail.revision);
        };
        self.amend_with_empty_log(change, |draft, base| {
            draft.allocator.claim(ring.clone());
            draft.allocator.free(base.superblock.ring.clone());
            Ok(())
        })
    }
}

/// A place in the new pages for a ring that suits the new size, if moving is worth it. It takes at most
/// half of them, so that growing always makes room for data.
fn larger_ring(old: &Superblock, file_pages: u64) -> Option<PageRange> {
    let suitable = default_ring_bytes(old.header.offset(file_pages)) / old.header.page_size as u64;
    let pages = suitable.min((file_pages - old.file_pages) / 2);
    (pages >= old.ring_pages() * 3 / 2).then_some(old.file_pages..old.file_pages + pages)
}
