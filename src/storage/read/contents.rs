//! All that a read consults, behind one lock: the layers of pending changes, newest first, and the version
//! below them. A reader sees each commit whole. The lock is held for work in memory, never across I/O.

use std::iter::once;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, RwLockReadGuard};

use super::gaps::Gaps;
use crate::format::{Reference, Superblock};
use crate::model::Revision;
use crate::storage::pending::{Found, Layer};
use crate::storage::record::{Cell, Span};
use crate::storage::version::Version;
use crate::storage::writer::Ticket;
use crate::sync::{RwLock, Unpoisoned};

pub struct Contents {
    stack: RwLock<Stack>,
    /// The revision floor of the present version. It changes with a rollback.
    floor: AtomicU64,
}

pub(super) struct Stack {
    /// The changes since the last checkpoint began.
    pub active: Layer,
    /// Counts the layers, so that a reader can tell when `active` is another one.
    pub layer_number: u64,
    /// The changes that a checkpoint is merging.
    pub frozen: Option<Arc<Layer>>,
    pub version: Arc<Version>,
    pub gaps: Gaps,
    pub last_revision: Revision,
}

impl Stack {
    /// The latest pending change to `key`.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Found> {
        self.active.get(key).or_else(|| self.lower_layers().find_map(|layer| layer.get(key)))
    }

    /// Newest first.
    pub fn layers(&self) -> impl DoubleEndedIterator<Item = &Layer> {
        once(&self.active).chain(self.lower_layers().map(|layer| &**layer))
    }

    /// The layers below `active`, newest first.
    #[inline]
    pub fn lower_layers(&self) -> impl DoubleEndedIterator<Item = &Arc<Layer>> {
        self.frozen.iter().chain(&self.version.unmerged)
    }
}

impl Contents {
    pub fn new(version: Arc<Version>) -> Self {
        let Superblock { tail, revision_floor, .. } = version.superblock;
        let (active, gaps) = Default::default();
        let stack =
            Stack { active, layer_number: 0, frozen: None, version, gaps, last_revision: tail.revision };
        Self { stack: RwLock::new(stack), floor: AtomicU64::new(revision_floor.0) }
    }

    /// Its pages are not reused while it is held, and a checkpoint may wait for them, so let go soon.
    pub fn version(&self) -> Arc<Version> {
        self.stack().version.clone()
    }

    pub fn last_revision(&self) -> Revision {
        self.stack().last_revision
    }

    #[inline]
    pub fn floor(&self) -> Revision {
        Revision(self.floor.load(SeqCst))
    }

    /// The memory that the active layer's deleted ranges take.
    pub fn range_bytes(&self) -> usize {
        self.stack().active.deleted().bytes()
    }

    /// Shows the changes up to `revision` to readers, and keeps what the views up to `viewed` see. Returns the
    /// memory that the active layer then takes.
    #[inline]
    pub fn apply<'a>(
        &self,
        cells: impl Iterator<Item = Cell<'a>>,
        revision: Revision,
        viewed: Option<Revision>,
    ) -> usize {
        let stack = &mut *self.stack.write().unpoisoned();
        for cell in cells {
            stack.active.apply(cell, viewed);
            if !cell.kind().is_deletion() {
                stack.gaps.fill(cell.key());
            }
        }
        stack.last_revision = revision;
        stack.active.bytes()
    }

    /// Gives commits a new layer. Returns the old one, and the memory that the new one takes.
    pub fn freeze(&self) -> (Arc<Layer>, usize) {
        let mut stack = self.stack.write().unpoisoned();
        let successor = stack.active.successor();
        let frozen = Arc::new(std::mem::replace(&mut stack.active, successor));
        (stack.frozen, stack.layer_number) = (Some(frozen.clone()), stack.layer_number + 1);
        (frozen, stack.active.bytes())
    }

    /// Lets go of the frozen layer, all of which the version now holds.
    pub fn drop_frozen(&self) {
        let mut stack = self.stack.write().unpoisoned();
        // Deleted keys stay in a backlog, so what scans have learnt of them is still of use.
        let gaps = (!stack.version.has_backlog()).then(|| std::mem::take(&mut stack.gaps));
        let frozen = stack.frozen.take();
        // Freeing them takes a while, so the lock goes first.
        drop((stack, gaps, frozen));
    }

    pub fn publish(&self, version: Arc<Version>) {
        let mut stack = self.stack.write().unpoisoned();
        if version.superblock.revision_floor != self.floor() {
            stack.gaps = Gaps::default();
            self.floor.store(version.superblock.revision_floor.0, SeqCst);
        }
        stack.last_revision = stack.last_revision.max(version.superblock.tail.revision);
        stack.version = version;
    }

    pub fn has_deadlines(&self) -> bool {
        let stack = self.stack();
        let Superblock { data, backlog, .. } = &stack.version.superblock;
        stack.active.next_deadline().is_some()
            || data.deadline().min(backlog.deadline()) != Reference::NO_DEADLINE
    }

    /// Up to `most` keys whose deadline came while they were pending, and whether there are more. They are not
    /// offered again.
    pub fn take_due(&self, now_ms: u64, most: usize) -> (Vec<Vec<u8>>, bool) {
        let is_due = |layer: &Layer| layer.next_deadline().is_some_and(|deadline| deadline <= now_ms);
        if !is_due(&self.stack().active) {
            return (Vec::new(), false);
        }
        let active = &mut self.stack.write().unpoisoned().active;
        let keys = (0..most).filter_map(|_| active.pop_due(now_ms).map(<[u8]>::to_vec)).collect();
        (keys, is_due(active))
    }

    /// Remembers what a scan found, unless a rollback has come since it began at `floor`.
    pub(super) fn note_gap(&self, gap: Span<'_>, observed: Ticket, floor: Revision) {
        let mut stack = self.stack.write().unpoisoned();
        if stack.version.superblock.revision_floor == floor {
            stack.gaps.insert(gap, observed);
        }
    }

    #[inline]
    pub(super) fn stack(&self) -> RwLockReadGuard<'_, Stack> {
        self.stack.read().unpoisoned()
    }
}
