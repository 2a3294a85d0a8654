//! How values and records are written as JSON, by every command and in exports.
//!
//! Nothing is lost even to a reader that holds numbers as doubles: an integer too large for one
//! is written as a string, and bytes as Base64. The `type` field says which is which.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jube::{Record, Revision, Row, ValueRef};
use serde::{Serialize, Serializer};

const LARGEST_EXACT_DOUBLE: u64 = (1 << 53) - 1;

pub fn type_name(value: ValueRef<'_>) -> &'static str {
    match value {
        ValueRef::Int(_) => "int",
        ValueRef::String(_) => "string",
        _ => "bytes",
    }
}

pub fn base64(value: ValueRef<'_>) -> String {
    BASE64_STANDARD.encode(value.as_bytes().unwrap_or_default())
}

pub struct JsonValue<'a>(pub ValueRef<'a>);

impl Serialize for JsonValue<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            ValueRef::Int(number) if number.unsigned_abs() <= LARGEST_EXACT_DOUBLE => {
                out.serialize_i64(number)
            }
            ValueRef::Int(number) => out.collect_str(&number),
            ValueRef::String(text) => out.serialize_str(text),
            bytes => out.serialize_str(&base64(bytes)),
        }
    }
}

/// A key with its record. What a record does not have is left out.
#[derive(Serialize)]
pub struct JsonRecord<'a> {
    key: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<JsonValue<'a>>,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    kind: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    flags: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    revision: Option<Revision>,
}

impl<'a> JsonRecord<'a> {
    pub fn new<V>(key: &'a str, value: impl Into<Option<ValueRef<'a>>>, record: &Record<V>) -> Self {
        let value = value.into();
        Self {
            key,
            value: value.map(JsonValue),
            kind: value.map(type_name),
            flags: Some(record.flags).filter(|&flags| flags != 0),
            expires_at_ms: record.expires_at_ms,
            revision: Some(record.revision),
        }
    }

    /// For exports: a revision means nothing to another store.
    pub fn without_revision(self) -> Self {
        Self { revision: None, ..self }
    }
}

impl<'a> From<Row<'a>> for JsonRecord<'a> {
    fn from(row: Row<'a>) -> Self {
        Self::new(row.key, row.record.value, &row.record)
    }
}
