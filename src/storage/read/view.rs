//! Users' data as it was at one revision.
//!
//! A view starts out *floating*: it reads the live contents, and passes over the changes that came after it. The
//! active layer keeps the cells that it sees. That costs no page and no copy, and goes on through any checkpoint that
//! merges nothing later than the view. One that does gives it an *anchor*: the version from before, pinned, and the
//! frozen layer, which the same checkpoint then spills to the disk. All the views of a layer share one anchor.

use std::sync::{Arc, OnceLock};

use super::Contents;
use super::spill::Spill;
use super::window::Window;
use crate::format::Root;
use crate::model::{Result, Revision};
use crate::storage::pages::Pager;
use crate::storage::pending::{Found, Layer};
use crate::storage::version::{Opened, Pin, Version};
use crate::storage::writer::Ticket;
use crate::sync::{RwLock, Unpoisoned};

#[derive(Clone)]
pub struct View {
    pub(super) moment: Arc<Moment>,
    /// Nothing more will reach the disk, so it is read as it is.
    pub(super) is_of_stopped_store: bool,
    _opened: Option<Opened>,
}

/// What the views of one revision share.
pub(super) struct Moment {
    pub revision: Revision,
    pub floor: Revision,
    /// A named snapshot's tree, which stands in for all that the version holds.
    pub snapshot: Option<Root>,
    pub anchor: OnceLock<Arc<Anchor>>,
    pub keys: OnceLock<u64>,
}

pub(super) struct Anchor(RwLock<Ground>);

/// A version, and the changes above it.
#[derive(Clone)]
pub(super) struct Ground {
    pub version: Arc<Version>,
    pub changes: Kept,
    /// Dropped last, so the store never takes a view that is gone for a passing reader.
    pub pin: Option<Pin>,
}

#[derive(Clone)]
pub(super) enum Kept {
    Nothing,
    InMemory(Arc<Layer>),
    OnDisk(Arc<Spill>),
}

impl Anchor {
    pub fn new(ground: Ground) -> Arc<Self> {
        Arc::new(Self(RwLock::new(ground)))
    }

    pub fn ground(&self) -> Ground {
        self.0.read().unpoisoned().clone()
    }

    pub fn move_to(&self, ground: Ground) {
        *self.0.write().unpoisoned() = ground;
    }
}

impl View {
    pub(super) fn new(moment: Arc<Moment>, opened: Opened, is_of_stopped_store: bool) -> Self {
        Self { moment, is_of_stopped_store, _opened: Some(opened) }
    }

    /// Without a pin it is for one transaction.
    pub fn of_snapshot(version: Arc<Version>, name: &str, pin: Option<(Pin, Opened)>) -> Result<Self> {
        let (record, (pin, _opened)) = (*version.snapshot(name)?, pin.unzip());
        let moment = Moment {
            revision: record.revision,
            floor: record.revision_floor,
            snapshot: Some(record.data),
            anchor: Anchor::new(Ground { version, changes: Kept::Nothing, pin }).into(),
            keys: record.data.keys().into(),
        };
        Ok(Self { moment: Arc::new(moment), is_of_stopped_store: false, _opened })
    }

    pub fn revision(&self) -> Revision {
        self.moment.revision
    }

    /// For a reply that depends on all of it.
    pub fn ticket(&self) -> Ticket {
        if self.is_of_stopped_store { Ticket::default() } else { Ticket::of_revision(self.revision()) }
    }

    /// The number of its keys, if that takes no lookups. All that it holds is then durable.
    pub fn known_keys(&self) -> Option<u64> {
        self.moment.keys.get().copied()
    }

    /// What the changes above the trees say of `key`, and the version that holds those trees.
    pub(super) fn find(
        &self,
        contents: &Contents,
        pager: &Pager,
        key: &[u8],
    ) -> Result<(Option<Found>, Arc<Version>)> {
        let as_of = self.revision();
        let Ground { version, changes, .. } = {
            // An anchor is set before a version is shown that holds anything later, so it is looked for second.
            let stack = contents.stack();
            let Some(anchor) = self.moment.anchor.get() else {
                let found = stack.layers().find_map(|layer| layer.get_as_of(key, as_of));
                return Ok((found, stack.version.clone()));
            };
            anchor.ground()
        };
        let found = match changes {
            Kept::Nothing => None,
            Kept::InMemory(layer) => layer.get_as_of(key, as_of),
            Kept::OnDisk(spill) => spill.get(pager, key, as_of)?,
        };
        Ok((found.or_else(|| self.unmerged(&version)?.get(key)), version))
    }

    /// Adds all that lies above the data tree to `window`. Returns that tree, and what keeps it in place.
    pub(super) fn fill(
        &self,
        contents: &Contents,
        pager: &Pager,
        window: &mut Window,
    ) -> Result<(Root, Arc<Version>)> {
        window.as_of = self.revision();
        // The lock is given up between rounds of sorting, to let commits in.
        let Ground { version, changes, .. } = loop {
            let stack = contents.stack();
            if let Some(anchor) = self.moment.anchor.get() {
                break anchor.ground();
            }
            if window.add(&stack.active) {
                let changes = stack.frozen.clone().map_or(Kept::Nothing, Kept::InMemory);
                break Ground { version: stack.version.clone(), changes, pin: None };
            }
            drop(stack);
            Window::spend_round()?;
        };
        match changes {
            Kept::Nothing => {}
            Kept::InMemory(layer) => window.add_whole(&layer)?,
            Kept::OnDisk(spill) => window.add_spill(pager, &spill)?,
        }
        self.unmerged(&version).map_or(Ok(()), |layer| window.add_whole(layer))?;
        if self.moment.snapshot.is_none() {
            window.add_backlog(pager, &version)?;
        }
        Ok((self.moment.snapshot.unwrap_or(version.superblock.data), version))
    }

    fn unmerged<'v>(&self, version: &'v Version) -> Option<&'v Layer> {
        version.unmerged.as_deref().filter(|_| self.moment.snapshot.is_none())
    }
}
