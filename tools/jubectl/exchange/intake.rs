//! What the readers of every format share: the user's choices, the rule for keys, and the warnings.

use std::collections::HashSet;

use jube::ValueRef;
use xxhash_rust::xxh3::xxh3_64;

use super::Choices;
use super::entry::place;
use crate::terminal::escape::{Literal, quoted};
use crate::terminal::words;

const MAX_KEY_BYTES: usize = 1024;
const MAX_KEYS_REMEMBERED: usize = 200_000;
const MAX_IGNORED_NAMES: usize = 10;

pub struct Intake {
    pub choices: Choices,
    notes: Vec<Note>,
    ignored: Vec<String>,
    /// Hashes of the first keys, by which a `--key` column that is not unique is noticed.
    seen: HashSet<u64>,
}

struct Note {
    text: &'static str,
    first_line: u64,
    times: u64,
}

impl Intake {
    pub fn new(choices: &Choices) -> Self {
        Self { choices: choices.clone(), notes: Vec::new(), ignored: Vec::new(), seen: HashSet::new() }
    }

    /// The key as it will be stored, or none if it is to be left out.
    pub fn key(&mut self, key: impl Into<Vec<u8>>, line: u64) -> Result<Option<String>, String> {
        match self.checked(key.into()) {
            Ok(key) => {
                if self.choices.key.is_some() && self.repeats(&key) {
                    self.note(line, "a key is given again, and the last row for it counts");
                }
                Ok(Some(key))
            }
            Err(_) if self.choices.skip_bad_keys => {
                self.note(line, "left out a key that is empty, too long or not UTF-8");
                Ok(None)
            }
            Err(problem) => Err(format!("{problem}; --skip-bad-keys leaves such keys out")),
        }
    }

    /// The key with its prefix, if a store can hold that.
    pub fn checked(&self, key: Vec<u8>) -> Result<String, String> {
        const SHOWN_BYTES: usize = 60;
        let mut key = String::from_utf8(key).map_err(|error| {
            let bytes = error.as_bytes();
            let shown = Literal(ValueRef::Bytes(&bytes[..bytes.len().min(SHOWN_BYTES)]));
            format!("the key {shown} is not UTF-8 text")
        })?;
        if key.is_empty() {
            return Err("the key is empty".to_owned());
        }
        key.insert_str(0, &self.choices.prefix);
        if key.len() > MAX_KEY_BYTES {
            return Err(format!(
                "the key {} has {} bytes; the limit is {MAX_KEY_BYTES}",
                quoted(&key),
                key.len()
            ));
        }
        Ok(key)
    }

    fn repeats(&mut self, key: &str) -> bool {
        let hash = xxh3_64(key.as_bytes());
        if self.seen.len() < MAX_KEYS_REMEMBERED {
            !self.seen.insert(hash)
        } else {
            self.seen.contains(&hash)
        }
    }

    /// Each text is reported once, with its first line and a count.
    pub fn note(&mut self, line: u64, text: &'static str) {
        match self.notes.iter_mut().find(|note| note.text == text) {
            Some(note) => note.times += 1,
            None => self.notes.push(Note { text, first_line: line, times: 1 }),
        }
    }

    /// Notes a column or a field that is not read.
    pub fn ignore(&mut self, name: &str) {
        let is_new = self.ignored.len() < MAX_IGNORED_NAMES && !self.ignored.iter().any(|seen| seen == name);
        if is_new && self.choices.would_miss(name) {
            self.ignored.push(name.to_owned());
        }
    }

    /// The warnings about `input`, in which a field is called a `noun`.
    pub fn notes(&self, input: &str, noun: &str) -> Vec<String> {
        let ignored =
            self.ignored.iter().map(|name| format!("{input}: the {noun} {} is ignored", quoted(name)));
        let counted = self.notes.iter().map(|&Note { text, first_line, times }| match times {
            1 => format!("{}: {text}", place(input, first_line)),
            _ => format!("{}: {text} ({} in all)", place(input, first_line), words::count(times, "time")),
        });
        ignored.chain(counted).collect()
    }
}
