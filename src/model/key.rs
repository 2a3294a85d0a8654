//! Keys and ranges of keys. Keys compare as bytes.

use std::{fmt, ops};

use super::limits::MAX_KEY_BYTES;
use super::{Error, ErrorKind, Result};

/// The first byte of the store's own keys. UTF-8 never holds it, so they sort after every user's key.
pub const SYSTEM_PREFIX: u8 = 0xFF;

pub fn check_key(key: &[u8]) -> Result<&str> {
    let problem = match text_of(key) {
        Ok("") => "a key cannot be empty".to_owned(),
        _ if key.len() > MAX_KEY_BYTES => {
            format!("the key {} has {} bytes; the limit is {MAX_KEY_BYTES}", Quoted(key), key.len())
        }
        Ok(text) => return Ok(text),
        Err(_) => format!("the key {} is not UTF-8", Quoted(key)),
    };
    Err(Error::new(ErrorKind::InvalidKey, problem))
}

/// The least bound above `key`.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// The number of bytes that both begin with.
pub fn common_prefix(left: &[u8], right: &[u8]) -> usize {
    left.iter().zip(right).take_while(|(left, right)| left == right).count()
}

/// Shows a user's bytes in a message: quoted, escaped, and cut short at 80 bytes or at the precision given.
pub struct Quoted<'a>(pub &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = out.precision().unwrap_or(80);
        out.write_str("\"")?;
        for chunk in self.0[..self.0.len().min(shown)].utf8_chunks() {
            write!(out, "{}{}", chunk.valid().escape_debug(), chunk.invalid().escape_ascii())?;
        }
        out.write_str(if self.0.len() > shown { "…\"" } else { "\"" })
    }
}

/// The keys from a start up to, and without, an end.
///
/// Rust's ranges of strings convert into it: `"a".."b"`, `"a"..`, `..="b"`, `..`. They mean what they
/// mean in Rust, so one that ends before `""` holds no key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRange {
    start: Vec<u8>,
    end: Vec<u8>,
}

impl KeyRange {
    /// The keys `k` with `start <= k < end`. An empty bound is open.
    pub fn new(start: impl Into<Vec<u8>>, end: impl Into<Vec<u8>>) -> Self {
        Self { start: start.into(), end: end.into() }
    }

    /// Every key.
    pub fn all() -> Self {
        Self::default()
    }

    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: impl AsRef<str>) -> Self {
        let start = prefix.as_ref().as_bytes();
        let mut end = start.to_vec();
        if let Some(last) = end.last_mut() {
            *last += 1; // UTF-8 never holds 0xFF.
        }
        Self::new(start, end)
    }

    /// One key alone.
    pub fn key(key: impl AsRef<str>) -> Self {
        let key = key.as_ref().as_bytes();
        Self::new(key, successor(key))
    }

    /// The inclusive lower bound; empty if open.
    pub fn start(&self) -> &[u8] {
        &self.start
    }

    /// The exclusive upper bound; empty if open.
    pub fn end(&self) -> &[u8] {
        &self.end
    }

    /// Whether `key` lies in the range.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> bool {
        let key = key.as_ref();
        self.start() <= key && (self.end.is_empty() || key < self.end())
    }

    /// Whether the bounds leave room for no key.
    pub fn is_empty(&self) -> bool {
        !self.end.is_empty() && self.end <= self.start
    }

    /// The keys that lie in both ranges.
    pub fn intersection(&self, other: &Self) -> Self {
        let end = [self.end(), other.end()].into_iter().filter(|end| !end.is_empty()).min();
        Self::new(self.start().max(other.start()), end.unwrap_or_default())
    }

    /// As `new`, but an empty end is not open: deleting `..cursor` must not take every key.
    fn ending_before(start: &str, end: &str) -> Self {
        if end.is_empty() { Self::new("\0", "\0") } else { Self::new(start, end) }
    }
}

impl<S: AsRef<str>> From<ops::Range<S>> for KeyRange {
    fn from(range: ops::Range<S>) -> Self {
        Self::ending_before(range.start.as_ref(), range.end.as_ref())
    }
}

impl<S: AsRef<str>> From<ops::RangeInclusive<S>> for KeyRange {
    fn from(range: ops::RangeInclusive<S>) -> Self {
        Self::new(range.start().as_ref(), successor(range.end().as_ref().as_bytes()))
    }
}

impl<S: AsRef<str>> From<ops::RangeFrom<S>> for KeyRange {
    fn from(range: ops::RangeFrom<S>) -> Self {
        Self::new(range.start.as_ref(), "")
    }
}

impl<S: AsRef<str>> From<ops::RangeTo<S>> for KeyRange {
    fn from(range: ops::RangeTo<S>) -> Self {
        Self::ending_before("", range.end.as_ref())
    }
}

impl<S: AsRef<str>> From<ops::RangeToInclusive<S>> for KeyRange {
    fn from(range: ops::RangeToInclusive<S>) -> Self {
        Self::new("", successor(range.end.as_ref().as_bytes()))
    }
}

impl From<ops::RangeFull> for KeyRange {
    fn from(_: ops::RangeFull) -> Self {
        Self::all()
    }
}

impl From<&KeyRange> for KeyRange {
    fn from(range: &KeyRange) -> Self {
        range.clone()
    }
}

/// As `str::from_utf8`, which takes several times as long over a short key in ASCII.
#[inline]
#[allow(unsafe_code)]
pub fn text_of(key: &[u8]) -> Result<&str, std::str::Utf8Error> {
    // SAFETY: ASCII is UTF-8.
    if key.is_ascii() { Ok(unsafe { str::from_utf8_unchecked(key) }) } else { str::from_utf8(key) }
}
