//! The changes between two checkpoints: the latest cell of each key, found by hash, and the deleted ranges.
//! What a later change replaces is kept if an open view sees it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry as TableEntry;

use super::cells::{Cells, Place};
use super::deleted::Deleted;
use super::order::{Order, Slot};
use crate::model::Revision;
use crate::storage::record::{Cell, ChangeList, Changes, Kind, OwnedCell, Span, SpanMap};
use crate::sync::{Mutex, Unpoisoned};

/// A key's place, its rank in the order, and what sorting takes for it.
const BYTES_PER_KEY: usize = 8 + 4 + 16;
/// An entry of a map whose nodes are half full.
const BYTES_PER_REPLACED: usize = 48;

#[derive(Default)]
pub struct Layer {
    cells: Cells,
    places: Vec<Place>,
    /// Each slot with its key's hash, so that growing the table reads no key.
    index: HashTable<(u32, Slot)>,
    hasher: RandomState,
    /// The cells that were replaced while a view saw them.
    replaced: BTreeMap<(Slot, Revision), Place>,
    deleted: Deleted,
    /// A time at which to look at a slot again: no later than its deadline.
    deadlines: BinaryHeap<Reverse<(u64, Slot)>>,
    order: Mutex<Order>,
}

/// What a layer knows of a key.
pub enum Found {
    Record(OwnedCell),
    Deleted(Revision),
}

impl Found {
    /// From a key's own change, and the revision that deleted a range around it.
    #[inline]
    pub fn of<'a>(
        cell: Option<Cell<'a>>,
        range_deleted: Option<Revision>,
        own: impl FnOnce(Cell<'a>) -> OwnedCell,
    ) -> Option<Self> {
        let Some(cell) = cell else { return range_deleted.map(Self::Deleted) };
        if cell.kind().is_deletion() || range_deleted.is_some_and(|revision| revision > cell.entry().revision)
        {
            return Some(Self::Deleted(cell.entry().revision.max(range_deleted.unwrap_or_default())));
        }
        Some(Self::Record(own(cell)))
    }
}

impl Layer {
    /// More would outgrow a `Place`.
    pub const MAX_BYTES: usize = 1 << 30;

    /// An empty layer with room in its table for as many keys as this one has.
    pub fn successor(&self) -> Self {
        Self { index: HashTable::with_capacity(self.len()), ..Self::default() }
    }

    pub fn of(changes: &ChangeList) -> Self {
        let mut layer = Self::default();
        changes.iter().for_each(|cell| layer.apply(cell, None));
        layer
    }

    /// One layer with all that `layers` hold, oldest first.
    pub fn joined<'a>(layers: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut all = Self::default();
        for layer in layers {
            let ranges = layer.deleted.latest().overlapping(Span::ALL);
            ranges.for_each(|(span, revision)| all.deleted.insert(span, revision, None));
            layer.cells().for_each(|cell| all.apply(cell, None));
        }
        all
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty() && self.deleted.latest().is_empty()
    }

    /// Keys with a change of their own.
    pub fn len(&self) -> usize {
        self.places.len()
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        // Rounded up, so that the figure, and with it the shared count of memory, seldom changes.
        let keys = self.places.len() * BYTES_PER_KEY + self.replaced.len() * BYTES_PER_REPLACED;
        let keys = keys.next_multiple_of(4096);
        let deadlines = self.deadlines.capacity() * size_of::<(u64, Slot)>();
        self.cells.bytes() + keys + self.index.allocation_size() + deadlines + self.deleted.bytes()
    }

    /// The change must be later than any other to its key. `viewed` is the revision of the newest open view.
    #[inline]
    pub fn apply(&mut self, cell: Cell<'_>, viewed: Option<Revision>) {
        if cell.kind() == Kind::RangeDeleted {
            let entry = cell.entry();
            return self.deleted.insert(Span { start: entry.key, end: entry.body }, entry.revision, viewed);
        }
        let hash = self.hash(cell.key());
        let same_key = |&(other, slot): &(u32, Slot)| {
            other == hash && self.cells.get(self.places[slot as usize]).key() == cell.key()
        };
        let (slot, earlier_deadline) =
            match self.index.entry(spread(hash), same_key, |&(hash, _)| spread(hash)) {
                TableEntry::Occupied(found) => {
                    let slot = found.get().1;
                    let place = &mut self.places[slot as usize];
                    let old = self.cells.get(*place);
                    let (deadline, revision) = (old.deadline(), viewed.map(|_| old.entry().revision));
                    *place = match revision.filter(|_| revision <= viewed && !planted!(ViewedCellReplaced)) {
                        Some(revision) => {
                            self.replaced.insert((slot, revision), *place);
                            self.cells.push(cell.bytes())
                        }
                        None => self.cells.replace(*place, cell.bytes()),
                    };
                    (slot, deadline)
                }
                TableEntry::Vacant(vacant) => {
                    let slot = self.places.len() as Slot;
                    vacant.insert((hash, slot));
                    self.places.push(self.cells.push(cell.bytes()));
                    (slot, None)
                }
            };
        if let Some(deadline) =
            cell.deadline().filter(|&deadline| earlier_deadline.is_none_or(|earlier| deadline < earlier))
        {
            self.deadlines.push(Reverse((deadline, slot)));
        }
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Found> {
        let range_deleted = self.deleted.latest().at(key).map(|(_, revision)| revision);
        self.found(self.slot_of(key).map(|slot| self.places[slot as usize]), range_deleted)
    }

    /// As `get`, for a view that has been open since that revision.
    pub fn get_as_of(&self, key: &[u8], as_of: Revision) -> Option<Found> {
        self.found(
            self.slot_of(key).and_then(|slot| self.place_as_of(slot, as_of)),
            self.deleted.at(key, as_of),
        )
    }

    /// `None` if the slot's first change came later.
    #[inline]
    pub fn cell_as_of(&self, slot: Slot, as_of: Revision) -> Option<Cell<'_>> {
        self.place_as_of(slot, as_of).map(|place| self.cells.get(place))
    }

    /// The cells that one of `views` sees, in the order of keys and then of revisions. The views must be in order.
    pub fn seen_by<'a>(&'a self, views: &'a [Revision]) -> impl Iterator<Item = Cell<'a>> {
        Order::sorted(self.len(), |slot| self.cell(slot).key()).into_iter().flat_map(move |slot| {
            let replaced = self.replaced.range((slot, Revision(0))..(slot + 1, Revision(0)));
            let cells = replaced.map(|(_, &place)| self.cells.get(place)).chain([self.cell(slot)]);
            let successors =
                cells.clone().skip(1).map(|next| next.entry().revision).chain([Revision(u64::MAX)]);
            cells.zip(successors).filter_map(move |(cell, until)| {
                let first = views.get(views.partition_point(|&view| view < cell.entry().revision))?;
                (*first < until).then_some(cell)
            })
        })
    }

    pub fn has_own_change(&self, key: &[u8]) -> bool {
        self.slot_of(key).is_some()
    }

    #[inline]
    pub fn cell(&self, slot: Slot) -> Cell<'_> {
        self.cells.get(self.places[slot as usize])
    }

    pub fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        self.places.iter().map(|&place| self.cells.get(place))
    }

    pub fn deleted(&self) -> &Deleted {
        &self.deleted
    }

    /// Lends the keys from the start of `span` on or, in reverse, up to its end, as sorted runs. `None` if the
    /// order still has to catch up: then this must be called again.
    pub fn with_runs<T>(
        &self,
        span: Span<'_>,
        reverse: bool,
        look: impl FnOnce(Vec<&[Slot]>) -> T,
    ) -> Option<T> {
        let (mut order, key) = (self.order.lock().unpoisoned(), |slot| self.cell(slot).key());
        order.catch_up(self.len(), key).then(|| look(order.runs_from(key, span, reverse).collect()))
    }

    pub fn next_deadline(&self) -> Option<u64> {
        self.deadlines.peek().map(|Reverse((deadline, _))| *deadline)
    }

    /// Looks at the earliest deadline, if it has come. Returns the key if that is still its deadline.
    pub fn pop_due(&mut self, now_ms: u64) -> Option<&[u8]> {
        self.next_deadline().filter(|&deadline| deadline <= now_ms)?;
        let Reverse((_, slot)) = self.deadlines.pop()?;
        let deadline = self.cell(slot).deadline()?;
        if deadline > now_ms {
            self.deadlines.push(Reverse((deadline, slot)));
            return None;
        }
        Some(self.cell(slot).key())
    }

    #[inline]
    fn found(&self, place: Option<Place>, range_deleted: Option<Revision>) -> Option<Found> {
        let Some(place) = place else { return range_deleted.map(Found::Deleted) };
        Found::of(Some(self.cells.get(place)), range_deleted, |_| self.cells.get_owned(place))
    }

    #[inline]
    fn place_as_of(&self, slot: Slot, as_of: Revision) -> Option<Place> {
        let latest = self.places[slot as usize];
        if self.cells.get(latest).entry().revision <= as_of {
            return Some(latest);
        }
        self.replaced.range((slot, Revision(0))..=(slot, as_of)).next_back().map(|(_, &place)| place)
    }

    #[inline]
    fn slot_of(&self, key: &[u8]) -> Option<Slot> {
        if self.places.is_empty() {
            return None;
        }
        let hash = self.hash(key);
        let same_key = |&(other, slot): &(u32, Slot)| other == hash && self.cell(slot).key() == key;
        self.index.find(spread(hash), same_key).map(|&(_, slot)| slot)
    }

    #[inline]
    fn hash(&self, key: &[u8]) -> u32 {
        self.hasher.hash_one(key) as u32
    }
}

/// The table uses both the lowest bits of a hash and the highest.
#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

/// A layer that takes no more changes, in key order.
pub struct Sorted {
    layer: Arc<Layer>,
    places: Vec<Place>,
}

impl Sorted {
    pub fn new(layer: Arc<Layer>) -> Self {
        let slots = Order::sorted(layer.len(), |slot| layer.cell(slot).key());
        let places = slots.iter().map(|&slot| layer.places[slot as usize]).collect();
        *layer.order.lock().unpoisoned() = Order::complete(slots);
        Self { layer, places }
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }
}

impl Changes for Sorted {
    #[inline]
    fn cell(&self, index: usize) -> Option<Cell<'_>> {
        // A merge reads them in this order, but they lie in the order of their commits.
        const AHEAD: usize = 8;
        self.places.get(index + AHEAD).inspect(|&&place| self.layer.cells.prefetch(place));
        self.places.get(index).map(|&place| self.layer.cells.get(place))
    }

    #[inline]
    fn deleted(&self) -> &SpanMap<Revision> {
        self.layer.deleted.latest()
    }
}
