//! Walks the keys of a Redis that goes on serving, with reading commands only.
//!
//! Every key that exists throughout is seen, with a value and an expiry that it had together.
//! A key may be seen twice, and one that comes or goes meanwhile may be missed.

use redis::{Pipeline, Value};

use super::link::Link;
use crate::failure::Result;
use crate::terminal::words;

const KEYS_PER_PAGE: usize = 1000;
const MAX_REREADS: usize = 3;
/// Two readings of one time to live lie closer than this.
const SAME_TTL_MS: i64 = 1000;
const ABSENT: i64 = -2;

pub struct Keyspace {
    link: Link,
    pattern: Option<String>,
    /// Absent once the walk is done.
    cursor: Option<u64>,
}

pub struct Found {
    pub key: Vec<u8>,
    pub kind: Kind,
}

pub enum Kind {
    String { bytes: u64 },
    Other(String),
}

pub struct Content {
    pub value: Vec<u8>,
    pub expires_at_ms: Option<u64>,
}

impl Keyspace {
    pub fn new(link: Link, pattern: Option<String>) -> Self {
        Self { link, pattern, cursor: Some(0) }
    }

    pub fn pattern(&self) -> Option<&str> {
        self.pattern.as_deref()
    }

    /// The next keys, which may be none before the end.
    pub fn page(&mut self) -> Result<Option<Vec<Found>>> {
        let Some(cursor) = self.cursor else { return Ok(None) };
        let mut scan = redis::cmd("SCAN");
        scan.arg(cursor)
            .arg("COUNT")
            .arg(KEYS_PER_PAGE)
            .arg(self.pattern.as_ref().map(|pattern| ("MATCH", pattern)));
        let (cursor, keys): (u64, Vec<Vec<u8>>) = self.link.call(&scan)?;
        self.cursor = Some(cursor).filter(|&cursor| cursor != 0);

        let (mut page, mut others) = (Vec::with_capacity(keys.len()), Vec::new());
        let lengths = self.link.call_all(&for_each(&keys, &["STRLEN"]))?;
        for (key, length) in keys.into_iter().zip(lengths) {
            if is_wrong_type(&length) {
                others.push(key);
            } else {
                page.push(Found { key, kind: Kind::String { bytes: self.link.decode(length)? } });
            }
        }
        let names = self.link.call_all(&for_each(&others, &["TYPE"]))?;
        for (key, name) in others.into_iter().zip(names) {
            match self.link.decode::<String>(name)? {
                name if name == "none" || name == "string" => {}
                name => page.push(Found { key, kind: Kind::Other(name) }),
            }
        }
        Ok(Some(page))
    }

    /// What each key holds, unless it is gone or no longer a string.
    pub fn read(&mut self, keys: &[Vec<u8>]) -> Result<Vec<Option<Content>>> {
        let mut contents = Vec::with_capacity(keys.len());
        for (key, mut reading) in keys.iter().zip(self.read_once(keys)?) {
            for _ in 0..MAX_REREADS {
                if !reading.is_steady {
                    reading = self.read_once(std::slice::from_ref(key))?.remove(0);
                }
            }
            contents.push(reading.content);
        }
        Ok(contents)
    }

    /// Asks for the time to live on both sides of the value. MULTI would do, but a read-only user may
    /// not use it, and nor may anyone across the slots of a cluster.
    fn read_once(&mut self, keys: &[Vec<u8>]) -> Result<Vec<Reading>> {
        let mut replies = self.link.call_all(&for_each(keys, &["PTTL", "GET", "PTTL"]))?.into_iter();
        let (now, mut readings) = (words::now_ms(), Vec::with_capacity(keys.len()));
        while let (Some(before), Some(value), Some(after)) = (replies.next(), replies.next(), replies.next())
        {
            let (before, after): (i64, i64) = (self.link.decode(before)?, self.link.decode(after)?);
            let value: Option<Vec<u8>> =
                if is_wrong_type(&value) { None } else { self.link.decode(value)? };
            let expires_at_ms = u64::try_from(after).ok().map(|ttl| now.saturating_add(ttl));
            let is_same_ttl =
                before == after || (before.min(after) >= 0 && (before - after).abs() < SAME_TTL_MS);
            readings.push(Reading {
                is_steady: is_same_ttl || after == ABSENT,
                content: value.filter(|_| after != ABSENT).map(|value| Content { value, expires_at_ms }),
            });
        }
        Ok(readings)
    }
}

struct Reading {
    content: Option<Content>,
    /// Whether the expiry is known to go with the value.
    is_steady: bool,
}

fn for_each(keys: &[Vec<u8>], commands: &[&str]) -> Pipeline {
    let mut pipeline = Pipeline::with_capacity(keys.len() * commands.len());
    for key in keys {
        for command in commands {
            pipeline.cmd(command).arg(key);
        }
    }
    pipeline
}

fn is_wrong_type(reply: &Value) -> bool {
    matches!(reply, Value::ServerError(error) if error.code() == "WRONGTYPE")
}
