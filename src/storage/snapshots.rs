//! Snapshots: a root that is kept. Named ones are in the file; a view is in memory only.

use std::sync::Arc;

use super::cell::{ChangeList, Entry, Kind};
use super::checkpointer::Checkpointer;
use super::draft::Draft;
use super::pending::{Layer, Sorted};
use super::span::Span;
use super::tree::{Merge, Pages, Progress, Sharing, exclusive_pages};
use super::version::needs_repair;
use super::{Event, Intent, Storage, View, unmerged};
use crate::format::{RegionKind, Root, SnapshotRecord, Superblock};
use crate::model::limits::{MAX_SNAPSHOT_NAME_BYTES, MAX_SNAPSHOTS};
use crate::model::{Error, ErrorKind, Quoted, Result, Revision, SnapshotInfo};
use crate::sync::Unpoisoned;

impl Checkpointer<'_> {
    /// Holds what a checkpoint with the intent to pin has made.
    pub fn into_view(self, snapshot: Option<&str>) -> Result<View> {
        if snapshot.is_none() && self.storage.version().has_backlog() {
            return Err(needs_repair());
        }
        self.hold(snapshot)
    }

    fn hold(self, snapshot: Option<&str>) -> Result<View> {
        let mut view = View::new(self.storage.version(), snapshot)?;
        self.storage.pins.lock().unpoisoned().push(view.pin(self.storage.time.uptime()));
        Ok(view)
    }
}

impl Storage {
    /// Holds the present state, or a named snapshot, for as long as the view lives.
    pub fn pin(&self, snapshot: Option<&str>) -> Result<View> {
        // A store that has stopped reuses no page, so what its tree holds can still be read.
        if let (Some(_), Some(name)) = (self.pager.device.failure(), snapshot) {
            return View::new(self.version(), Some(name));
        }
        let mut checkpointer = self.checkpointer()?;
        snapshot.map(|name| self.version().snapshot(name).map(drop)).transpose()?;
        checkpointer.run(if snapshot.is_some() { Intent::Hold } else { Intent::Pin })?;
        checkpointer.into_view(snapshot)
    }

    /// As `pin`, but only the view's version is of use, since damage may have left a backlog.
    pub fn pin_version(&self) -> Result<View> {
        let mut checkpointer = self.checkpointer()?;
        checkpointer.run(Intent::Pin)?;
        checkpointer.hold(None)
    }

    pub fn create_snapshot(&self, name: &str) -> Result<Revision> {
        let quoted = Quoted(name.as_bytes());
        if name.is_empty() || name.len() > MAX_SNAPSHOT_NAME_BYTES || name.contains(char::is_control) {
            return Err(Error::bad_request(format!(
                "{quoted} cannot name a snapshot: a name is 1 to {MAX_SNAPSHOT_NAME_BYTES} bytes, without control characters"
            )));
        }
        let mut checkpointer = self.checkpointer()?;
        if self.version().snapshot(name).is_ok() {
            return Err(Error::new(
                ErrorKind::AlreadyExists,
                format!("a snapshot named {quoted} exists already"),
            ));
        }
        if self.version().snapshots.len() >= MAX_SNAPSHOTS {
            return Err(Error::too_large(format!(
                "a store holds at most {MAX_SNAPSHOTS} snapshots; drop one first"
            )));
        }
        let revision = checkpointer.run(Intent::Pin)?;
        checkpointer.amend(
            |_| (),
            |draft, base| {
                const PAGES_FOR_A_ROW: u64 = 4;
                if base.unmerged.is_some() || base.has_backlog() {
                    return Err(needs_repair());
                }
                if draft.allocator.available(RegionKind::Snapshots) + self.state().room.spare()
                    < PAGES_FOR_A_ROW
                {
                    return Err(Error::new(
                        ErrorKind::Full,
                        "no room for a snapshot; drop one, or run \"jubectl grow\"",
                    ));
                }
                let Superblock { data, generation, revision_floor, .. } = base.superblock;
                let record = SnapshotRecord {
                    data,
                    generation,
                    revision,
                    revision_floor,
                    created_at_ms: self.time.now_ms(),
                };
                self.edit_table(draft, Entry::new(name.as_bytes(), Kind::Bytes, &record.encode()))
            },
        )?;
        Ok(revision)
    }

    pub fn drop_snapshot(&self, name: &str) -> Result<()> {
        self.checkpointer()?.amend(
            |_| (),
            |draft, base| {
                let sharing = base.sharing_with_snapshot(&self.pager, name);
                sharing.release_tree(&base.snapshot(name)?.data, &mut |pages, born, key| {
                    draft.free(pages, born, key)
                })?;
                self.edit_table(draft, Entry::new(name.as_bytes(), Kind::Deleted, &[]))
            },
        )
    }

    /// Makes a snapshot's data the live data, as one new revision. Every snapshot stays.
    pub fn rollback(&self, name: &str) -> Result<Revision> {
        let mut checkpointer = self.checkpointer()?;
        let data = self.version().snapshot(name)?.data;
        let revision = Revision(checkpointer.run(Intent::Pause)?.0 + 1);
        let change = |superblock: &mut Superblock| {
            (superblock.data, superblock.backlog) = (data, Root::default());
            superblock.break_history(revision);
        };
        checkpointer.amend_with_empty_log(change, |draft, base| {
            let sharing = base.sharing_with_live(&self.pager);
            let mut free = |pages, born, key| draft.free(pages, born, key);
            sharing.release_tree(&base.superblock.data, &mut free)?;
            sharing.with_none().release_tree(&base.superblock.backlog, &mut free)?;
            // Retry tokens outlive a rollback, those that await a repair too.
            let mut tokens = ChangeList::default();
            for cell in base
                .unmerged
                .iter()
                .flat_map(|layer| layer.cells())
                .filter(|cell| Span::is_system(cell.key()))
            {
                tokens.push(&cell.entry());
            }
            unmerged::keep(self, draft, &tokens)
        })?;
        // Watchers must learn that their history has ended.
        self.events.announce(Event::Synced { took: Default::default(), transactions: 0, bytes: 0 });
        Ok(revision)
    }

    /// Oldest first.
    pub fn list_snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        let version = self.version();
        let mut oldest_first: Vec<_> = version.snapshots.iter().collect();
        oldest_first.sort_by_key(|(_, record)| record.generation);
        let roots: Vec<_> = oldest_first.iter().map(|(_, record)| (record.generation, record.data)).collect();
        let alone = exclusive_pages(&self.pager, &version.superblock, &roots)?;
        let describe = |((name, record), alone): (&(String, SnapshotRecord), u64)| SnapshotInfo {
            name: name.clone(),
            revision: record.revision,
            created_at_ms: record.created_at_ms,
            keys: record.data.keys(),
            exclusive_bytes: self.pager.header.offset(alone),
        };
        Ok(oldest_first.into_iter().zip(alone).map(describe).collect())
    }

    fn edit_table(&self, draft: &mut Draft<'_>, row: Entry<'_>) -> Result<()> {
        // A merge lets the higher revision win, and generations serve here as revisions.
        let mut changes = ChangeList::default();
        changes.push(&Entry { revision: Revision(draft.generation().0), ..row });
        let changes = Sorted::new(Arc::new(Layer::of(&changes)));
        let (mut table, mut progress) = (draft.superblock.snapshots, Progress::default());
        draft.region = RegionKind::Snapshots;
        Merge::new(draft, &Sharing::new(&self.pager, []), None, &changes, &mut progress)
            .run(&mut table, Span::ALL)?;
        if !progress.unmerged.is_empty() {
            return Err(Error::corrupt("the table of snapshots is damaged; run \"jubectl validate\""));
        }
        draft.superblock.snapshots = table;
        Ok(())
    }
}
