//! A transaction's own changes, laid over the store until it commits. Each operation sees those before it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};

use smallvec::SmallVec;

use crate::model::units::Size;
use crate::model::{Error, KeyUse, Result, Revision, ValueRef};
use crate::storage::{Entry, Held, Kind, Lookup, Reader, Span, SpanMap, scan_with_changes};

/// Stands for the revision that the transaction will get.
pub const PROVISIONAL: Revision = Revision(u64::MAX);

pub enum Body<'a> {
    Bytes(Cow<'a, [u8]>),
    Int([u8; 8]),
}

pub struct Write<'a> {
    pub kind: Kind,
    pub deadline: u64,
    pub flags: u32,
    pub body: Body<'a>,
}

impl<'a> Write<'a> {
    pub const DELETE: Self =
        Self { kind: Kind::Deleted, deadline: 0, flags: 0, body: Body::Bytes(Cow::Borrowed(&[])) };

    #[inline]
    pub fn of(value: ValueRef<'a>, deadline: u64, flags: u32) -> Self {
        let (kind, body) = match value {
            ValueRef::Bytes(bytes) => (Kind::Bytes, Body::Bytes(bytes.into())),
            ValueRef::String(text) => (Kind::String, Body::Bytes(text.as_bytes().into())),
            ValueRef::Int(number) => (Kind::Int, Body::Int(number.to_le_bytes())),
        };
        Self { kind, deadline, flags, body }
    }

    pub fn of_text(text: String, deadline: u64) -> Self {
        Self { kind: Kind::String, deadline, flags: 0, body: Body::Bytes(text.into_bytes().into()) }
    }

    #[inline]
    fn entry<'e>(&'e self, key: &'e [u8]) -> Entry<'e> {
        let body: &[u8] = match &self.body {
            Body::Bytes(bytes) => bytes,
            Body::Int(bytes) => bytes,
        };
        Entry {
            key,
            kind: self.kind,
            revision: PROVISIONAL,
            deadline: self.deadline,
            flags: self.flags,
            body,
        }
    }
}

/// A key as the transaction sees it.
pub enum Seen<'e> {
    Own(Entry<'e>),
    Stored(Held),
    Tombstone,
    Absent,
}

impl Seen<'_> {
    #[inline]
    pub fn entry(&self) -> Option<Entry<'_>> {
        match self {
            Self::Own(entry) => Some(*entry),
            Self::Stored(held) => Some(held.entry()),
            Self::Tombstone | Self::Absent => None,
        }
    }
}

pub struct Overlay<'a> {
    /// The transaction's keys in key order, and what it has written to each.
    keys: &'a [KeyUse<'a>],
    writes: SmallVec<[Option<Write<'a>>; 2]>,
    /// What it has written to keys that it has locked only as part of a range.
    undeclared: BTreeMap<Vec<u8>, Write<'a>>,
    /// A write that stands is later than any of these that covers it.
    deleted: SpanMap<()>,
    bytes: usize,
    max_bytes: usize,
}

impl<'a> Overlay<'a> {
    #[inline]
    pub fn new(keys: &'a [KeyUse<'a>], max_bytes: usize) -> Self {
        let (writes, undeclared, deleted) = Default::default();
        Self { keys, writes, undeclared, deleted, bytes: 0, max_bytes }
    }

    #[inline]
    pub fn key(&self, slot: usize) -> &'a [u8] {
        self.keys[slot].key
    }

    #[inline]
    pub fn get(&self, reader: &mut Reader<'_>, slot: usize) -> Result<Seen<'_>> {
        self.see(reader, self.key(slot), self.own(slot))
    }

    /// As `get`, for any key in a locked range.
    pub fn get_by_key(&self, reader: &mut Reader<'_>, key: &[u8]) -> Result<Seen<'_>> {
        let own = match self.slot_of(key) {
            Some(slot) => self.own(slot),
            None => self.undeclared.get_key_value(key).map(|(key, write)| write.entry(key)),
        };
        self.see(reader, key, own)
    }

    #[inline]
    fn see<'e>(&self, reader: &mut Reader<'_>, key: &[u8], own: Option<Entry<'e>>) -> Result<Seen<'e>> {
        Ok(match own {
            Some(entry) if entry.kind.is_deletion() => Seen::Tombstone,
            Some(entry) if reader.has_expired(&entry) => Seen::Absent,
            Some(entry) => Seen::Own(entry),
            None if self.deleted.at(key).is_some() => Seen::Tombstone,
            None => match reader.get(key)? {
                Lookup::Live(held) => Seen::Stored(held),
                Lookup::Tombstone => Seen::Tombstone,
                Lookup::Expired | Lookup::Absent => Seen::Absent,
            },
        })
    }

    #[inline]
    pub fn put(&mut self, slot: usize, write: Write<'a>) -> Result<()> {
        if self.writes.is_empty() {
            self.writes.resize_with(self.keys.len(), || None);
        }
        self.bytes += write.entry(self.key(slot)).size();
        self.bytes -= self.own(slot).map_or(0, |earlier| earlier.size());
        self.writes[slot] = Some(write);
        self.check_size()
    }

    /// As `put`, for any key in a range that is locked for writing.
    pub fn put_by_key(&mut self, key: Vec<u8>, write: Write<'a>) -> Result<()> {
        if let Some(slot) = self.slot_of(&key) {
            return self.put(slot, write);
        }
        self.bytes += write.entry(&key).size();
        self.bytes -= self.undeclared.get(&key).map_or(0, |earlier| earlier.entry(&key).size());
        self.undeclared.insert(key, write);
        self.check_size()
    }

    #[inline]
    fn check_size(&self) -> Result<()> {
        if self.bytes > self.max_bytes {
            let limit = Size(self.max_bytes as u64);
            return Err(Error::too_large(format!(
                "the transaction changes more than {limit}, a quarter of the memory limit; split it"
            )));
        }
        Ok(())
    }

    pub fn delete_range(&mut self, span: Span<'_>) {
        for slot in self.slots_in(span) {
            self.bytes -= self.own(slot).map_or(0, |earlier| earlier.size());
            self.writes[slot] = None;
        }
        let covered: Vec<_> =
            self.undeclared_in(span).map(|entry| (entry.key.to_vec(), entry.size())).collect();
        for (key, size) in covered {
            self.bytes -= size;
            self.undeclared.remove(&key);
        }
        self.deleted.insert(span, ());
    }

    /// Visits the live records in `span` until `visit` returns false.
    pub fn scan(
        &self,
        reader: &mut Reader<'_>,
        span: Span<'_>,
        reverse: bool,
        mut visit: impl FnMut(&Reader<'_>, Entry<'_>) -> Result<bool>,
    ) -> Result<()> {
        let mut own: Vec<_> = self.slots_in(span).filter_map(|slot| self.own(slot)).collect();
        if !self.undeclared.is_empty() {
            own.extend(self.undeclared_in(span));
            own.sort_by_key(|entry| entry.key);
        }
        if own.is_empty() && self.deleted.is_empty() {
            return reader.scan(span, reverse, visit).map(drop);
        }
        own.iter_mut().filter(|entry| reader.has_expired(entry)).for_each(|entry| entry.kind = Kind::Deleted);
        if reverse {
            own.reverse();
        }
        let offer =
            |reader: &Reader<'_>, entry: Entry<'_>| Ok(entry.kind.is_deletion() || visit(reader, entry)?);
        scan_with_changes(reader, (&own, &self.deleted), span, reverse, offer).map(drop)
    }

    /// What to commit: the deleted ranges, and then the keys.
    #[inline]
    pub fn entries(&self) -> SmallVec<[Entry<'_>; 3]> {
        let mut entries = SmallVec::<[Entry<'_>; 3]>::new();
        if !self.deleted.is_empty() {
            let ranges = self.deleted.overlapping(Span::USER);
            entries.extend(ranges.map(|(span, ())| Entry::new(span.start, Kind::RangeDeleted, span.end)));
        }
        let first_key = entries.len();
        entries.reserve(self.writes.len() + self.undeclared.len());
        (0..self.writes.len()).filter_map(|slot| self.own(slot)).for_each(|entry| entries.push(entry));
        if !self.undeclared.is_empty() {
            entries.extend(self.undeclared_in(Span::USER));
            entries[first_key..].sort_by_key(|entry| entry.key);
        }
        entries
    }

    #[inline]
    pub fn own(&self, slot: usize) -> Option<Entry<'_>> {
        Some(self.writes.get(slot)?.as_ref()?.entry(self.key(slot)))
    }

    fn slot_of(&self, key: &[u8]) -> Option<usize> {
        self.keys.binary_search_by_key(&key, |entry| entry.key).ok()
    }

    fn undeclared_in<'e>(&'e self, span: Span<'_>) -> impl Iterator<Item = Entry<'e>> {
        let bounds = (Included(span.start), Excluded(span.end.max(span.start)));
        self.undeclared.range::<[u8], _>(bounds).map(|(key, write)| write.entry(key))
    }

    fn slots_in(&self, span: Span<'_>) -> std::ops::Range<usize> {
        let below = |bound: &[u8]| self.keys[..self.writes.len()].partition_point(|entry| entry.key < bound);
        below(span.start)..below(span.end)
    }
}
