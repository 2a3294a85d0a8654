//! Reading keys: the pending changes first, then the trees. A reader judges expiry by one moment, and
//! gathers in its ticket whatever it saw that is not yet on disk.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::cell::{Entry, OwnedCell};
use super::extent::ExtentList;
use super::pager::Fetch;
use super::pending::Found;
use super::tree::Tree;
use super::version::{Version, value_of};
use super::{Storage, Ticket, View};
use crate::clock::ClockOffset;
use crate::model::{Record, Result, Revision};

pub struct Reader<'a> {
    pub(super) storage: &'a Storage,
    pub(super) view: Option<&'a View>,
    pub now_ms: u64,
    clock_offset: OnceCell<ClockOffset>,
    pub floor: Revision,
    pub ticket: Ticket,
    /// The last revision at the time of the latest read.
    pub as_of: Option<Revision>,
}

#[expect(clippy::large_enum_variant, reason = "a read must not allocate")]
pub enum Lookup {
    Live(Held),
    /// It is not swept yet.
    Expired,
    /// It was deleted since the last checkpoint.
    Tombstone,
    Absent,
}

/// A record, with whatever keeps its bytes in place.
pub struct Held {
    cell: OwnedCell,
    floor: Revision,
    _extents: Option<Arc<Version>>,
}

impl Held {
    #[inline]
    pub fn entry(&self) -> Entry<'_> {
        let entry = self.as_stored();
        Entry { revision: entry.revision.max(self.floor), ..entry }
    }

    /// With the revision that wrote it, even if that is below the floor.
    #[inline]
    pub fn as_stored(&self) -> Entry<'_> {
        self.cell.cell().entry()
    }
}

impl<'a> Reader<'a> {
    /// Reads the live data, or `view`.
    #[inline]
    pub fn new(storage: &'a Storage, view: Option<&'a View>) -> Self {
        let floor = view.map_or_else(|| Revision(storage.floor.load(SeqCst)), |view| view.floor);
        let as_of = view.map(View::revision);
        let (now_ms, clock_offset) = (storage.time.now_ms(), OnceCell::new());
        Self { storage, view, now_ms, clock_offset, floor, ticket: Ticket::default(), as_of }
    }

    /// One offset serves a whole transaction, and only one that has deadlines asks for it.
    #[inline]
    pub fn clock_offset(&self) -> ClockOffset {
        *self.clock_offset.get_or_init(|| self.storage.time.offset_at(self.now_ms))
    }

    /// A stored record as a user is to see it.
    #[inline]
    pub fn unix_record<V>(&self, record: Record<V>) -> Record<V> {
        Record {
            expires_at_ms: record.expires_at_ms.map(|deadline| self.clock_offset().to_unix(deadline)),
            ..record
        }
    }

    /// Whether a rollback has replaced the data since this began, so that its reads may not agree.
    #[inline]
    pub fn is_outdated(&self) -> bool {
        self.view.is_none() && self.storage.floor.load(SeqCst) != self.floor.0
    }

    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Result<Lookup> {
        self.storage.pager.device.check_readable()?;
        let (found, version) = match self.view {
            Some(view) => (view.unmerged.as_ref().and_then(|layer| layer.get(key)), None),
            None => {
                let state = self.storage.state();
                self.as_of = Some(state.last_revision);
                let found =
                    state.active.get(key).or_else(|| state.lower_layers().find_map(|layer| layer.get(key)));
                let version = found.is_none().then(|| state.version.clone());
                (found, version)
            }
        };
        let cell = match found {
            Some(Found::Deleted(revision)) => {
                self.observe(revision);
                return Ok(Lookup::Tombstone);
            }
            Some(Found::Record(cell)) => {
                self.observe(cell.cell().entry().revision);
                cell
            }
            None => {
                let pager = &self.storage.pager;
                let stored = match (&version, self.view) {
                    (Some(version), _) => version.get(pager, key, Fetch::Keep)?,
                    (None, Some(view)) => Tree { pager, root: &view.data }.get(key, Fetch::Keep)?,
                    (None, None) => unreachable!("it reads one or the other"),
                };
                let Some(cell) = stored else { return Ok(Lookup::Absent) };
                cell
            }
        };
        let held = Held { cell, floor: self.floor, _extents: version };
        Ok(if self.has_expired(&held.entry()) { Lookup::Expired } else { Lookup::Live(held) })
    }

    /// The value of an entry that is held, or that a scan is visiting.
    #[inline]
    pub fn value<'e>(&self, entry: &Entry<'e>, in_scan: bool) -> Result<Cow<'e, [u8]>> {
        value_of(&self.storage.pager, entry, if in_scan { Fetch::InPassing } else { Fetch::Keep })
    }

    #[inline]
    pub fn value_len(&self, entry: &Entry<'_>) -> Result<usize> {
        if entry.kind.is_large() {
            return ExtentList::decode(entry.body, &self.storage.pager)?.value_len(&self.storage.pager);
        }
        Ok(entry.body.len())
    }

    /// A key that a durable reply shows as expired must stay so, whatever the clock does after a restart.
    #[inline]
    pub fn has_expired(&mut self, entry: &Entry<'_>) -> bool {
        let expired = entry.is_expired(self.now_ms);
        if expired && !planted!(ExpiryNotPersisted) {
            self.ticket.time_ms = self.ticket.time_ms.max(entry.deadline);
        }
        expired
    }

    #[inline]
    pub(super) fn observe(&mut self, revision: Revision) {
        if !planted!(UnsyncedReadAsDurable) {
            self.ticket.revision = self.ticket.revision.max(revision);
        }
    }
}

impl Storage {
    /// Up to `most` keys whose deadline came while they were pending. They are not offered again.
    pub fn take_due_pending(&self, now_ms: u64, most: usize) -> (Vec<Vec<u8>>, bool) {
        let is_due =
            |layer: &super::pending::Layer| layer.next_deadline().is_some_and(|deadline| deadline <= now_ms);
        if !is_due(&self.state().active) {
            return (Vec::new(), false);
        }
        let active = &mut self.state_mut().active;
        let keys = (0..most).filter_map(|_| active.pop_due(now_ms).map(<[u8]>::to_vec)).collect();
        (keys, is_due(active))
    }
}
