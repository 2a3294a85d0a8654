//! The durable log, read back from the ring for those who follow it. A reader holds nothing that the writer waits
//! for, so what it asks for may be gone.

use super::Contents;
use crate::disk::Device;
use crate::format::{LogMark, Superblock};
use crate::model::{Error, ErrorKind, Result, Revision};
use crate::storage::log::{Group, GroupHeader, Ring};
use crate::storage::writer::Durability;

pub struct History<'a> {
    device: &'a Device,
    contents: &'a Contents,
    durability: &'a Durability,
}

impl<'a> History<'a> {
    pub fn new(device: &'a Device, contents: &'a Contents, durability: &'a Durability) -> Self {
        Self { device, contents, durability }
    }

    pub fn end(&self) -> LogMark {
        self.durability.log_end()
    }

    pub fn check_not_rolled_back(&self, after: Revision) -> Result<()> {
        let superblock = &self.contents.version().superblock;
        if after < superblock.revision_floor { Err(gone(after, self.oldest_revision()?)) } else { Ok(()) }
    }

    /// The least revision after which the log holds every change.
    pub fn oldest_revision(&self) -> Result<Revision> {
        let end = self.end();
        Ok(self.first_from(&self.contents.version().superblock, 0, end)?.revision)
    }

    /// The start of the first group that may hold a change after `after`.
    pub fn start_after(&self, after: Revision) -> Result<LogMark> {
        let end = self.end();
        self.seek(&self.contents.version().superblock, after, 0, end)
    }

    /// The group at `from` or, if that is gone and held no change after `after`, the next that may.
    /// `None` at the end of the log.
    pub fn read(&self, mut from: LogMark, after: Revision) -> Result<Option<Group>> {
        loop {
            // The end is read first, so that it never shows a rollback that the superblock does not.
            let (end, version) = (self.end(), self.contents.version());
            let superblock = &version.superblock;
            if after < superblock.history_revision || from.position < superblock.history_position {
                from = self.seek(superblock, after, from.position, end)?;
            }
            if from.position >= end.position {
                return Ok(None);
            }
            match Ring::new(self.device, superblock).group_at(from.position)? {
                None => from = self.seek(superblock, after, from.position + 1, end)?,
                group => return Ok(group),
            }
        }
    }

    /// False on proof that the log never had a mark at `position` that `is_it` accepts.
    #[cfg(feature = "server")]
    pub fn may_have_passed(&self, position: u64, is_it: impl Fn(LogMark) -> bool) -> Result<bool> {
        let (end, version) = (self.end(), self.contents.version());
        let superblock = &version.superblock;
        if position <= superblock.history_position {
            return Ok(true);
        } else if position >= end.position {
            return Ok(is_it(end));
        }
        let ring = Ring::new(self.device, superblock);
        let header = ring.find_header(position..position + 1, |_, header| is_it(header.start))?;
        Ok(header.is_some() || position < self.durability.writing_to().saturating_sub(ring.len()))
    }

    /// The first mark from `least` on that the ring still holds.
    fn first_from(&self, superblock: &Superblock, least: u64, end: LogMark) -> Result<LogMark> {
        let ring = Ring::new(self.device, superblock);
        let low = least.max(self.durability.writing_to().saturating_sub(ring.len()));
        let first = if low <= superblock.history_position {
            LogMark { position: superblock.history_position, ..LogMark::default() }
        } else {
            ring.find_header(low..end.position, is_in_place)?.map_or(end, |header| header.start)
        };
        Ok(LogMark { revision: first.revision.max(superblock.history_revision), ..first })
    }

    /// The start, from `least` on, of the last group that begins at or before `after`.
    fn seek(&self, superblock: &Superblock, after: Revision, least: u64, end: LogMark) -> Result<LogMark> {
        let ring = Ring::new(self.device, superblock);
        let mut best = self.first_from(superblock, least, end)?;
        if after < best.revision {
            return Err(gone(after, best.revision));
        }
        let (mut low, mut high) = (best.position + 1, end.position);
        while low < high {
            let middle = low + (high - low) / 2;
            match ring.find_header(middle..high, is_in_place)?.filter(|found| found.start.revision <= after) {
                Some(header) => (best, low) = (header.start, header.start.position + 1),
                None => high = middle,
            }
        }
        Ok(best)
    }
}

fn is_in_place(position: u64, header: &GroupHeader) -> bool {
    header.start.position == position
}

fn gone(after: Revision, oldest: Revision) -> Error {
    let message = format!(
        "the changes after revision {after} are gone from the log, or were rolled back; the oldest revision to \
         watch after is {oldest}, so read the keys again and watch from there"
    );
    Error::new(ErrorKind::HistoryGone, message).with_oldest_revision(oldest)
}
