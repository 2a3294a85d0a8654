//! All that a commit changes and a read consults, behind one lock. The lock is held for work in memory,
//! never across a write or a sync.

use std::sync::{Arc, RwLockReadGuard, RwLockWriteGuard};

use super::Storage;
use super::cell::ChangeList;
use super::demand::Demand;
use super::pending::Layer;
use super::room::Room;
use super::scan::Gaps;
use super::version::Version;
use crate::model::Revision;
use crate::sync::Unpoisoned;

pub struct State {
    /// The changes since the last checkpoint began, and the space that they will take.
    pub active: Layer,
    pub demand: Demand,
    /// Counts the layers, so that a reader can tell when `active` is another one.
    pub layer_number: u64,
    /// The changes that a checkpoint is merging.
    pub frozen: Option<Frozen>,
    pub version: Arc<Version>,
    pub room: Room,
    pub gaps: Gaps,
    pub group: OpenGroup,
    pub last_revision: Revision,
    pub commits: u64,
    pub gate: Gate,
    /// The checkpointer is at work, so `room` may be about to change.
    pub checkpointing: bool,
    /// A commit has waited so long that the others must let it go first.
    pub yielding: bool,
    /// Settling met a damaged page when it was last tried.
    pub backlog_is_stuck: bool,
    /// What `active` and `group` are charged to the memory limit.
    pub charged: usize,
}

pub struct Frozen {
    pub layer: Arc<Layer>,
    /// Where the log stood when it was frozen.
    pub position: u64,
    /// Free space, rather than memory or the ring, is what writers will run out of during this checkpoint.
    pub is_short_of_space: bool,
    /// The most pages that the next layer may need, so that it leaves writers some during its own checkpoint.
    pub half_of_space: u64,
}

/// The commits that the next sync will make durable.
#[derive(Default)]
pub struct OpenGroup {
    pub changes: ChangeList,
    pub transactions: u64,
    /// Where in the log it will be written.
    pub position: u64,
    pub holds_buffered: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Open,
    /// Commits wait, as the ring moves or a rollback replaces the tree.
    Paused,
    Closed,
}

impl State {
    pub fn new(version: Arc<Version>) -> Self {
        let tail = version.superblock.tail;
        Self {
            active: Layer::default(),
            demand: Demand::default(),
            layer_number: 0,
            frozen: None,
            room: Room::measure(&version, &[]),
            version,
            gaps: Gaps::default(),
            group: OpenGroup { position: tail.position, ..OpenGroup::default() },
            last_revision: tail.revision,
            commits: 0,
            gate: Gate::Open,
            checkpointing: false,
            yielding: false,
            backlog_is_stuck: false,
            charged: 0,
        }
    }

    /// The layers below `active`, newest first.
    #[inline]
    pub fn lower_layers(&self) -> impl DoubleEndedIterator<Item = &Arc<Layer>> {
        self.frozen.as_ref().map(|frozen| &frozen.layer).into_iter().chain(&self.version.unmerged)
    }

    #[inline]
    pub fn frozen_bytes(&self) -> usize {
        self.frozen.as_ref().map_or(0, |frozen| frozen.layer.bytes())
    }

    /// The first position that the log may not reach before the next checkpoint is done.
    #[inline]
    pub fn ring_limit(&self) -> u64 {
        self.version.superblock.tail.position + self.version.superblock.ring_pages()
    }
}

impl Storage {
    #[inline]
    pub(super) fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().unpoisoned()
    }

    #[inline]
    pub(super) fn state_mut(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unpoisoned()
    }

    pub fn last_revision(&self) -> Revision {
        self.state().last_revision
    }

    /// Its pages are not reused while it is held, and a checkpoint may wait for them, so let go soon.
    pub fn version(&self) -> Arc<Version> {
        self.state().version.clone()
    }

    #[inline]
    pub(super) fn recharge(&self, state: &mut State) {
        let group = state.group.changes.bytes().len() & !0xFFFF;
        let bytes = state.active.bytes() + group;
        self.pager.memory.recharge(&mut state.charged, bytes);
    }
}
