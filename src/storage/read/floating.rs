//! The list of the floating views, and their way to an anchor and from there to the disk. Whoever has the list keeps
//! commits out while it opens a view or anchors some.

use std::sync::{Arc, OnceLock, Weak};

use super::spill::{Spill, SpillSize};
use super::view::{Anchor, Ground, Kept, Moment};
use super::{Contents, View};
use crate::model::{Result, Revision};
use crate::storage::pending::Layer;
use crate::storage::tree::Pages;
use crate::storage::version::{Opened, Pin, Pins, Version};

/// Oldest first. A view closes without a word, so some are gone.
#[derive(Default)]
pub struct Floating(Vec<(Weak<Moment>, Viewed)>);

/// What commits must keep for a view.
#[derive(Clone, Copy)]
pub struct Viewed {
    pub revision: Revision,
    /// `None` if it sees nothing of the active layer.
    pub spill: Option<SpillSize>,
}

/// The views that a checkpoint has anchored, until it has spilled their layer.
pub struct Anchored {
    anchor: Weak<Anchor>,
    moments: Vec<Weak<Moment>>,
    /// The most that the spill takes.
    pub pages: u64,
}

/// Views that are about to be anchored.
pub struct Overtaken {
    moments: Vec<Arc<Moment>>,
    /// Of the newest, which sees the most.
    pub spill: Option<SpillSize>,
}

impl Floating {
    /// A view of all that is committed. `spill` is what the active layer would take on the disk.
    pub fn open(
        &mut self,
        contents: &Contents,
        spill: Option<SpillSize>,
        opened: Opened,
        has_stopped: bool,
    ) -> View {
        let stack = contents.stack();
        let revision = stack.last_revision;
        let same =
            self.0.last().and_then(|(moment, _)| moment.upgrade()).filter(|it| it.revision == revision);
        let moment = same.unwrap_or_else(|| {
            let superblock = &stack.version.superblock;
            let is_merged = stack.layers().all(Layer::is_empty) && !stack.version.has_backlog();
            let keys = if is_merged { superblock.data.keys().into() } else { OnceLock::new() };
            let (floor, anchor) = (superblock.revision_floor, OnceLock::new());
            let moment = Arc::new(Moment { revision, floor, snapshot: None, anchor, keys });
            if self.0.len() == self.0.capacity() {
                self.0.retain(|(moment, _)| moment.strong_count() > 0);
                self.0.reserve(self.0.len());
            }
            self.0.push((Arc::downgrade(&moment), Viewed { revision, spill }));
            moment
        });
        View::new(moment, opened, has_stopped)
    }

    #[inline]
    pub fn newest(&mut self) -> Option<Viewed> {
        while self.0.pop_if(|(moment, _)| moment.strong_count() == 0).is_some() {}
        self.0.last().map(|(_, viewed)| *viewed)
    }

    /// Those from before `revision`.
    pub fn before(&self, revision: Revision) -> Option<Overtaken> {
        let earlier = self.0.iter().filter(|(_, viewed)| viewed.revision < revision);
        let (moments, spills): (Vec<_>, Vec<_>) =
            earlier.filter_map(|(moment, viewed)| Some((moment.upgrade()?, viewed.spill))).unzip();
        spills.last().map(|&spill| Overtaken { moments, spill })
    }

    /// For when the active layer has just become `frozen`, or a rollback is about to replace `version`.
    pub fn anchor(
        &mut self,
        views: Option<Overtaken>,
        (version, frozen): (&Arc<Version>, Option<&Arc<Layer>>),
        pins: &Pins,
    ) -> Option<Anchored> {
        let anchored = views.and_then(|Overtaken { moments, spill }| {
            rare!(ViewAnchored);
            let layer = frozen.filter(|_| spill.is_some());
            let changes = layer.cloned().map_or(Kept::Nothing, Kept::InMemory);
            let anchor =
                Anchor::new(Ground { version: version.clone(), changes, pin: Some(pins.pin(version, 0)) });
            for moment in &moments {
                moment.anchor.get_or_init(|| anchor.clone());
            }
            let moments = moments.iter().map(Arc::downgrade).collect();
            layer.and(spill).map(|spill| Anchored {
                anchor: Arc::downgrade(&anchor),
                moments,
                pages: spill.pages,
            })
        });
        self.0.retain(|(moment, _)| moment.upgrade().is_some_and(|moment| moment.anchor.get().is_none()));
        rare!(ViewFloatsOn if !self.0.is_empty());
        self.0.iter_mut().for_each(|(_, viewed)| viewed.spill = None);
        anchored
    }
}

impl Anchored {
    /// Their pin, unless they have all been closed. Whoever held their version without it would be taken for a
    /// passing reader, and waited for.
    pub fn pin(&self) -> Option<Pin> {
        self.anchor.upgrade()?.ground().pin
    }

    /// Writes what those that are still open see of the layer.
    pub fn spill(&self, pages: &mut impl Pages) -> Result<Option<Spill>> {
        let Some(Kept::InMemory(layer)) = self.anchor.upgrade().map(|anchor| anchor.ground().changes) else {
            return Ok(None);
        };
        let open: Vec<_> =
            self.moments.iter().filter_map(|moment| Some(moment.upgrade()?.revision)).collect();
        Spill::write(pages, &layer, &open).map(Some)
    }

    /// Has them read `spill` in place of the layer. `version` is theirs with the pages of the spill.
    pub fn move_to(&self, spill: Spill, version: Arc<Version>, pin: Pin) {
        rare!(ViewSpilled);
        if let Some(anchor) = self.anchor.upgrade() {
            anchor.move_to(Ground { version, changes: Kept::OnDisk(Arc::new(spill)), pin: Some(pin) });
        }
    }
}
