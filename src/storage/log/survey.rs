//! Finds where the log ends, and whether it ends there because of a crash or because of damage.
//! It never writes, and never consults the clock.

use super::{Group, GroupHeader, Ring};
use crate::clock::ClockOffset;
use crate::disk::Device;
use crate::format::{LogMark, PageId, Superblock};
use crate::model::{Error, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// No further group was begun, as far as can be told.
    Plain,
    /// The last group was being written when the store stopped. It was never acknowledged.
    Torn,
    /// A later group, or the superblock, shows that the group here had been synced.
    Damaged,
}

#[derive(Clone, Debug)]
pub struct Survey {
    /// The end of the last sound group, and the page there.
    pub end: LogMark,
    pub end_page: PageId,
    pub ending: Ending,
    /// The sound groups after the superblock's tail.
    pub groups: u64,
    /// The last time persisted.
    pub time_ms: u64,
    pub clock_offset: ClockOffset,
}

impl Survey {
    /// Passes each sound group to `visit`.
    pub fn run(
        device: &Device,
        superblock: &Superblock,
        mut visit: impl FnMut(Group) -> Result<()>,
    ) -> Result<Self> {
        let ring = Ring::new(device, superblock);
        let (mut end, mut groups, mut time_ms) = (superblock.tail, 0, superblock.time_ms);
        let (mut ending, mut clock_offset) = (Ending::Plain, superblock.clock_offset);
        if !superblock.clean {
            while let Some(group) = Self::next(&ring, superblock, end)? {
                (end, groups, time_ms) = (Self::after(end, &group), groups + 1, time_ms.max(group.time_ms));
                clock_offset = clock_offset.max(group.clock_offset);
                visit(group)?;
            }
            ring.find_header(end.position..end.position + ring.len(), |_, header| {
                match (header.epoch, header.start.position).cmp(&(superblock.epoch, end.position)) {
                    std::cmp::Ordering::Less => {}
                    std::cmp::Ordering::Equal => ending = Ending::Torn,
                    std::cmp::Ordering::Greater if shared_a_sync(&ring, superblock, header, end) => {
                        ending = Ending::Torn
                    }
                    std::cmp::Ordering::Greater => ending = Ending::Damaged,
                }
                ending == Ending::Damaged
            })?;
        } else if ring
            .find_header(end.position..end.position + 1, |_, next| next.epoch > superblock.epoch)?
            .is_some()
        {
            // The store was opened again, so this superblock missed that write and the other is lost.
            ending = Ending::Damaged;
        }
        if end.position < superblock.log_head.max(epoch_start(superblock).0) {
            ending = Ending::Damaged;
        }
        Ok(Self { end, end_page: ring.page(end.position), ending, groups, time_ms, clock_offset })
    }

    /// The group that follows `mark` in the log of `superblock`.
    pub fn next(ring: &Ring<'_>, superblock: &Superblock, mark: LogMark) -> Result<Option<Group>> {
        if planted!(OldLapReplayed)
            && let Some(mut old) = ring.group_at(mark.position.wrapping_sub(ring.len()))?
            && old.revision < mark.revision
        {
            old.header.start = mark;
            return Ok(Some(old));
        }
        let (start, checksum) = epoch_start(superblock);
        let follows = |group: &Group| {
            let is_of_its_epoch = match group.end().position.cmp(&start) {
                std::cmp::Ordering::Less => group.header.epoch < superblock.epoch,
                std::cmp::Ordering::Equal => group.checksum == checksum,
                std::cmp::Ordering::Greater => group.header.epoch == superblock.epoch,
            };
            is_of_its_epoch && group.header.start.checksum == mark.checksum
        };
        Ok(ring.group_at(mark.position)?.filter(follows))
    }

    /// A group that only persists the time can be older than a rollback's revision.
    pub fn after(mark: LogMark, group: &Group) -> LogMark {
        LogMark { revision: mark.revision.max(group.revision), ..group.end() }
    }

    pub fn damage(&self) -> Error {
        Error::corrupt(format!(
            "the log is damaged at {}, after revision {}, and commits behind that were acknowledged; \
             restore a backup, or run \"jubectl repair --accept-data-loss\" to cut the log there",
            self.end_page, self.end.revision
        ))
    }
}

/// A position, and the checksum of the group before. Only a member keeps groups of earlier epochs.
fn epoch_start(superblock: &Superblock) -> (u64, u64) {
    superblock.member.as_ref().map_or((0, 0), |member| (member.epoch_start, member.epoch_start_checksum))
}

/// Whether a member may have written the `later` group before the one at `end` was synced.
fn shared_a_sync(ring: &Ring<'_>, superblock: &Superblock, later: &GroupHeader, end: LogMark) -> bool {
    let stamp = || ring.group_at(later.start.position).ok()??.stamp;
    superblock.member.is_some()
        && later.epoch == superblock.epoch
        && stamp().is_none_or(|stamp| stamp.synced <= end.position)
}
