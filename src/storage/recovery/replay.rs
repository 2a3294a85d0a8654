//! Replaying the log into the pending changes, with checkpoints on the way if it does not fit in memory. Where
//! none can be made, it all stays in memory, whatever the limit.

use std::time::Duration;

use super::member::MemberLog;
use crate::format::Superblock;
use crate::model::{Error, Result};
use crate::storage::checkpoint::{Checkpointer, Intent, unless_stalled};
use crate::storage::log::{Ring, Survey};
use crate::storage::pending::Layer;
use crate::storage::space::Footprint;
use crate::storage::writer::Durability;

/// `unmerged` is what all the groups of the survey add up to.
pub fn replay(
    checkpointer: &mut Checkpointer,
    superblock: &Superblock,
    survey: &Survey,
    mut unmerged: Footprint,
    mut member: Option<(&mut MemberLog, &Durability)>,
) -> Result<()> {
    if survey.groups == 0 {
        return Ok(());
    }
    tracing::info!("recovering: replaying {} groups from the log", survey.groups);
    let (base, committer) =
        (checkpointer.publisher().base().clone(), checkpointer.publisher().committer().clone());
    let ring = Ring::new(base.pager.device(), superblock);
    let (mut mark, mut reported, mut can_merge) =
        (superblock.tail, base.time.uptime(), !base.options.read_only);
    for done in 0..survey.groups {
        let changed =
            || Error::corrupt(format!("the log changed at {} while it was read", ring.page(mark.position)));
        let group = Survey::next(&ring, superblock, mark)?.ok_or_else(changed)?;
        mark = Survey::after(mark, &group);
        committer.replay(&group);
        let must_cut = match &mut member {
            Some((log, durability)) => log.add(group, &committer, durability)?,
            None => Some(false),
        };

        // Many checkpoints can take more space than the few that the commits were accepted for. Where that
        // might not fit, the replay rather takes the memory that the commits once had.
        let bytes = committer.status().active_bytes;
        let is_large = bytes >= base.options.max_pending_bytes() * 3 / 4;
        // An unfinished checkpoint ended here, and what follows was accepted on that footing.
        let was_cut = mark.position == superblock.log_head && done + 1 < survey.groups;
        let (rest, cuts) = committer.with_budget(|budget, replayed| {
            let rest = unmerged.minus(replayed);
            (rest, was_cut && !budget.covers(&unmerged) || is_large && budget.fits_in_turn(replayed, &rest))
        });
        if can_merge && must_cut.is_some_and(|must| must || cuts || bytes >= Layer::MAX_BYTES / 4 * 3) {
            rare!(CheckpointDuringReplay);
            (can_merge, unmerged) = (unless_stalled(checkpointer.run(Intent::Replay(mark)))?.is_some(), rest);
        } else if bytes >= Layer::MAX_BYTES / 2 * 3 {
            return Err(Error::too_large("the log holds more changes than can be replayed in memory"));
        }
        if base.time.uptime() >= reported + Duration::from_secs(1) {
            reported = base.time.uptime();
            tracing::info!("recovering: {}% of the log replayed", done * 100 / survey.groups);
        }
    }
    Ok(())
}
