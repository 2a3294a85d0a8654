//! What a statement yields, and how that is printed for people, for pipes and as JSON.

use std::io::Write;

use console::style;
use jube::{RecordRef, Reply, Revision, ValueRef};
use serde::Serialize;
use serde::ser::{SerializeMap, Serializer};

use super::Statement;
use crate::failure::Result;
use crate::json::{JsonRecord, JsonValue};
use crate::terminal::{Output, words};

pub enum Outcome<'a> {
    Nothing,
    Found(&'a str, Option<RecordRef<'a>>),
    /// When a key that exists expires.
    Expiry(Option<u64>),
    /// The keys that were deleted, or given an expiry.
    Count(u64),
    Sum(i64),
    /// The rows of the scan at this index.
    Rows(&'a Reply, usize),
}

/// An outcome with its transaction's revision, as JSON.
#[derive(Serialize)]
pub struct Committed<'a> {
    pub revision: Revision,
    #[serde(flatten)]
    pub outcome: &'a Outcome<'a>,
}

impl<'a> Outcome<'a> {
    pub fn of(statement: &'a Statement, reply: &'a Reply, op: usize) -> Self {
        match statement {
            Statement::Set(..) | Statement::Assert(..) => Self::Nothing,
            Statement::Get(key) => Self::Found(key, reply.record(op)),
            Statement::Ttl(key) => Self::expiry_of(key, reply.record(op)),
            Statement::Del(_) | Statement::DelRange(_) | Statement::Expire(..) => {
                Self::Count(reply.count(op))
            }
            Statement::Add(..) => Self::Sum(reply.sum(op)),
            Statement::Scan(_) => Self::Rows(reply, op),
        }
    }

    pub fn expiry_of(key: &'a str, record: Option<RecordRef<'_>>) -> Self {
        record.map_or(Self::Found(key, None), |record| Self::Expiry(record.expires_at_ms))
    }

    /// Prints whole lines. In a pipe an absent key is an empty one.
    pub fn print(&self, out: &mut Output) -> Result {
        match *self {
            Self::Nothing => return Ok(()),
            Self::Rows(reply, op) => {
                return reply.rows(op).try_for_each(|row| out.row(row.key, row.record.value));
            }
            Self::Found(_, Some(record)) => {
                out.value(record.value)?;
                aside(out, &details(&record))?;
            }
            Self::Found(_, None) => aside(out, "(absent)")?,
            Self::Expiry(None) if out.is_terminal() => write!(out, "never")?,
            Self::Expiry(None) => write!(out, "-1")?,
            Self::Expiry(Some(time)) if out.is_terminal() => write!(out, "{}", words::span(ms_until(time)))?,
            Self::Expiry(Some(time)) => write!(out, "{}", ms_until(time).div_ceil(1000))?,
            Self::Count(keys) if out.is_terminal() => {
                aside(out, &format!("({})", words::count(keys, "key")))?
            }
            Self::Count(keys) => write!(out, "{keys}")?,
            Self::Sum(sum) => write!(out, "{sum}")?,
        }
        Ok(writeln!(out)?)
    }
}

fn ms_until(unix_ms: u64) -> u64 {
    unix_ms.saturating_sub(words::now_ms())
}

/// Text for people only.
fn aside(out: &mut Output, text: &str) -> Result {
    if out.is_terminal() { out.styled(style(text).dim()) } else { Ok(()) }
}

fn details(record: &RecordRef<'_>) -> String {
    let mut details = match record.revision {
        Revision::ABSENT => "not yet committed".to_owned(),
        revision => format!("revision {revision}"),
    };
    if let Some(deadline) = record.expires_at_ms {
        details += &format!(", expires in {}", words::span(ms_until(deadline)));
    }
    if record.flags != 0 {
        details += &format!(", flags {}", record.flags);
    }
    format!("  ({details})")
}

impl Serialize for Outcome<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut object = out.serialize_map(None)?;
        match *self {
            Self::Nothing => {}
            Self::Found(key, record) => {
                object.serialize_entry(
                    "record",
                    &record.map(|record| JsonRecord::new(key, record.value, &record)),
                )?;
            }
            Self::Expiry(time) => {
                object.serialize_entry("ttl_ms", &time.map(ms_until))?;
                object.serialize_entry("expires_at_ms", &time)?;
            }
            Self::Count(keys) => object.serialize_entry("count", &keys)?,
            Self::Sum(sum) => object.serialize_entry("sum", &JsonValue(ValueRef::Int(sum)))?,
            Self::Rows(reply, op) => {
                object
                    .serialize_entry("records", &reply.rows(op).map(JsonRecord::from).collect::<Vec<_>>())?;
                object.serialize_entry("more", &reply.more(op))?;
            }
        }
        object.end()
    }
}
