//! One key to import, and the checks on its fields, which are the same in every format.

use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use jube::{Value, ValueType};

use crate::terminal::escape::quoted;

#[derive(Debug, PartialEq)]
pub struct Entry {
    /// Where it starts in the input; 0 if that has no lines.
    pub line: u64,
    pub key: String,
    pub value: Value,
    pub flags: u32,
    pub expires_at_ms: Option<u64>,
}

impl Entry {
    pub fn plain(line: u64, key: String, value: Value) -> Self {
        Self { line, key, value, flags: 0, expires_at_ms: None }
    }

    pub fn size(&self) -> usize {
        self.key.len() + self.value.as_bytes().map_or(size_of::<i64>(), <[u8]>::len)
    }

    pub fn has_expired(&self, now_ms: u64) -> bool {
        self.expires_at_ms.is_some_and(|deadline| deadline <= now_ms)
    }
}

pub fn place(input: &str, line: u64) -> String {
    if line == 0 { input.to_owned() } else { format!("{input}, line {line}") }
}

/// A column of a table, or a member of a JSON object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Field {
    Key,
    Value,
    Type,
    Flags,
    ExpiresAtMs,
}

impl Field {
    /// In the order of the variants, which is also that of an exported table.
    pub const NAMES: [&str; 5] = ["key", "value", "type", "flags", "expires_at_ms"];
    const ALL: [Self; 5] = [Self::Key, Self::Value, Self::Type, Self::Flags, Self::ExpiresAtMs];

    pub fn named(name: &str) -> Option<Self> {
        let exact = Self::NAMES.iter().position(|known| *known == name);
        let at = exact.or_else(|| Self::NAMES.iter().position(|known| same_name(known, name)))?;
        Some(Self::ALL[at])
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// Letter case, spaces and punctuation do not count: `Expires at (ms)` is `expires_at_ms`.
pub fn same_name(one: &str, other: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase)
    }
    one == other || (letters(one).eq(letters(other)) && letters(one).next().is_some())
}

/// An integer only if that keeps every character, so `007` and `1.0` stay text.
pub fn text_or_integer(text: String) -> Value {
    match text.parse::<i64>() {
        Ok(number) if number.to_string() == text => Value::Int(number),
        _ => Value::String(text),
    }
}

/// An empty name leaves the type open.
pub fn value_type(name: &str) -> Result<Option<ValueType>, String> {
    let is = |known: &str| name.trim().eq_ignore_ascii_case(known);
    match () {
        () if is("string") => Ok(Some(ValueType::String)),
        () if is("int") => Ok(Some(ValueType::Int)),
        () if is("bytes") => Ok(Some(ValueType::Bytes)),
        () if is("") => Ok(None),
        () => Err(format!("the type {} is not string, int or bytes", quoted(name))),
    }
}

pub fn value(text: String, kind: Option<ValueType>) -> Result<Value, String> {
    match kind {
        Some(ValueType::Int) => whole_number(&text, "the int", "-2^63 to 2^63-1").map(Value::Int),
        Some(ValueType::Bytes) => STANDARD_PAD_INDIFFERENT
            .decode(text.trim())
            .map(Value::Bytes)
            .map_err(|_| format!("a value of type bytes is written in Base64, and {} is not", quoted(&text))),
        _ => Ok(Value::String(text)),
    }
}

pub fn flags(text: &str) -> Result<u32, String> {
    if text.trim().is_empty() { Ok(0) } else { whole_number(text, "flags", "0 to 2^32-1") }
}

pub fn expiry(text: &str) -> Result<Option<u64>, String> {
    /// In 1973 as milliseconds, and in the year 5138 as seconds.
    const LEAST_PLAUSIBLE: u64 = 100_000_000_000;
    if text.trim().is_empty() {
        return Ok(None);
    }
    match whole_number(text, "expires_at_ms", "0 to 2^64-1")? {
        0 => Ok(None),
        time @ LEAST_PLAUSIBLE.. => Ok(Some(time)),
        time => Err(format!("expires_at_ms {time} is decades ago; it takes Unix time in milliseconds")),
    }
}

/// Takes plain digits only: `1,234` and `1.000` mean different numbers in different countries, and
/// in `1.2E+15` a spreadsheet has dropped some.
fn whole_number<N: FromStr>(text: &str, what: &str, range: &str) -> Result<N, String> {
    const DIGITS_IN_A_DOUBLE: usize = 15;
    // Data frames write `3.0` for the integers of a column that has gaps.
    let digits = text.trim().strip_suffix(".0").filter(|digits| digits.len() <= DIGITS_IN_A_DOUBLE);
    let digits = digits.unwrap_or(text.trim());
    let parsed = digits.parse().or_else(|_| digits.replacen('−', "-", 1).parse());
    parsed.map_err(|_| format!("{what} {} is not a whole number in plain digits, from {range}", quoted(text)))
}
