//! The few fields of SQLite's file header that a file in Jube cannot leave alone.

use std::ops::Range;

use crate::stored::{Head, Header};

/// What SQLite reads at the start of a transaction, to learn whether its cache still holds.
pub const CACHE_CHECK: Range<u64> = 24..40;

const MAGIC: &[u8] = b"SQLite format 3\0";
const PAGE_SIZE: usize = 16;
const FORMAT_VERSIONS: Range<usize> = 18..20;
const CHANGE_COUNTER: usize = 24;
const PAGE_COUNT: usize = 28;
const SCHEMA_COOKIE: usize = 40;
const TEXT_ENCODING: usize = 56;
const COUNT_VALID_FOR: usize = 92;

/// The file's length by its header. SQLite truncates only after it has committed, which is too late to be
/// part of the commit.
pub fn stated_size(header: &Header) -> Option<u64> {
    let page_size = match u16::from_be_bytes([header[PAGE_SIZE], header[PAGE_SIZE + 1]]) {
        1 => 65536,
        size => u64::from(size),
    };
    let is_valid = field(header, CHANGE_COUNTER)? == field(header, COUNT_VALID_FOR)?;
    Some(page_size * u64::from(field(header, PAGE_COUNT)?)).filter(|&size| is_valid && size > 0)
}

pub fn is_utf16(header: &Header) -> bool {
    matches!(field(header, TEXT_ENCODING), Some(2 | 3))
}

pub fn changes_schema(old: &Header, new: &Header) -> bool {
    field(old, SCHEMA_COOKIE) != field(new, SCHEMA_COOKIE)
}

/// Clears the mark of WAL mode, which a copy of a file brings along. Tells whether it was there.
pub fn leave_wal_mode(header: &mut Header) -> bool {
    let is_marked = header.starts_with(MAGIC) && header[FORMAT_VERSIONS] == [2, 2];
    if is_marked {
        header[FORMAT_VERSIONS].fill(1);
    }
    is_marked
}

/// Keeps one connection from ever seeing two schemas under the same cookie, as it could after the store is
/// rolled back. It would go on with the old schema's root pages, and write into the wrong tables.
#[derive(Default)]
pub struct Cookies {
    /// What SQLite is shown, less what is stored.
    offset: u32,
    highest_shown: Option<u32>,
    schema: u64,
}

impl Cookies {
    /// For a version that may be another connection's.
    pub fn meet(&mut self, head: &Head) {
        if head.schema != self.schema {
            self.offset = match (self.highest_shown, field(&head.header, SCHEMA_COOKIE)) {
                (Some(highest), Some(stored)) if stored <= highest => (highest - stored).wrapping_add(1),
                _ => 0,
            };
        }
        self.follow(head);
    }

    /// For a version whose schema SQLite has written itself.
    pub fn follow(&mut self, head: &Head) {
        self.schema = head.schema;
        self.highest_shown = self.highest_shown.max(field(&self.shown(&head.header), SCHEMA_COOKIE));
    }

    pub fn shown(&self, stored: &Header) -> Header {
        shift_cookie(stored, self.offset)
    }

    pub fn stored(&self, shown: &Header) -> Header {
        shift_cookie(shown, self.offset.wrapping_neg())
    }
}

fn shift_cookie(header: &Header, offset: u32) -> Header {
    let mut shifted = *header;
    if let Some(cookie) = field(header, SCHEMA_COOKIE) {
        shifted[SCHEMA_COOKIE..][..4].copy_from_slice(&cookie.wrapping_add(offset).to_be_bytes());
    }
    shifted
}

/// An empty or an encrypted file has no fields.
fn field(header: &Header, at: usize) -> Option<u32> {
    header[at..].first_chunk().filter(|_| header.starts_with(MAGIC)).copied().map(u32::from_be_bytes)
}
