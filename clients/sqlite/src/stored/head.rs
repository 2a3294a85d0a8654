//! The one key that says which version of a database is current.

use std::fmt::Write;

use jube::{Error, ErrorKind, Result, Txn, ValueRef};

use super::{Keys, damaged};

/// The start of the file, which SQLite changes in every commit. Kept here, it saves writing a block.
pub const HEADER_BYTES: usize = 100;
pub type Header = [u8; HEADER_BYTES];

const LAYOUT_VERSION: &str = "1";
const MAX_RECENT_BYTES: usize = 1024;
/// SQLite's own limit.
const MAX_SIZE: u64 = 1 << 48;

#[derive(Clone)]
pub struct Head {
    /// The commit that wrote it, or 0 for a database that does not exist.
    pub id: u64,
    /// The commit that last changed the schema.
    pub schema: u64,
    pub size: u64,
    pub header: Header,
    /// As stored, or empty.
    text: String,
    /// `ID:BLOCK,BLOCK;` for the latest commits, newest first: what each changed of the version `ID`.
    recent: String,
}

impl Head {
    pub const ABSENT: Self = Self {
        id: 0,
        schema: 0,
        size: 0,
        header: [0; HEADER_BYTES],
        text: String::new(),
        recent: String::new(),
    };

    pub fn read(keys: &Keys, value: Option<ValueRef<'_>>) -> Result<Self> {
        let Some(value) = value else { return Ok(Self::ABSENT) };
        let text = value.as_str().unwrap_or_default();
        if let Some(version) = field(text, "layout").filter(|&version| version != LAYOUT_VERSION) {
            let message = format!("the database has layout {version:.20}; use a newer jube-sqlite");
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        Self::parse(text).ok_or_else(|| damaged(&keys.head, "is not the head of a database"))
    }

    fn parse(text: &str) -> Option<Self> {
        let id = |name| u64::from_str_radix(field(text, name)?, 16).ok();
        let digits = field(text, "header").filter(|digits| digits.len() == 2 * HEADER_BYTES)?;
        let mut header = [0; HEADER_BYTES];
        for (at, byte) in header.iter_mut().enumerate() {
            *byte = u8::from_str_radix(digits.get(2 * at..2 * at + 2)?, 16).ok()?;
        }
        field(text, "layout")?;
        Some(Self {
            id: id("id").filter(|&id| id != 0)?,
            schema: id("schema")?,
            size: field(text, "size")?.parse().ok().filter(|&size| size <= MAX_SIZE)?,
            header,
            text: text.to_owned(),
            recent: field(text, "recent")?.to_owned(),
        })
    }

    /// The head of the next version. Without a list of `changed` blocks, others drop their whole caches.
    pub fn next(
        &self,
        (id, schema): (u64, u64),
        size: u64,
        header: Header,
        changed: Option<impl Iterator<Item = u64>>,
    ) -> Self {
        let recent = changed.map_or_else(String::new, |changed| self.recent_with(changed));
        let mut text = format!("layout={LAYOUT_VERSION} id={id:x} schema={schema:x} size={size} header=");
        let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
        text.extend(header.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]));
        text.extend([" recent=", &recent]);
        Self { id, schema, size, header, text, recent }
    }

    fn recent_with(&self, changed: impl Iterator<Item = u64>) -> String {
        let mut recent = format!("{:x}:", self.id);
        for (index, number) in changed.take(MAX_RECENT_BYTES).enumerate() {
            let _ = write!(recent, "{}{number:x}", if index == 0 { "" } else { "," });
        }
        recent.extend([";", &self.recent]);
        let last_end = recent.bytes().take(MAX_RECENT_BYTES).rposition(|byte| byte == b';');
        recent.truncate(last_end.map_or(0, |at| at + 1));
        recent
    }

    /// The blocks in which this differs from an earlier version, if that is among the recent ones.
    pub fn changed_since(&self, id: u64) -> Option<Vec<u64>> {
        let mut changed = Vec::new();
        for commit in self.recent.split_terminator(';') {
            let (parent, numbers) = commit.split_once(':')?;
            for number in numbers.split_terminator(',') {
                changed.push(u64::from_str_radix(number, 16).ok()?);
            }
            if u64::from_str_radix(parent, 16) == Ok(id) {
                return Some(changed);
            }
        }
        None
    }

    pub fn exists(&self) -> bool {
        self.id != 0
    }

    /// Adds one assertion. It is on the value, since revisions change in a rollback or an import.
    pub fn assert_current<'t>(&self, keys: &Keys, txn: &'t mut Txn) -> &'t mut Txn {
        if self.exists() { txn.assert_eq(&keys.head, &self.text) } else { txn.assert_absent(&keys.head) }
    }

    pub fn make_current<'t>(&self, keys: &Keys, txn: &'t mut Txn) -> &'t mut Txn {
        txn.set(&keys.head, &self.text)
    }
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.split(' ').find_map(|field| field.strip_prefix(name)?.strip_prefix('='))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_recent_changes_are_whole_or_unknown() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut head, mut commits, mut answers) = (Head::ABSENT, Vec::new(), 0);
        for id in 1..300 {
            let count = if id % 90 == 0 { 2000 } else { random.usize(..12) };
            let changed: Vec<_> = (0..count).map(|_| random.u64(..1 << 20)).collect();
            head =
                Head::parse(&head.next((id, 1), 0, head.header, Some(changed.iter().copied())).text).unwrap();
            commits.insert(0, changed);
            assert!(head.recent.len() <= MAX_RECENT_BYTES);
            for back in 1..=id {
                if let Some(changed) = head.changed_since(id - back) {
                    assert_eq!(changed, commits[..back as usize].concat());
                    answers += 1;
                }
            }
        }
        assert!(answers > 3000);
    }
}
