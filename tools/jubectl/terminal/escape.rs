//! Shows keys and values so that no byte of them can steer a terminal.
//!
//! Whatever is written here as a literal, the script language reads back as the same value.

use std::borrow::Cow;
use std::fmt::{self, Display, Write};

use jube::ValueRef;

/// Whether a terminal would act on the character, or hide it, instead of showing it.
fn is_hazard(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes hazards other than line feeds and tabs, in JSON's way so that JSON stays valid.
pub fn harmless(text: &str) -> Cow<'_, str> {
    let must_escape = |c| is_hazard(c) && c != '\n' && c != '\t';
    if !text.contains(must_escape) {
        return Cow::Borrowed(text);
    }
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if must_escape(c) {
            safe += &format!("\\u{:04x}", u32::from(c));
        } else {
            safe.push(c);
        }
    }
    Cow::Owned(safe)
}

/// A value with its type showing: `12`, `"12"` or `b"12"`.
pub struct Literal<'a>(pub ValueRef<'a>);

impl Display for Literal<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let opening = match self.0 {
            ValueRef::Int(number) => return number.fmt(out),
            ValueRef::String(_) => "\"",
            _ => "b\"",
        };
        out.write_str(opening)?;
        for chunk in self.0.as_bytes().unwrap_or_default().utf8_chunks() {
            for c in chunk.valid().chars() {
                match c {
                    '"' | '\\' | '\n' | '\r' | '\t' => write!(out, "{}", c.escape_default())?,
                    _ if !is_hazard(c) => out.write_char(c)?,
                    _ if c.is_ascii() => write!(out, "\\x{:02x}", u32::from(c))?,
                    _ => write!(out, "{}", c.escape_unicode())?,
                }
            }
            chunk.invalid().iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))?;
        }
        out.write_char('"')
    }
}

/// A key or a name as one word: in quotes only if it needs them.
pub fn word(text: &str) -> Cow<'_, str> {
    let is_special = |c: char| is_hazard(c) || c.is_whitespace() || "\"';“”„‘’".contains(c);
    if text.is_empty() || text == "#" || text.starts_with("--") || text.contains(is_special) {
        Cow::Owned(Literal(ValueRef::String(text)).to_string())
    } else {
        Cow::Borrowed(text)
    }
}

/// A user's text within a message: in quotes, and cut short.
pub fn quoted(text: &str) -> String {
    const SHOWN_CHARS: usize = 60;
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((cut, _)) => format!("{}…", Literal(ValueRef::String(&text[..cut]))),
        None => Literal(ValueRef::String(text)).to_string(),
    }
}

/// The value as it is, if it is text that a terminal shows faithfully.
pub fn as_plain_text(value: ValueRef<'_>) -> Option<&str> {
    let text = std::str::from_utf8(value.as_bytes()?).ok()?;
    matches!(harmless(text), Cow::Borrowed(_)).then_some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn literals_show_the_type_and_no_control_character() {
        assert_eq!(Literal(ValueRef::Int(-12)).to_string(), "-12");
        assert_eq!(
            Literal(ValueRef::String("Zoë \"\x1b[2J\u{9b}\u{202e}\n")).to_string(),
            r#""Zoë \"\x1b[2J\u{9b}\u{202e}\n""#
        );
        assert_eq!(Literal(ValueRef::Bytes(b"a\0\xff")).to_string(), r#"b"a\x00\xff""#);
    }

    #[test]
    fn harmless_json_means_the_same() {
        let text = "a\u{7f}\u{9b}\u{202e}\x1b";
        let json = serde_json::to_string(text).unwrap();
        assert!(harmless(&json).is_ascii());
        assert_eq!(serde_json::from_str::<String>(&harmless(&json)).unwrap(), text);
    }
}
