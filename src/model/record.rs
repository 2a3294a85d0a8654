//! A value with what the store knows about it.

use std::fmt;

use serde::Serialize;

use super::{Value, ValueRef};

/// A commit's place in the store's history. Revisions only rise, may skip, and are never issued twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Revision(pub u64);

impl Revision {
    /// What an absent key has, to a revision assertion.
    pub const ABSENT: Self = Self(0);
}

impl fmt::Display for Revision {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A key's value, revision, expiry and flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record<V = Value> {
    /// The value.
    pub value: V,
    /// The commit that last changed the key.
    pub revision: Revision,
    /// When the key expires, as Unix time in milliseconds.
    pub expires_at_ms: Option<u64>,
    /// The user's own 32 bits, which Jube only stores.
    pub flags: u32,
}

/// A [`Record`] that borrows its value.
pub type RecordRef<'a> = Record<ValueRef<'a>>;

impl Record {
    /// Borrows the record.
    pub fn as_ref(&self) -> RecordRef<'_> {
        self.with_value(self.value.as_ref())
    }
}

impl<V> Record<V> {
    pub(crate) fn with_value<W>(&self, value: W) -> Record<W> {
        Record { value, revision: self.revision, expires_at_ms: self.expires_at_ms, flags: self.flags }
    }
}

impl From<RecordRef<'_>> for Record {
    fn from(record: RecordRef<'_>) -> Self {
        record.with_value(record.value.into())
    }
}
