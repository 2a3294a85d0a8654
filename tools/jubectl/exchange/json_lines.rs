//! Reads one line of JSON Lines: an object with a key and a value, and perhaps a type, flags and expiry.

use std::borrow::Cow;
use std::fmt;

use jube::ValueType;
use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::entry::{self, Entry, Field};
use crate::terminal::escape::quoted;

const MAX_IGNORED_NAMES: usize = 10;

/// Adds the names of fields that it does not know to `ignored`.
pub fn parse(text: &str, line: u64, ignored: &mut Vec<String>) -> Result<Entry, String> {
    let mut json = serde_json::Deserializer::from_str(text);
    let members = json.deserialize_map(Members { ignored }).and_then(|members| json.end().map(|()| members));
    let [key, value, kind, flags, expiry] = members.map_err(|error| explain(&error))?;

    let key = key.ok_or(r#"there is no "key"; a line looks like {"key":"a","value":"b"}"#)?;
    let key = entry::key(text_of(key, Field::Key)?.into_owned())?;
    let value = value.ok_or_else(|| format!("the key {} has no \"value\"", quoted(&key)))?;
    let kind = match entry::value_type(&optional(kind, Field::Type)?)? {
        None if is_number(value) => Some(ValueType::Int),
        kind => kind,
    };
    Ok(Entry {
        line,
        key,
        value: entry::value(text_of(value, Field::Value)?.into_owned(), kind)?,
        flags: entry::flags(&optional(flags, Field::Flags)?)?,
        expires_at_ms: entry::expiry(&optional(expiry, Field::ExpiresAtMs)?)?,
    })
}

fn is_number(json: &str) -> bool {
    json.starts_with(|c: char| c == '-' || c.is_ascii_digit())
}

/// A string's text, or a number's digits as written: they never pass through a double.
fn text_of(json: &str, field: Field) -> Result<Cow<'_, str>, String> {
    if is_number(json) {
        Ok(json.into())
    } else if json.starts_with('"') {
        let text = serde_json::from_str::<Text<'_>>(json);
        text.map(|text| text.0).map_err(|_| format!("\"{}\" holds half of a surrogate pair", field.name()))
    } else {
        let kind = match json.as_bytes() {
            [b'{', ..] => "an object",
            [b'[', ..] => "an array",
            _ => json,
        };
        Err(format!("\"{}\" is {kind}; it must be a string or a whole number", field.name()))
    }
}

fn optional(json: Option<&str>, field: Field) -> Result<Cow<'_, str>, String> {
    json.filter(|json| *json != "null").map_or(Ok("".into()), |json| text_of(json, field))
}

fn explain(error: &serde_json::Error) -> String {
    if error.is_eof() {
        return "the line ends before its JSON does; if objects span lines, join each with: jq -c".to_owned();
    }
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    let cause: String = cause.chars().take(200).collect();
    if error.is_data() { cause } else { format!("not valid JSON at byte {}: {cause}", error.column()) }
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// Gathers the JSON of each known field.
struct Members<'a> {
    ignored: &'a mut Vec<String>,
}

impl<'de> Visitor<'de> for Members<'_> {
    type Value = [Option<&'de str>; Field::NAMES.len()];

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(r#"an object like {"key":"a","value":"b"}"#)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut members = Self::Value::default();
        while let Some((Text(name), json)) = object.next_entry::<Text<'de>, &RawValue>()? {
            if let Some(field) = Field::named(&name) {
                if members[field as usize].replace(json.get()).is_some() {
                    return Err(de::Error::custom(format_args!("\"{}\" is given twice", field.name())));
                }
            } else if self.ignored.len() < MAX_IGNORED_NAMES && !self.ignored.iter().any(|seen| *seen == name)
            {
                self.ignored.push(name.into_owned());
            }
        }
        Ok(members)
    }
}
