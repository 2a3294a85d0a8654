//! Takes apart JSON that is known to be valid. A number is never parsed, so it keeps every digit.

use std::borrow::Cow;
use std::fmt;

use jube::Value;
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::exchange::entry::{same_name, text_or_integer};

const HALF_A_PAIR: &str = "a string holds half of a surrogate pair";

/// An object's names, each with the JSON of its value.
pub struct Members<'a>(Vec<(Cow<'a, str>, &'a str)>);

impl<'a> Members<'a> {
    pub fn of(json: &'a str) -> Result<Self, String> {
        if !json.starts_with('{') {
            return Err(format!(
                r#"this is {}, and not an object like {{"key":"a","value":"b"}}"#,
                kind(json)
            ));
        }
        serde_json::Deserializer::from_str(json)
            .deserialize_map(Self(Vec::new()))
            .map_err(|_| HALF_A_PAIR.to_owned())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.iter().map(|(name, _)| &**name)
    }

    pub fn at(&self, position: usize) -> &'a str {
        self.0[position].1
    }

    pub fn get(&self, wanted: &str) -> Option<&'a str> {
        self.names().position(|name| same_name(name, wanted)).map(|position| self.at(position))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut object: A) -> Result<Self, A::Error> {
        while let Some((Text(name), json)) = object.next_entry::<Text<'de>, &RawValue>()? {
            self.0.push((name, json.get()));
        }
        Ok(self)
    }
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

pub fn is_number(json: &str) -> bool {
    json.starts_with(|c: char| c == '-' || c.is_ascii_digit())
}

/// What the value is, for a message.
pub fn kind(json: &str) -> &str {
    match json.as_bytes() {
        [b'{', ..] => "an object",
        [b'[', ..] => "an array",
        [b'"', ..] => "a string",
        _ if is_number(json) => "a number",
        _ => json,
    }
}

/// A string's text, and anything else as compact JSON.
pub fn text(json: &str) -> Result<Cow<'_, str>, String> {
    match json.as_bytes() {
        [b'"', ..] => serde_json::from_str(json).map(|Text(text)| text).map_err(|_| HALF_A_PAIR.to_owned()),
        [b'{' | b'[', ..] => Ok(compact(json).into()),
        _ => Ok(json.into()),
    }
}

/// What is stored for a value whose type is not stated.
pub fn value(json: &str) -> Result<Value, String> {
    let text = text(json)?.into_owned();
    Ok(if is_number(json) { text_or_integer(text) } else { Value::String(text) })
}

/// Drops the spaces between tokens and needless escapes, so that it is the same however it was saved.
fn compact(mut json: &str) -> String {
    let mut compact = String::with_capacity(json.len());
    loop {
        let (tokens, rest) = json.split_at(json.find('"').unwrap_or(json.len()));
        compact.extend(tokens.split_ascii_whitespace());
        let Some(Ok(string)) = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>().next()
        else {
            return compact;
        };
        let string = string.get();
        match string.contains('\\').then(|| serde_json::from_str::<serde_json::Value>(string)) {
            Some(Ok(plain)) => compact.push_str(&plain.to_string()),
            _ => compact.push_str(string),
        }
        json = &rest[string.len()..];
    }
}
