//! What a checkpoint decides as it freezes the pending changes: where they go, in what style, and how much of
//! the backlog it settles. It sets the space for that aside before the next commit is let in.

use crate::format::LogMark;
use crate::storage::commit::{Freezing, Gate};
use crate::storage::space::{Budget, Footprint};
use crate::storage::tree::Style;

/// Why a checkpoint is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// To free memory and the ring, at the least cost in the long run.
    Routine,
    /// To have everything in the data tree.
    Complete,
    /// As `Complete`, for a tree that a snapshot or a validation will hold.
    Pin,
    /// To let a view hold the version for the sake of a named snapshot, where the pending changes leave no room for that.
    Hold,
    /// As `Complete`, after a repair: the changes that were kept aside can now be merged.
    Mend,
    /// To empty the log soon. Commits wait until the turn ends.
    Pause,
    /// To free memory when a replay has reached this mark. It takes the least space, which the rest still needs.
    Replay(LogMark),
}

impl Intent {
    pub(super) fn gate(self) -> Gate {
        if self == Self::Pause { Gate::Paused } else { Gate::Open }
    }
}

/// How much of the backlog a checkpoint settles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Nothing,
    Share,
    /// The space for this has been set aside.
    All,
}

#[derive(Clone, Copy)]
pub struct Plan {
    /// As it was before anything was set aside.
    pub budget: Budget,
    pub footprint: Footprint,
    /// The most pages by which a step can run over.
    pub overshoot: u64,
    pub style: Style,
    /// No bound vouches for the style, so a dry run must have let the changes in.
    pub needs_dry_run: bool,
    /// Whether users' keys go to the backlog.
    pub defers: bool,
    pub reach: Reach,
}

/// `None` if there is nothing to do. `scattered` is what the last checkpoint found of its changes.
pub fn plan(intent: Intent, scattered: bool, freezing: Freezing<'_>) -> Option<Plan> {
    let Freezing { version, budget, footprint, log_is_empty, backpressure, .. } = freezing;
    let (before, is_replay) = (*budget, matches!(intent, Intent::Replay(_)));
    let (superblock, is_bounded) = (&version.superblock, before.covers(&footprint));
    let is_half_merged = superblock.log_head > superblock.tail.position;
    // The bounds would count again what is merged already, and take a backlog's leaves to be full.
    let keeps_style = is_half_merged && is_replay || !is_bounded && (is_half_merged || version.has_backlog());
    let style = match (keeps_style, superblock.merges_locally) {
        (false, _) if is_bounded => before.style_for(&footprint, !is_replay),
        (true, true) => Style::Local,
        _ => Style::Packed,
    };
    let needs_dry_run = !is_bounded && !keeps_style;
    let mut deferred = before;
    deferred.promise_backlog(&footprint, style);
    // Under load it may stay only where as many changes again would leave writers some room while it is settled.
    let backlog_fits = deferred.covers_settling(style);
    let backlog_can_grow = backlog_fits && deferred.need(&footprint).pages <= deferred.spare() / 4 * 3;
    let reach = match intent {
        Intent::Hold | Intent::Pause | Intent::Replay(_) if backlog_fits => Reach::Nothing,
        Intent::Routine if !backpressure.needs().settling && backlog_can_grow => Reach::Share,
        _ => Reach::All,
    };
    if reach == Reach::All {
        backpressure.meet(|needs| &mut needs.settling);
    }
    // No change may pass an older one that waits in the backlog.
    let defers = version.has_backlog() || scattered && reach != Reach::All && is_bounded && !is_replay;
    let reach = if defers { reach } else { Reach::Nothing };

    let mends = intent == Intent::Mend && version.unmerged.is_some();
    let has_work = !log_is_empty || mends || version.has_backlog() && reach != Reach::Nothing;
    if has_work && !defers {
        budget.promise(&footprint, style);
    } else if has_work {
        *budget = deferred;
        if reach == Reach::All {
            budget.promise_settling(style);
        }
    }
    if matches!(intent, Intent::Pin | Intent::Hold) {
        budget.expect_pin(true);
    }
    let overshoot = if defers { deferred } else { before }.overshoot(&footprint);
    has_work.then_some(Plan { budget: before, footprint, overshoot, style, needs_dry_run, defers, reach })
}
