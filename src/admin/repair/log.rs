//! Cutting a damaged log. The groups behind the damage are given up even if they are sound, since they may
//! rest on what the damaged one changed.

use std::collections::BTreeSet;
use std::fmt;

use crate::admin::inspect::in_full;
use crate::clock::ClockOffset;
use crate::disk::WriteHandle;
use crate::format::{LogMark, PageId, Superblock};
use crate::model::{Result, Revision};
use crate::storage::offline::{Ending, Pager, Ring, Survey};
use crate::storage::{Cell, Kind, Span};

const MAX_NAMED_KEYS: usize = 100;

pub struct Cut {
    at: LogMark,
    page: PageId,
    /// The highest revision and time that the log shows any sign of.
    pub last_revision: Revision,
    pub time_ms: u64,
    pub clock_offset: ClockOffset,
    /// The sound groups behind the damage, and what they changed.
    groups: u64,
    named: BTreeSet<String>,
    unnamed: u64,
    is_partly_merged: bool,
}

impl Cut {
    /// `None` unless the log is damaged.
    pub fn find(pager: &Pager, superblock: &Superblock, survey: &Survey) -> Result<Option<Self>> {
        if survey.ending != Ending::Damaged {
            return Ok(None);
        }
        let (ring, at) = (Ring::new(pager.device(), superblock), survey.end);
        let mut cut = Self {
            at,
            page: survey.end_page,
            last_revision: at.revision,
            time_ms: survey.time_ms,
            clock_offset: survey.clock_offset,
            groups: 0,
            named: BTreeSet::new(),
            unnamed: 0,
            is_partly_merged: at.position < superblock.log_head,
        };
        // A member's log goes on through earlier epochs.
        let is_carried_over = |position| {
            superblock.member.as_ref().is_some_and(|it| (at.position..it.epoch_start).contains(&position))
        };
        ring.find_header(at.position..at.position + ring.len(), |_, header| {
            if (header.epoch, header.start.position) >= (superblock.epoch, at.position)
                || is_carried_over(header.start.position)
            {
                cut.last_revision = cut.last_revision.max(header.start.revision);
                if let Ok(Some(group)) = ring.group_at(header.start.position) {
                    cut.groups += 1;
                    cut.last_revision = cut.last_revision.max(group.revision);
                    cut.time_ms = cut.time_ms.max(group.time_ms);
                    cut.clock_offset = cut.clock_offset.max(group.clock_offset);
                    group.changes.iter().for_each(|cell| cut.name(cell));
                }
            }
            false
        })?;
        Ok(Some(cut))
    }

    /// Until the last header behind the damage is gone, the store still refuses to open.
    pub fn apply(&self, handle: &WriteHandle, superblock: &Superblock) -> Result<()> {
        let ring = Ring::new(handle.device(), superblock);
        ring.erase(handle, self.at.position..superblock.tail.position + ring.len())
    }

    fn name(&mut self, cell: Cell<'_>) {
        let key = in_full(cell.key());
        let name = match cell.kind() {
            _ if Span::is_system(cell.key()) => return,
            Kind::RangeDeleted => format!("the range from {key}"),
            _ => key,
        };
        if self.named.len() < MAX_NAMED_KEYS {
            self.named.insert(name);
        } else if !self.named.contains(&name) {
            self.unnamed += 1;
        }
    }
}

impl fmt::Display for Cut {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the commits after revision {}", self.at.revision)?;
        if self.last_revision > self.at.revision {
            write!(out, ", up to {} at least", self.last_revision)?;
        }
        write!(out, ": the log is damaged at {}, and is cut there", self.page)?;
        if !self.named.is_empty() {
            let named = self.named.iter().map(String::as_str).collect::<Vec<_>>().join(", ");
            write!(out, "; the {} groups that can be read behind the damage changed {named}", self.groups)?;
        }
        if self.unnamed > 0 {
            write!(out, " and made {} more changes", self.unnamed)?;
        }
        if self.is_partly_merged {
            out.write_str(
                "; a checkpoint had merged some of their changes, which stay, so they may be kept in part",
            )?;
        }
        Ok(())
    }
}
