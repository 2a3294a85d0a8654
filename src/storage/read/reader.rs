//! One transaction's reads. A key is looked for in the pending changes, then the backlog, then the tree. A scan
//! lays the same over one another a window at a time. Its caller holds a lock on the range, so the contents stay
//! the same though checkpoints move them about.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::sync::Arc;

use super::overlay::{Scannable, scan_with_changes};
use super::window::Window;
use super::{Contents, View};
use crate::clock::ClockOffset;
use crate::format::Root;
use crate::model::{Record, Result, Revision, successor};
use crate::storage::base::Base;
use crate::storage::pages::{ExtentList, Fetch, Haste, Loan, value_of};
use crate::storage::pending::Found;
use crate::storage::record::{Entry, OwnedCell, Span};
use crate::storage::tree::Tree;
use crate::storage::version::Version;
use crate::storage::writer::Ticket;

/// Windows start small, since many scans want one record, and double.
const FIRST_WINDOW: usize = 16;
const LARGEST_WINDOW: usize = 1024;
const DEAD_KEYS_WORTH_A_GAP: usize = 8;
/// For counting work.
const CHANGES_LIKE_A_LEAF: usize = 16;

pub struct Reader<'a> {
    base: &'a Base,
    contents: &'a Contents,
    view: Option<&'a View>,
    /// A store that has stopped persists nothing more. Its views are read all the same, at any time, and one
    /// that was opened since then is read as it is.
    awaits_time: bool,
    awaits_revisions: bool,
    clock_offset: OnceCell<ClockOffset>,
    pub now_ms: u64,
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

/// One scan's passage over dead keys, up to its first live one.
#[derive(Default)]
struct Approach {
    dead: usize,
    /// The first live key, kept only if the way there was long.
    first_live: Option<Vec<u8>>,
    arrived: bool,
}

impl<'a> Reader<'a> {
    /// Reads the live data, or `view`.
    #[inline]
    pub fn new(base: &'a Base, contents: &'a Contents, view: Option<&'a View>) -> Self {
        Self {
            base,
            contents,
            view,
            awaits_time: view.is_none() || base.pager.device().failure().is_none(),
            awaits_revisions: view.is_none_or(|view| !view.is_of_stopped_store),
            clock_offset: OnceCell::new(),
            floor: view.map_or_else(|| contents.floor(), |view| view.moment.floor),
            now_ms: base.time.now_ms(),
            ticket: Ticket::default(),
            as_of: view.map(View::revision),
        }
    }

    /// One offset serves a whole transaction, and only one that has deadlines asks for it.
    #[inline]
    pub fn clock_offset(&self) -> ClockOffset {
        *self.clock_offset.get_or_init(|| self.base.time.offset_at(self.now_ms))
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
        self.view.is_none() && self.contents.floor() != self.floor
    }

    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Result<Lookup> {
        let pager = &self.base.pager;
        pager.device().check_readable()?;
        let (found, version) = match self.view {
            Some(view) => {
                view.find(self.contents, pager, key).map(|(found, version)| (found, Some(version)))?
            }
            None => {
                let stack = self.contents.stack();
                self.as_of = Some(stack.last_revision);
                let found = stack.get(key);
                let version = found.is_none().then(|| stack.version.clone());
                (found, version)
            }
        };
        let cell = match found {
            Some(Found::Deleted(revision)) => {
                self.observe(Ticket::of_revision(revision));
                return Ok(Lookup::Tombstone);
            }
            Some(Found::Record(cell)) => {
                self.observe(Ticket::of_revision(cell.cell().entry().revision));
                cell
            }
            None => {
                let stored = match (self.view.and_then(|view| view.moment.snapshot.as_ref()), &version) {
                    (Some(root), _) => Tree { pager, root }.get(key, Fetch::Keep)?,
                    (None, Some(version)) => version.get(pager, key, Fetch::Keep)?,
                    (None, None) => unreachable!("it takes the version unless it has found the key"),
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
        value_of(&self.base.pager, entry, if in_scan { Fetch::InPassing } else { Fetch::Keep })
    }

    /// A large value, if the cache can lend it.
    #[inline]
    pub fn lend(&self, entry: &Entry<'_>) -> Option<Loan> {
        entry
            .kind
            .is_large()
            .then(|| ExtentList::decode(entry.body, &self.base.pager).ok()?.lend(&self.base.pager))?
    }

    #[inline]
    pub fn value_len(&self, entry: &Entry<'_>) -> Result<usize> {
        ExtentList::len_of(&self.base.pager, entry)
    }

    /// A key that a durable reply shows as expired must stay so, whatever the clock does after a restart.
    #[inline]
    pub fn has_expired(&mut self, entry: &Entry<'_>) -> bool {
        let expired = entry.is_expired(self.now_ms);
        if expired && !planted!(ExpiryNotPersisted) {
            self.observe(Ticket::of_time(entry.deadline));
        }
        expired
    }

    /// Visits the live records of users' keys in `span` until `visit` returns false. Returns whether it got to
    /// the end.
    pub fn scan(
        &mut self,
        span: Span<'_>,
        reverse: bool,
        mut visit: impl FnMut(&Self, Entry<'_>) -> Result<bool>,
    ) -> Result<bool> {
        self.base.pager.device().check_readable()?;
        let (mut start, mut end) = (span.start.to_vec(), span.end.to_vec());
        let (mut approach, mut most, mut goes_on) = (Approach::default(), FIRST_WINDOW, true);
        while goes_on && start < end {
            let (mut window, root, _version) =
                self.window(Span { start: &start, end: &end }, reverse, most)?;
            goes_on = self.scan_window(&mut window, &root, reverse, &mut approach, &mut visit)?;
            Haste::spend(window.len() / CHANGES_LIKE_A_LEAF)?;
            let covered = window.span();
            if reverse {
                covered.start.clone_into(&mut end)
            } else {
                covered.end.clone_into(&mut start)
            }
            most = LARGEST_WINDOW.min(2 * most);
        }
        if approach.dead >= DEAD_KEYS_WORTH_A_GAP && self.view.is_none() {
            let after = approach.first_live.as_deref().map(successor);
            let gap = match (&approach.first_live, &after) {
                (Some(_), Some(start)) if reverse => Span { start, ..span },
                (Some(end), _) => Span { end, ..span },
                _ => span,
            };
            self.contents.note_gap(gap, self.ticket, self.floor);
        }
        Ok(goes_on)
    }

    /// The next window of `rest`, the tree below it, and what keeps that tree in place.
    fn window(&mut self, rest: Span<'_>, reverse: bool, most: usize) -> Result<(Window, Root, Arc<Version>)> {
        if let Some(view) = self.view {
            let mut window = Window::new(rest, reverse, most);
            let (root, version) = view.fill(self.contents, &self.base.pager, &mut window)?;
            return Ok((window, root, version));
        }
        // The lock is given up between rounds of sorting, to let commits in.
        let (mut window, layers, version) = loop {
            let stack = self.contents.stack();
            let skipped = stack.gaps.skip(rest, reverse, self.now_ms);
            rare!(GapSkipped if skipped.is_some());
            let (rest, observed) = skipped.unwrap_or((rest, Ticket::default()));
            self.ticket = self.ticket.max(observed);
            let mut window = Window::new(rest, reverse, most);
            if window.add(&stack.active) {
                self.as_of = Some(stack.last_revision);
                break (window, Vec::from_iter(stack.lower_layers().cloned()), stack.version.clone());
            }
            drop(stack);
            Window::spend_round()?;
        };
        layers.iter().try_for_each(|layer| window.add_whole(layer))?;
        window.add_backlog(&self.base.pager, &version)?;
        Ok((window, version.superblock.data, version))
    }

    /// Returns whether to go on.
    fn scan_window(
        &mut self,
        window: &mut Window,
        root: &Root,
        reverse: bool,
        approach: &mut Approach,
        visit: &mut impl FnMut(&Self, Entry<'_>) -> Result<bool>,
    ) -> Result<bool> {
        let taken = window.len();
        let (span, deleted, changes) = window.resolve();
        // Cheaper than tracking how far it reads, and at worst the reply waits for one more sync.
        let revisions = changes.iter().map(|change| change.revision);
        let newest = revisions.chain(deleted.overlapping(span).map(|(_, revision)| revision)).max();
        // Some come from the disk, and no reply may wait for a revision that was never issued.
        self.observe(Ticket::of_revision(newest.min(self.as_of).unwrap_or_default()));
        if !approach.arrived {
            approach.dead += taken - changes.len();
        }
        let mut tree = Tree { pager: &self.base.pager, root };
        scan_with_changes(
            &mut tree,
            (&changes, &deleted),
            span,
            reverse,
            #[inline(always)]
            |_, entry| {
                if entry.kind.is_deletion() || self.has_expired(&entry) {
                    approach.dead += usize::from(!approach.arrived);
                    return Ok(true);
                }
                if !std::mem::replace(&mut approach.arrived, true) && approach.dead >= DEAD_KEYS_WORTH_A_GAP {
                    approach.first_live = Some(entry.key.to_vec());
                }
                visit(self, Entry { revision: entry.revision.max(self.floor), ..entry })
            },
        )
    }

    #[inline]
    fn observe(&mut self, seen: Ticket) {
        let awaits = if seen.time_ms > 0 {
            self.awaits_time
        } else {
            self.awaits_revisions && !planted!(UnsyncedReadAsDurable)
        };
        if awaits {
            self.ticket = self.ticket.max(seen);
        }
    }
}

impl Scannable for Reader<'_> {
    fn scan_entries(
        &mut self,
        span: Span<'_>,
        reverse: bool,
        visit: &mut impl FnMut(&Self, Entry<'_>) -> Result<bool>,
    ) -> Result<bool> {
        self.scan(span, reverse, visit)
    }
}
