//! The moment at which a checkpoint begins. Under the lock that commits take, it decides where the pending
//! changes will go, sets the space for that aside, and gives commits a new layer.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::Storage;
use super::backlog::Reach;
use super::demand::Demand;
use super::pending::Layer;
use super::room::Room;
use super::state::{Frozen, Gate, State};

/// Why a checkpoint is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// To free memory and the ring, at the least cost in the long run.
    Routine,
    /// To have everything in the data tree.
    Complete,
    /// As `Complete`, for a tree that a snapshot or a long reader will hold.
    Pin,
    /// To let a long reader hold the version for the sake of a named snapshot.
    Hold,
    /// As `Complete`, after a repair: the changes that were kept aside can now be merged.
    Mend,
    /// To empty the log soon. Commits wait until the checkpointer is dropped.
    Pause,
    /// To free memory in the middle of a replay. It takes the least space, which the rest still needs.
    Replay,
    Close,
}

/// What is decided as the changes are frozen.
pub struct Plan {
    pub layer: Arc<Layer>,
    /// The room from before, and the most pages by which a step can pass its budget.
    pub room: Room,
    pub overshoot: u64,
    /// Whether users' keys go to the backlog.
    pub defers: bool,
    pub reach: Reach,
}

/// `None` if there is nothing to do. `scattered` is what the last checkpoint found of its changes.
pub fn freeze(storage: &Storage, state: &mut State, intent: Intent, scattered: bool) -> Option<Plan> {
    storage.demands.checkpoint.store(false, SeqCst);
    match intent {
        Intent::Pause if state.gate == Gate::Open => state.gate = Gate::Paused,
        Intent::Close => state.gate = Gate::Closed,
        _ => {}
    }
    let (mut room, demand) = (state.room, std::mem::take(&mut state.demand));
    room.is_loose =
        intent != Intent::Replay && (room.is_ample_for(&demand) || !room.gains_by_packing(&demand));
    let mut deferred = room;
    deferred.promise_backlog(&demand);
    let backlog_fits = deferred.need(&Demand::default()).0 <= deferred.spare();
    // Under load it may stay only where as many changes again would leave writers some room while it is settled.
    let backlog_can_grow = deferred.need(&demand).0 <= deferred.spare() / 4 * 3;
    let reach = match intent {
        Intent::Hold | Intent::Pause | Intent::Replay | Intent::Close if backlog_fits => Reach::Nothing,
        Intent::Routine if !storage.demands.settle.load(SeqCst) && backlog_can_grow => Reach::Share,
        _ => Reach::All,
    };
    if reach == Reach::All {
        storage.demands.settle.store(false, SeqCst);
    }
    // No change may pass an older one that waits in the backlog.
    let defers = state.version.has_backlog() || scattered && reach != Reach::All && intent != Intent::Replay;
    let reach = if defers { reach } else { Reach::Nothing };

    let mends = intent == Intent::Mend && state.version.unmerged.is_some();
    let settles = state.version.has_backlog() && reach != Reach::Nothing;
    let is_idle = state.group.position == state.version.superblock.tail.position && !mends && !settles;
    if !is_idle {
        state.room = if defers { deferred } else { room };
        if !defers {
            state.room.promise(&demand);
        } else if reach == Reach::All {
            state.room.promise_settling();
        }
        state.room.is_loose = false;
    }
    state.room.pinning |= matches!(intent, Intent::Pin | Intent::Hold);
    if is_idle {
        return None;
    }
    let successor = state.active.successor();
    let layer = Arc::new(std::mem::replace(&mut state.active, successor));
    let is_short_of_space = state.room.need(&demand.plus(&demand)).0 > state.room.spare();
    let half_of_space = room.spare().saturating_sub(room.need(&Demand::default()).0) / 2;
    let position = state.group.position;
    state.frozen = Some(Frozen { layer: layer.clone(), position, is_short_of_space, half_of_space });
    state.layer_number += 1;
    storage.pace.store(0, Relaxed);
    storage.recharge(state);
    storage.pager.memory.charge(layer.bytes());
    let overshoot = if defers { deferred } else { room }.overshoot(&demand);
    Some(Plan { layer, room, overshoot, defers, reach })
}
