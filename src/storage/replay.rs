//! Replaying the log into the pending changes, with checkpoints on the way if it does not fit in memory.

use std::time::Duration;

use super::demand::Demand;
use super::pending::Layer;
use super::wal::{Group, Ring, Survey};
use super::{Intent, Storage};
use crate::format::Superblock;
use crate::model::{Error, Result};

impl Storage {
    /// `unmerged` is what all the groups of the survey add up to.
    pub(super) fn replay(
        &self,
        superblock: &Superblock,
        survey: &Survey,
        mut unmerged: Demand,
    ) -> Result<()> {
        if survey.groups == 0 {
            return Ok(());
        }
        tracing::info!("recovering: replaying {} groups from the log", survey.groups);
        if let Some(size) = self.next_size(superblock).filter(|_| self.free_percent() == 0) {
            self.checkpointer()?.append_pages(size / self.pager.page_size() as u64)?;
        }
        let ring = Ring::new(&self.pager.device, superblock);
        let (mut mark, mut reported) = (superblock.tail, self.time.uptime());
        for done in 0..survey.groups {
            let changed = || {
                Error::corrupt(format!("the log changed at {} while it was read", ring.page(mark.position)))
            };
            let group = Survey::next(&ring, superblock.epoch, mark)?.ok_or_else(changed)?;
            mark = Survey::after(mark, &group);
            self.log.take().end = mark;
            self.redo(&group);
            if let Some(rest) = self.rest_after_a_due_checkpoint(unmerged) {
                rare!(CheckpointDuringReplay);
                self.checkpointer()?.run(Intent::Replay)?;
                unmerged = rest;
            }
            if self.time.uptime() >= reported + Duration::from_secs(1) {
                reported = self.time.uptime();
                tracing::info!("recovering: {}% of the log replayed", done * 100 / survey.groups);
            }
        }
        Ok(())
    }

    fn redo(&self, group: &Group) {
        let mut state = self.state_mut();
        for cell in group.changes.iter() {
            state.demand.add_entry(&cell.entry(), &self.pager.header);
            state.active.apply(cell);
        }
        state.group.position = group.end().position;
        state.last_revision = state.last_revision.max(group.revision);
        self.recharge(&mut state);
    }

    /// Many checkpoints can take more space than the few that the commits were accepted for. Where that
    /// might not fit, the replay rather takes the memory that the commits once had.
    fn rest_after_a_due_checkpoint(&self, unmerged: Demand) -> Option<Demand> {
        let state = self.state();
        let (bytes, rest) = (state.active.bytes(), unmerged.minus(&state.demand));
        let is_due = bytes >= self.pending_budget() * 3 / 4 && state.room.fits_in_turn(&state.demand, &rest);
        (is_due || bytes >= Layer::MAX_BYTES / 4 * 3).then_some(rest)
    }
}
