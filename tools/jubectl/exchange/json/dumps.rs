//! The records that etcd and Consul write, which hold Base64.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use jube::Value;

use super::record::Record;
use super::text::{self, Members};
use crate::exchange::entry::{self, Entry, Field};
use crate::exchange::intake::Intake;
use crate::terminal::escape::quoted;

pub fn is_etcd(members: &Members<'_>) -> bool {
    members.names().any(|name| matches!(name, "mod_revision" | "create_revision" | "modRevision"))
        && members.get("key").is_some()
}

/// What Consul's HTTP interface answers.
pub fn is_consul(members: &Members<'_>) -> bool {
    ["ModifyIndex", "LockIndex", "Key"].iter().all(|wanted| members.names().any(|name| name == *wanted))
}

/// `consul kv export` writes nothing but a key, flags and a value, as a plain record may have too.
/// Jube's own lines put the flags after the value.
pub fn could_be_consul(members: &Members<'_>, is_in_array: bool) -> bool {
    let names = members.names().filter(|name| !matches!(*name, "namespace" | "partition"));
    let fields: Vec<_> = names.take(4).map(Field::named).collect();
    let position = |field| fields.iter().position(|&found| found == Some(field));
    let (Some(_), Some(flags), Some(value)) =
        (position(Field::Key), position(Field::Flags), position(Field::Value))
    else {
        return false;
    };
    fields.len() == 3 && (is_in_array || flags < value) && decoded(members, "value", "Consul").is_ok()
}

pub fn etcd_entry(
    Record { members, line, .. }: &Record<'_>,
    intake: &mut Intake,
) -> Result<Option<Entry>, String> {
    members.get("key").ok_or("there is no \"key\", as every record of etcd has")?;
    let (key, value) = (decoded(members, "key", "etcd")?, decoded(members, "value", "etcd")?);
    if members.get("lease").is_some_and(|lease| lease.trim_matches('"') != "0") {
        intake.note(*line, "a key had a lease, whose time is not in the dump, and now never expires");
    }
    if members.get("value").is_none() {
        intake.note(*line, "a key has an empty value, as all have in a dump made with --keys-only");
    }
    Ok(intake.key(key, *line)?.map(|key| Entry::plain(*line, key, text_or_bytes(value))))
}

pub fn consul_entry(
    Record { members, line, .. }: &Record<'_>,
    intake: &mut Intake,
) -> Result<Option<Entry>, String> {
    let key = members.get("key").filter(|key| key.starts_with('"'));
    let key = text::text(key.ok_or("there is no \"key\", as every record of Consul has")?)?;
    let value = text_or_bytes(decoded(members, "value", "Consul")?);
    let flags = members
        .get("flags")
        .map_or(Ok(0), |json| entry::flags(json.trim_matches('"')))
        .unwrap_or_else(|_| {
            intake.note(*line, "a key's flags do not fit in 32 bits, and are dropped");
            0
        });
    Ok(intake.key(key.into_owned(), *line)?.map(|key| Entry { flags, ..Entry::plain(*line, key, value) }))
}

/// An empty value is written as null, or not at all.
fn decoded(members: &Members<'_>, name: &str, program: &str) -> Result<Vec<u8>, String> {
    let Some(json) = members.get(name).filter(|json| *json != "null") else { return Ok(Vec::new()) };
    let text = text::text(json)?;
    STANDARD_PAD_INDIFFERENT.decode(&*text).ok().filter(|_| json.starts_with('"')).ok_or_else(|| {
        format!(
            "the {name} {} is not in Base64, as {program} writes it\n\
             To take the records as they are, add: --key key --value value",
            quoted(&text)
        )
    })
}

fn text_or_bytes(bytes: Vec<u8>) -> Value {
    String::from_utf8(bytes).map_or_else(|error| Value::Bytes(error.into_bytes()), Value::String)
}
