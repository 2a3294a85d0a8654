//! Values and records, which requests, replies and watches all carry.

use flatbuffers::{UnionWIPOffset, WIPOffset};

use super::fb;
use super::frame::{Builder, bad_frame, build_bytes, member, unsupported};
use crate::model::{Record, Result, Revision, ValueRef};

#[inline]
pub fn build_value(builder: &mut Builder, value: ValueRef<'_>) -> (fb::Value, WIPOffset<UnionWIPOffset>) {
    match value {
        ValueRef::Bytes(bytes) => {
            member!(builder, Value::BytesValue, BytesValueArgs { data: Some(build_bytes(builder, bytes)) })
        }
        ValueRef::String(text) => {
            member!(builder, Value::StringValue, StringValueArgs { text: Some(builder.create_string(text)) })
        }
        ValueRef::Int(value) => member!(builder, Value::IntValue, IntValueArgs { value }),
    }
}

/// Reads the union `value` of a table, as a `Result<Option<ValueRef>>`.
macro_rules! read_value {
    ($table:expr) => {
        if let Some(value) = $table.value_as_bytes_value() {
            Ok(Some(ValueRef::Bytes(value.data().bytes())))
        } else if let Some(value) = $table.value_as_string_value() {
            Ok(Some(ValueRef::String(value.text())))
        } else if let Some(value) = $table.value_as_int_value() {
            Ok(Some(ValueRef::Int(value.value())))
        } else if $table.value_type() == fb::Value::NONE {
            Ok(None)
        } else {
            Err(unsupported("value type", $table.value_type().0))
        }
    };
}
pub(super) use read_value;

#[inline]
pub fn build_record(
    builder: &mut Builder,
    key: Option<&str>,
    record: Record<Option<ValueRef<'_>>>,
) -> WIPOffset<fb::Record<'static>> {
    let key = key.map(|key| build_bytes(builder, key.as_bytes()));
    let (value_type, value) = record.value.map(|value| build_value(builder, value)).unzip();
    let args = fb::RecordArgs {
        key,
        value_type: value_type.unwrap_or_default(),
        value,
        revision: record.revision.0,
        expires_at_ms: record.expires_at_ms.unwrap_or(0),
        flags: record.flags,
    };
    fb::Record::create(builder, &args)
}

#[inline]
pub fn read_record(record: fb::Record<'_>) -> Result<Record<Option<ValueRef<'_>>>> {
    Ok(Record {
        value: read_value!(record)?,
        revision: Revision(record.revision()),
        expires_at_ms: Some(record.expires_at_ms()).filter(|&time| time != 0),
        flags: record.flags(),
    })
}

/// Reads a record that must have its value.
#[inline]
pub fn read_whole_record(record: fb::Record<'_>) -> Result<Record<ValueRef<'_>>> {
    let record = read_record(record)?;
    Ok(record.with_value(record.value.ok_or_else(|| bad_frame("a record has no value"))?))
}

#[inline]
pub fn read_key(key: &[u8]) -> Result<&str> {
    str::from_utf8(key).map_err(|_| bad_frame("a record's key is not UTF-8"))
}
