//! Which keys a query on `jube_keys` can match, and reading them page by page.
//!
//! SQLite checks every condition again, so a range may be too wide, but never too narrow.

use std::collections::VecDeque;

use jube::{KeyRange, Result, Revision, ScanOptions, Snapshot, Txn, Value};

const FIRST_PAGE_ROWS: u32 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Equal,
    Above,
    AtLeast,
    Below,
    AtMost,
    Glob,
}

impl Condition {
    pub fn range(self, text: &[u8]) -> KeyRange {
        let after = || [text, &[0]].concat();
        match self {
            Self::Equal => KeyRange::new(text, after()),
            Self::Above => KeyRange::new(after(), ""),
            Self::AtLeast => KeyRange::new(text, ""),
            Self::Below if text.is_empty() => nothing(),
            Self::Below => KeyRange::new("", text),
            Self::AtMost => KeyRange::new("", after()),
            Self::Glob => {
                // SQLite takes the last three for one character, as it does bytes that are not UTF-8.
                let special = ['*', '?', '[', '\0', '\u{FFFD}', '\u{FFFE}', '\u{FFFF}'];
                KeyRange::prefix(String::from_utf8_lossy(text).split(special).next().unwrap_or_default())
            }
        }
    }
}

pub fn nothing() -> KeyRange {
    KeyRange::new("\0", "\0")
}

pub struct Selection {
    pub range: KeyRange,
    pub is_reversed: bool,
    pub needs_values: bool,
    /// How many rows the query is expected to take.
    pub limit: Option<u32>,
}

pub struct Row {
    pub key: String,
    pub value: Option<Value>,
    pub revision: Revision,
    pub expires_at_ms: Option<u64>,
    pub flags: u32,
}

pub struct Rows {
    /// Its range is what has not been fetched.
    selection: Selection,
    page: VecDeque<Row>,
}

impl Rows {
    pub fn new(selection: Selection) -> Self {
        Self { selection, page: VecDeque::new() }
    }

    pub fn current(&self) -> Option<&Row> {
        self.page.front()
    }

    /// Moves to the first row, or to the next.
    pub fn advance(&mut self, snapshot: &Snapshot) -> Result<()> {
        self.page.pop_front();
        if self.page.is_empty() && !self.selection.range.is_empty() { self.fetch(snapshot) } else { Ok(()) }
    }

    fn fetch(&mut self, snapshot: &Snapshot) -> Result<()> {
        let Selection { range, is_reversed, needs_values, limit } = &mut self.selection;
        let rows = limit.unwrap_or(FIRST_PAGE_ROWS).max(1);
        let mut options = ScanOptions::new().limit(rows);
        if *is_reversed {
            options = options.reverse();
        }
        if !*needs_values {
            options = options.keys_only();
        }
        let reply = snapshot.run(Txn::new().scan(&*range, options))?;
        self.page.extend(reply.rows(0).map(|row| Row {
            key: row.key.to_owned(),
            value: row.record.value.map(Value::from),
            revision: row.record.revision,
            expires_at_ms: row.record.expires_at_ms,
            flags: row.record.flags,
        }));
        let rest = if *is_reversed { Condition::Below } else { Condition::Above };
        let last = self.page.back().filter(|_| reply.more(0));
        *range = last.map_or_else(nothing, |last| range.intersection(&rest.range(last.key.as_bytes())));
        *limit = Some(rows.saturating_mul(4));
        Ok(())
    }
}
