//! TOML as editors save it, and errors that name a line without showing it, since it may hold a secret.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::model::units::Size;
use crate::model::{Error, Result};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub type Item<'a> = Spanned<DeValue<'a>>;

pub struct Document {
    /// The file or variable that it came from.
    source: String,
    text: String,
}

impl Document {
    pub fn new(source: impl Display, text: &str) -> Self {
        let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
        Self { source: source.to_string(), text: text.replace("\r\n", "\n").replace('\r', "\n") }
    }

    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self::new(path.display(), &decode(&read_file(path)?)))
    }

    pub fn parse(&self) -> Result<DeTable<'_>> {
        DeTable::parse(&self.text).map(Spanned::into_inner).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let line = self.text.lines().nth(self.line_of(at) - 1).unwrap_or_default();
            let hint = match line
                .chars()
                .find(|&c| matches!(c, '“' | '”' | '‘' | '’' | '\u{a0}' | '\u{feff}'))
            {
                Some(stray) => format!("; the line holds U+{:04X}, so retype it in plain text", stray as u32),
                None => String::new(),
            };
            self.error_at(at, format_args!("not valid TOML: {}{hint}", error.message()))
        })
    }

    pub fn error(&self, problem: impl Display) -> Error {
        Error::bad_request(format!("{}: {problem}", self.source))
    }

    pub fn error_at(&self, offset: usize, problem: impl Display) -> Error {
        Error::bad_request(format!("{}, line {}: {problem}", self.source, self.line_of(offset)))
    }

    fn line_of(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }
}

/// Reads a file of settings or certificates.
pub fn read_file(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let problem =
        match File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
            Ok(length) if length as u64 <= MAX_FILE_BYTES => return Ok(bytes),
            Ok(_) => format!("it is larger than {}; is it the right file?", Size(MAX_FILE_BYTES)),
            Err(error) => error.to_string(),
        };
    Err(Error::bad_request(format!("cannot read {}: {problem}", path.display())))
}

/// Bytes of a legacy code page become U+FFFD, which is harmless in a comment and refused by `text`.
pub fn decode(bytes: &[u8]) -> String {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xFF, 0xFE, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
}

pub fn text<'a>(item: &'a Item<'_>) -> Result<&'a str> {
    match item.get_ref().as_str() {
        Some(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err(Error::bad_request("its text is in an unknown encoding; save the file as UTF-8"))
        }
        Some(text) => Ok(text),
        None => Err(mistyped(item, "text in quotes")),
    }
}

/// Reads a list of texts, or one text alone.
pub fn texts<'a>(item: &'a Item<'_>) -> Result<Vec<&'a str>> {
    match item.get_ref().as_array() {
        Some(items) if items.is_empty() => {
            Err(Error::bad_request("the list is empty; fill it or leave it out"))
        }
        Some(items) => items.iter().map(text).collect(),
        None => Ok(vec![text(item)?]),
    }
}

pub fn mistyped(item: &Item<'_>, expected: &str) -> Error {
    Error::bad_request(format!("expected {expected}, not this {}", item.get_ref().type_str()))
}
