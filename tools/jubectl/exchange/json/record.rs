//! Reads one object that stands for one key: a key and a value, and perhaps a type, flags and expiry.

use std::borrow::Cow;

use jube::{Value, ValueType};

use super::text::{self, Members};
use crate::exchange::entry::{self, Entry, Field};
use crate::exchange::intake::Intake;
use crate::terminal::escape::quoted;

const MAX_NAMES_SHOWN: usize = 12;

pub struct Record<'a> {
    pub json: &'a str,
    pub members: Members<'a>,
    pub line: u64,
    pub is_in_array: bool,
}

impl Record<'_> {
    /// Gives nothing if the key is left out.
    pub fn entry(&self, intake: &mut Intake) -> Result<Option<Entry>, String> {
        let columns = intake.choices.select(self.members.names());
        let columns = columns.map_err(|name| format!("{} is given twice", quoted(name)))?;
        for (_, name) in self.members.names().enumerate().filter(|&(position, _)| !columns.holds(position)) {
            intake.ignore(name);
        }
        let member = |field| columns.of(field).map(|position| self.members.at(position));
        let optional = |field: Field| {
            member(field)
                .filter(|json| *json != "null")
                .map_or(Ok("".into()), |json| scalar(json, field.name()))
        };

        let key = member(Field::Key).ok_or_else(|| self.lacks(Field::Key, intake))?;
        let key = scalar(key, intake.choices.name_of(Field::Key))?;
        let value = match member(Field::Value) {
            _ if intake.choices.stores_rows() => self.json,
            None => return Err(self.lacks(Field::Value, intake)),
            Some("null") if intake.choices.names_columns() => {
                intake.note(self.line, super::NULL_LEFT_OUT);
                return Ok(None);
            }
            Some("null") => return Err(r#""value" is null; --value value leaves such keys out"#.to_owned()),
            Some(json) => json,
        };
        let value = match entry::value_type(&optional(Field::Type)?)? {
            None if self.is_in_array || intake.choices.names_columns() => text::value(value)?,
            None => loose_value(value)?,
            kind => entry::value(text::text(value)?.into_owned(), kind)?,
        };
        let (flags, expires_at_ms) =
            (entry::flags(&optional(Field::Flags)?)?, entry::expiry(&optional(Field::ExpiresAtMs)?)?);
        let key = intake.key(key.into_owned(), self.line)?;
        Ok(key.map(|key| Entry { line: self.line, key, value, flags, expires_at_ms }))
    }

    fn lacks(&self, field: Field, intake: &Intake) -> String {
        let names: Vec<_> = self.members.names().take(MAX_NAMES_SHOWN).map(quoted).collect();
        let names = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
        let or_members = match self.is_in_array || intake.choices.names_columns() {
            true => "",
            false => " If each field is a key of its own, add --format object.",
        };
        format!(
            "there is no {} among the fields: {names}\nName the one that holds the {role} with --{role}.{or_members}",
            quoted(intake.choices.name_of(field)),
            role = field.name(),
        )
    }
}

/// In JSON Lines `3.0` is an integer, as it is in a table, because data frames write integers so.
fn loose_value(json: &str) -> Result<Value, String> {
    let integer = text::is_number(json).then(|| entry::value(json.to_owned(), Some(ValueType::Int)));
    integer.and_then(Result::ok).map_or_else(|| text::value(json), Ok)
}

fn scalar<'a>(json: &'a str, name: &str) -> Result<Cow<'a, str>, String> {
    if json.starts_with('"') || text::is_number(json) {
        return text::text(json);
    }
    Err(format!("{} is {}; it must be a string or a number", quoted(name), text::kind(json)))
}
