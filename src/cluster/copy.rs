//! Copying a store to a member that is new, or that the ring has passed.
//!
//! The copy is page for page. The source pins a version and sends the pages that it uses. Then it pins the next, and
//! sends only those that are new: a page in both is the same, since none is reused while it is pinned. Passes go on
//! until the ring holds all that came after the last. Snapshots, retry tokens and revisions come along as they are.

use std::sync::Arc;

use super::call::{Pages, malformed};
use crate::disk::{Disk, WriteHandle};
use crate::format::{FIXED_PAGES, Front, Membership, PageRange, Superblock};
use crate::model::{Error, ErrorKind, Result};
use crate::storage::offline::{Bits, write_zeros};
use crate::storage::{Opened, Pin, Storage};

/// If the log outruns so many, the member starts anew.
const MAX_PASSES: u32 = 16;

#[derive(Default)]
pub struct Source {
    pinned: Option<(Pin, Opened)>,
    /// What this pass has yet to send, from `next_page` on.
    unsent: Bits,
    next_page: u64,
    passes: u32,
    is_in_pass: bool,
}

impl Source {
    /// The next piece, with up to `most_bytes` of pages.
    pub fn next(&mut self, storage: &Storage, most_bytes: usize) -> Result<Pages> {
        let mut pages = Pages::default();
        if !self.is_in_pass {
            if self.is_recent(storage) || self.passes >= MAX_PASSES {
                *self = Self::default();
                return Ok(Pages { ends_copy: true, ..pages });
            }
            pages.superblock = self.begin_pass(storage)?.encode().to_vec();
        }
        let superblock = &self.pinned.as_ref().expect("a pass has begun").0.version().superblock;
        let (header, end) = (superblock.header, superblock.file_pages);
        let mut left = (most_bytes / header.page_size).max(1) as u64;
        while left > 0
            && let Some(first) = self.unsent.first_present(self.next_page..end)
        {
            let most = end.min(first + left);
            self.next_page = self.unsent.first_absent(first..most).unwrap_or(most);
            left -= self.next_page - first;
            let at = pages.bytes.len();
            pages.bytes.resize(at + header.offset(self.next_page - first) as usize, 0);
            storage.device().read_unmapped(header.offset(first), &mut pages.bytes[at..])?;
            pages.stretches.push(first..self.next_page);
        }
        (self.is_in_pass, pages.ends_pass) = (left == 0, left > 0);
        // Once the store is closed or abandoned, its pins protect nothing.
        storage.check_open().map(|()| pages)
    }

    /// The later ones have to outrun the log.
    pub fn is_in_first_pass(&self) -> bool {
        self.is_in_pass && self.passes == 1
    }

    fn is_recent(&self, storage: &Storage) -> bool {
        self.pinned.as_ref().is_some_and(|(pin, _)| {
            let (sent, present) = (&pin.version().superblock, storage.version());
            sent.ring == present.superblock.ring
                && storage.status().log_position - sent.tail.position <= sent.ring_pages() / 4
        })
    }

    fn begin_pass(&mut self, storage: &Storage) -> Result<Superblock> {
        let pinned = storage.pin_for_copy()?;
        let (superblock, mut unsent) =
            (pinned.0.version().superblock.clone(), pinned.0.version().bitmap.used.clone());
        if let Some(sent) = self.pinned.as_ref().map(|(pin, _)| pin.version()) {
            rare!(CopiedAgain);
            if sent.superblock.ring != superblock.ring {
                return Err(Error::new(ErrorKind::Busy, "the store's log moved while it was being copied"));
            }
            // No later pass would be any more recent.
            self.passes = if sent.superblock.tail == superblock.tail { MAX_PASSES } else { self.passes };
            unsent.remove_all(&sent.bitmap.used);
        }
        unsent.remove(superblock.ring.clone());
        *self = Self {
            pinned: Some(pinned),
            unsent,
            next_page: FIXED_PAGES,
            passes: self.passes + 1,
            is_in_pass: true,
        };
        Ok(superblock)
    }
}

/// Fills an empty disk. After each pass that is a sound store, though still under the source's id.
pub struct Sink {
    handle: WriteHandle,
    superblock: Option<Superblock>,
    is_in_pass: bool,
}

impl Sink {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { handle: WriteHandle::new(disk), superblock: None, is_in_pass: false }
    }

    pub fn take(&mut self, pages: &Pages) -> Result<()> {
        if !self.is_in_pass {
            self.begin_pass(Superblock::decode(&pages.superblock)?)?;
        }
        let superblock = self.superblock.as_ref().ok_or_else(malformed)?;
        let (header, mut bytes) = (superblock.header, &pages.bytes[..]);
        for PageRange { start, end } in pages.stretches.iter().cloned() {
            let is_inside = start >= FIXED_PAGES && end <= superblock.file_pages;
            let split =
                is_inside.then(|| bytes.split_at_checked(header.offset(end - start) as usize)).flatten();
            let (stretch, rest) = split.ok_or_else(malformed)?;
            self.handle.write(header.offset(start), stretch)?;
            bytes = rest;
        }
        self.handle.start_write_back();
        self.is_in_pass = !pages.ends_pass;
        if pages.ends_pass { self.seal(superblock.clone()) } else { Ok(()) }
    }

    /// The source's, as of the last pass, if that is whole.
    pub fn membership(&self) -> Option<&Membership> {
        self.superblock.as_ref().filter(|_| !self.is_in_pass)?.member.as_ref()
    }

    /// Makes the copy that of the member `own`, whose id, term and vote it keeps.
    pub fn finish(self, own: &Membership) -> Result<()> {
        let applied =
            self.membership().filter(|it| it.cluster == own.cluster).ok_or_else(malformed)?.applied.clone();
        let member = Some(Membership { applied, epoch_start: 0, epoch_start_checksum: 0, ..own.clone() });
        rare!(StoreCopied);
        self.seal(Superblock { member, ..self.superblock.clone().ok_or_else(malformed)? })
    }

    fn begin_pass(&mut self, source: Superblock) -> Result<()> {
        let is_alike = |old: &Superblock| old.header == source.header && old.ring == source.ring;
        if source.log_head > source.tail.position || !self.superblock.as_ref().is_none_or(is_alike) {
            return Err(malformed());
        }
        self.handle.extend(source.file_bytes())?;
        if self.superblock.is_none() {
            // A synced write is much faster where something was written before.
            write_zeros(&self.handle, &source.header, source.ring.clone())?;
        }
        let (history_position, history_revision) = (source.tail.position, source.tail.revision);
        // Its ring holds nothing of the source's.
        let member =
            source.member.clone().map(|it| Membership { epoch_start: 0, epoch_start_checksum: 0, ..it });
        self.superblock =
            Some(Superblock { history_position, history_revision, clean: true, member, ..source });
        Ok(())
    }

    fn seal(&self, superblock: Superblock) -> Result<()> {
        self.handle.sync()?;
        superblock.switch(&self.handle)?;
        Front::without_header(superblock).mend(&self.handle)
    }
}
