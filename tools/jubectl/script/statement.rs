//! One operation on keys, as the command line, a script or the shell asks for it.

use std::io::Write;
use std::num::NonZeroU32;
use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use jube::{KeyRange, Record, Reply, Revision, Scan, ScanOptions, SetOptions, Txn, Value, ValueType};

use super::redis_habits;
use crate::failure::Result;
use crate::json::JsonRecord;
use crate::terminal::{self, Interrupt, Output};

#[derive(Debug, PartialEq)]
pub enum Statement {
    Get(String),
    Ttl(String),
    Set(String, Value, SetOptions),
    Del(String),
    DelRange(KeyRange),
    Add(String, i64),
    /// Without a duration, the key no longer expires.
    Expire(String, Option<Duration>),
    Scan(Listing),
    Assert(String, Condition),
}

impl Statement {
    /// Warns if the statement, which was operation `op`, found nothing under what looks like a pattern.
    pub fn explain_if_empty(&self, reply: &Reply, op: usize) {
        match self {
            Self::Scan(listing) => explain_if_empty(reply.rows(op).len() as u64, listing.prefix.as_deref()),
            Self::DelRange(range) => explain_if_empty(reply.count(op), str::from_utf8(range.start()).ok()),
            _ => {}
        }
    }

    /// Appends exactly one operation.
    pub fn append_to<'t>(&self, txn: &'t mut Txn) -> &'t mut Txn {
        match self {
            Self::Get(key) | Self::Ttl(key) => txn.get(key),
            Self::Set(key, value, options) => txn.set_with(key, value.as_ref(), *options),
            Self::Del(key) => txn.delete(key),
            Self::DelRange(range) => txn.delete_range(range),
            Self::Add(key, delta) => txn.add(key, *delta),
            Self::Expire(key, Some(ttl)) => txn.expire(key, *ttl),
            Self::Expire(key, None) => txn.persist(key),
            Self::Scan(listing) => txn.scan(&listing.range, listing.options()),
            Self::Assert(key, Condition::Exists) => txn.assert_exists(key),
            Self::Assert(key, Condition::Absent) => txn.assert_absent(key),
            Self::Assert(key, Condition::Equals(value)) => txn.assert_eq(key, value.as_ref()),
            Self::Assert(key, Condition::Within(min, max)) => txn.assert_int(key, (*min, *max)),
            Self::Assert(key, Condition::Type(kind)) => txn.assert_type(key, *kind),
            Self::Assert(key, Condition::Revision(revision)) => txn.assert_revision(key, *revision),
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Condition {
    Exists,
    Absent,
    Equals(Value),
    Within(Bound<i64>, Bound<i64>),
    Type(ValueType),
    Revision(Revision),
}

impl Condition {
    /// Judges as the store would, for the shell's transactions, which read first and commit later.
    pub fn holds(&self, record: Option<&Record>) -> bool {
        let Some(Record { value, revision, .. }) = record else {
            return matches!(self, Self::Absent | Self::Revision(Revision::ABSENT));
        };
        match self {
            Self::Exists => true,
            Self::Absent => false,
            Self::Equals(expected) => value == expected,
            Self::Within(min, max) => value.as_int().is_some_and(|number| (*min, *max).contains(&number)),
            Self::Type(kind) => matches!(
                (kind, value),
                (ValueType::Int, Value::Int(_))
                    | (ValueType::String, Value::String(_))
                    | (ValueType::Bytes, Value::Bytes(_))
            ),
            Self::Revision(expected) => revision == expected && *expected != Revision::ABSENT,
        }
    }
}

/// A scan's range and options.
#[derive(Debug, PartialEq)]
pub struct Listing {
    pub range: KeyRange,
    /// As it was typed.
    pub prefix: Option<String>,
    pub limit: Option<NonZeroU32>,
    pub reverse: bool,
    pub keys_only: bool,
}

impl Listing {
    fn options(&self) -> ScanOptions {
        let options = ScanOptions::new().limit(self.limit.map_or(0, NonZeroU32::get));
        let options = if self.reverse { options.reverse() } else { options };
        if self.keys_only { options.keys_only() } else { options }
    }

    /// Prints a scan of the range, however many pages it takes, and returns the number of rows.
    pub fn print(&self, scan: Scan<'_>, out: &mut Output, interrupt: &Interrupt) -> Result<u64> {
        let scan = if self.reverse { scan.reverse() } else { scan };
        let scan = if let Some(limit) = self.limit { scan.limit(limit.get() as usize) } else { scan };
        let mut rows = 0;
        let mut count_row = || interrupt.check().map(|()| rows += 1);
        if self.keys_only {
            for key in scan.keys() {
                count_row()?;
                if out.wants_json() {
                    out.json(&serde_json::json!({ "key": key? }))
                } else {
                    out.row(&key?, None)
                }?;
            }
        } else {
            scan.visit(|row| {
                count_row()?;
                if out.wants_json() {
                    out.json(&JsonRecord::from(row))
                } else {
                    out.row(row.key, row.record.value)
                }
            })?;
        }
        out.flush()?;
        explain_if_empty(rows, self.prefix.as_deref());
        Ok(rows)
    }
}

/// Warns if a prefix that found no keys was probably meant as something else.
pub fn explain_if_empty(keys: u64, prefix: Option<&str>) {
    prefix.filter(|_| keys == 0).and_then(redis_habits::prefix_hint).into_iter().for_each(terminal::warn);
}

/// The keys that have the prefix and lie from `from` up to, and without, `to`.
pub fn key_range(prefix: Option<&str>, from: Option<&str>, to: Option<&str>) -> KeyRange {
    let bounds = KeyRange::new(from.unwrap_or_default(), to.unwrap_or_default());
    KeyRange::prefix(prefix.unwrap_or_default()).intersection(&bounds)
}

pub fn set_options(ttl: Option<Duration>, keep_ttl: bool, flags: Option<u32>) -> SetOptions {
    let options = SetOptions::new().flags(flags.unwrap_or(0));
    match ttl {
        Some(ttl) => options.ttl(ttl),
        None if keep_ttl => options.keep_ttl(),
        None => options,
    }
}

/// Refuses 0, which elsewhere means "now" as often as "never".
pub fn ttl(text: &str) -> Result<Duration, String> {
    match jube::human::duration(text).map_err(|error| error.to_string())? {
        Duration::ZERO => {
            Err("a time to live is more than 0; see \"delete KEY\" and \"persist KEY\"".to_owned())
        }
        ttl => Ok(ttl),
    }
}

pub fn ttl_or_never(text: &str) -> Result<Option<Duration>, String> {
    if text.eq_ignore_ascii_case("never") { Ok(None) } else { ttl(text).map(Some) }
}
