//! A cell: one key with its record, or one deletion. The log, the pending changes and the leaves all
//! hold cells, so a change is encoded once and then only copied.
//!
//! A u16 (key length in 11 bits, kind in 3, then "has a deadline" and "has flags"), the key, the
//! revision and deadline as varints, the flags as a u32, and the body to the end.

use std::sync::Arc;

use smallvec::SmallVec;

use super::block::Block;
use crate::format::bytes::{Put, Reader};
use crate::model::limits::MAX_KEY_BYTES;
use crate::model::{Error, Quoted, Record, RecordRef, Result, Revision, Value, ValueRef};

const KEY_LENGTH_MASK: u16 = (1 << 11) - 1;
const KIND_SHIFT: u16 = 11;
const HAS_DEADLINE: u16 = 1 << 14;
const HAS_FLAGS: u16 = 1 << 15;

/// One byte more than a key is enough to tell any bound from every key.
pub const MAX_BOUND_BYTES: usize = MAX_KEY_BYTES + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Bytes,
    String,
    Int,
    /// In leaves only; the body is a list of extents.
    LargeBytes,
    LargeString,
    /// Of all leaves, only the backlog's hold this and the next.
    Deleted,
    Expired,
    /// Never in a leaf. The key is the range's start, and the body its end.
    RangeDeleted,
}

impl Kind {
    const ALL: [Self; 8] = {
        use Kind::*;
        [Bytes, String, Int, LargeBytes, LargeString, Deleted, Expired, RangeDeleted]
    };

    pub fn is_large(self) -> bool {
        matches!(self, Self::LargeBytes | Self::LargeString)
    }

    pub fn is_deletion(self) -> bool {
        matches!(self, Self::Deleted | Self::Expired | Self::RangeDeleted)
    }

    /// The same type of value, held in extents.
    pub fn large(self) -> Self {
        if self.inline() == Self::String { Self::LargeString } else { Self::LargeBytes }
    }

    /// The same type of value, held in the cell.
    pub fn inline(self) -> Self {
        match self {
            Self::LargeBytes => Self::Bytes,
            Self::LargeString => Self::String,
            other => other,
        }
    }
}

/// A cell, decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub kind: Kind,
    pub revision: Revision,
    /// Unix time in milliseconds; 0 for never.
    pub deadline: u64,
    pub flags: u32,
    pub body: &'a [u8],
}

impl<'a> Entry<'a> {
    /// The most that a cell takes beyond its key and body.
    pub const MAX_OVERHEAD: usize = 2 + 10 + 10 + 4;

    pub fn new(key: &'a [u8], kind: Kind, body: &'a [u8]) -> Self {
        Self { key, kind, revision: Revision(0), deadline: 0, flags: 0, body }
    }

    pub fn is_expired(&self, now_ms: u64) -> bool {
        self.deadline != 0 && self.deadline <= now_ms
    }

    /// At least its encoded length, whatever revision it gets.
    pub fn size(&self) -> usize {
        self.key.len() + self.body.len() + Self::MAX_OVERHEAD
    }

    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        assert!(self.key.len() <= usize::from(KEY_LENGTH_MASK), "keys are checked before they are stored");
        let has_deadline = if self.deadline != 0 { HAS_DEADLINE } else { 0 };
        let has_flags = if self.flags != 0 { HAS_FLAGS } else { 0 };
        out.put_u16(self.key.len() as u16 | (self.kind as u16) << KIND_SHIFT | has_deadline | has_flags);
        out.extend_from_slice(self.key);
        out.put_varint(self.revision.0);
        if self.deadline != 0 {
            out.put_varint(self.deadline);
        }
        if self.flags != 0 {
            out.put_u32(self.flags);
        }
        out.extend_from_slice(self.body);
    }

    /// The record, given the value's bytes: the body, or what a large value's extents hold.
    #[inline(always)]
    pub fn record<'v>(&self, bytes: &'v [u8]) -> Result<RecordRef<'v>> {
        let value = match self.kind.inline() {
            Kind::String => std::str::from_utf8(bytes).ok().map(ValueRef::String),
            Kind::Int => bytes.try_into().ok().map(|bytes| ValueRef::Int(i64::from_le_bytes(bytes))),
            _ => Some(ValueRef::Bytes(bytes)),
        };
        let value = value
            .ok_or_else(|| Error::corrupt(format!("the value of {} is not of its type", Quoted(self.key))))?;
        Ok(self.describe(value))
    }

    /// The value, given its bytes, and `None` if it is not of its type.
    #[inline]
    pub fn owned_value(&self, bytes: Vec<u8>) -> Option<Value> {
        Some(match self.kind.inline() {
            Kind::String => Value::String(String::from_utf8(bytes).ok()?),
            Kind::Int => Value::Int(i64::from_le_bytes(bytes.try_into().ok()?)),
            _ => Value::Bytes(bytes),
        })
    }

    #[inline]
    pub fn describe<V>(&self, value: V) -> Record<V> {
        let expires_at_ms = (self.deadline != 0).then_some(self.deadline);
        Record { value, revision: self.revision, expires_at_ms, flags: self.flags }
    }

    #[inline(always)]
    fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let tag = reader.u16()?;
        Some(Self {
            key: reader.take(usize::from(tag & KEY_LENGTH_MASK))?,
            kind: Cell::kind_of(tag),
            revision: Revision(reader.varint()?),
            deadline: if tag & HAS_DEADLINE != 0 { reader.varint()? } else { 0 },
            flags: if tag & HAS_FLAGS != 0 { reader.u32()? } else { 0 },
            body: reader.0,
        })
    }
}

/// The bytes of a cell that is known to decode.
#[derive(Clone, Copy, Debug)]
pub struct Cell<'a>(&'a [u8]);

impl<'a> Cell<'a> {
    /// Decodes bytes that come from the disk.
    #[inline]
    pub fn check(bytes: &'a [u8]) -> Option<Entry<'a>> {
        Entry::decode(bytes).filter(|entry| match entry.kind {
            Kind::RangeDeleted => entry.key.len().max(entry.body.len()) <= MAX_BOUND_BYTES,
            Kind::Int if entry.body.len() != size_of::<i64>() => false,
            _ => (1..=MAX_KEY_BYTES).contains(&entry.key.len()),
        })
    }

    /// For bytes that were encoded here, or have passed `check`.
    #[inline]
    pub fn trusted(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// A branch's cells begin in the same way, so this serves for them too.
    #[inline]
    pub fn key(self) -> &'a [u8] {
        &self.0[2..2 + usize::from(self.tag() & KEY_LENGTH_MASK)]
    }

    #[inline]
    pub fn kind(self) -> Kind {
        Self::kind_of(self.tag())
    }

    #[inline]
    pub fn deadline(self) -> Option<u64> {
        (self.tag() & HAS_DEADLINE != 0).then(|| self.entry().deadline).filter(|&deadline| deadline != 0)
    }

    #[inline(always)]
    pub fn entry(self) -> Entry<'a> {
        Entry::decode(self.0).expect("cells are checked on the way in")
    }

    #[inline]
    fn tag(self) -> u16 {
        u16::from_le_bytes([self.0[0], self.0[1]])
    }

    #[inline]
    fn kind_of(tag: u16) -> Kind {
        Kind::ALL[usize::from(tag >> KIND_SHIFT) % Kind::ALL.len()]
    }
}

/// A cell that outlives the lock that it was found under.
pub enum OwnedCell {
    Copied(SmallVec<[u8; 176]>),
    Shared(Arc<Block>),
}

impl OwnedCell {
    #[inline]
    pub fn cell(&self) -> Cell<'_> {
        match self {
            Self::Copied(bytes) => Cell(bytes),
            Self::Shared(block) => Cell(block),
        }
    }
}

impl From<Cell<'_>> for OwnedCell {
    #[inline]
    fn from(cell: Cell<'_>) -> Self {
        Self::Copied(SmallVec::from_slice(cell.0))
    }
}
