//! What the user says about an input: its format, and which columns hold the key and the value.

use clap::ValueEnum;

use super::entry::{Field, same_name};
use crate::input::EncodingArg;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum InputFormat {
    /// Any JSON that is not Consul's
    #[value(alias = "jsonl", alias = "ndjson")]
    Json,
    /// JSON objects in which each member is a key
    Object,
    /// A table with a header, whatever its separator
    #[value(alias = "tsv")]
    Csv,
    /// What "etcdctl get -w json" writes
    Etcd,
    /// What "consul kv export" writes
    Consul,
}

#[derive(Clone, clap::Args)]
pub struct Choices {
    /// json, object, csv, etcd or consul [default: told from the content]
    #[arg(long, ignore_case = true, hide_possible_values = true)]
    pub format: Option<InputFormat>,
    /// The column or field that holds the key. Without --value, the whole row is stored as JSON
    #[arg(long, value_name = "COLUMN")]
    pub key: Option<String>,
    /// The column or field that holds the value
    #[arg(long, value_name = "COLUMN")]
    pub value: Option<String>,
    /// Put this in front of every key
    #[arg(long, default_value = "", hide_default_value = true)]
    pub prefix: String,
    /// Take the quotes in a table as part of its values, as in a TSV from a database
    #[arg(long)]
    pub keep_quotes: bool,
    /// Leave out keys that are empty, longer than 1,024 bytes or not UTF-8
    #[arg(long)]
    pub skip_bad_keys: bool,
    #[command(flatten)]
    pub text: EncodingArg,
}

/// Where each `Field` stands among the columns of a table or the members of an object.
#[derive(Default)]
pub struct Columns([Option<usize>; Field::NAMES.len()]);

impl Columns {
    pub fn of(&self, field: Field) -> Option<usize> {
        self.0[field as usize]
    }

    pub fn holds(&self, column: usize) -> bool {
        self.0.contains(&Some(column))
    }
}

impl Choices {
    /// Whether the input is someone else's, in which a column named `type` may mean anything.
    pub fn names_columns(&self) -> bool {
        self.key.is_some() || self.value.is_some()
    }

    pub fn stores_rows(&self) -> bool {
        self.key.is_some() && self.value.is_none()
    }

    /// The name that a field goes by in this input.
    pub fn name_of(&self, field: Field) -> &str {
        self.chosen(field).unwrap_or(field.name())
    }

    /// Whether to tell the user that a column which is not read is ignored.
    pub fn would_miss(&self, name: &str) -> bool {
        !self.names_columns() || (!self.stores_rows() && matches!(name, "type" | "flags"))
    }

    /// Fails with the name of a field that two columns could be.
    pub fn select<'a>(&self, names: impl Iterator<Item = &'a str> + Clone) -> Result<Columns, &str> {
        let mut columns = Columns::default();
        for (column, name) in names.clone().enumerate() {
            if let Some(field) = Field::named(name).filter(|&field| self.goes_by_own_name(field))
                && columns.0[field as usize].replace(column).is_some()
            {
                return Err(field.name());
            }
        }
        for field in [Field::Key, Field::Value] {
            let Some(wanted) = self.chosen(field) else { continue };
            let is_exact = names.clone().any(|name| name == wanted);
            let fits = |name| if is_exact { name == wanted } else { same_name(name, wanted) };
            let mut found = names.clone().enumerate().filter(|&(_, name)| fits(name));
            columns.0[field as usize] = found.next().map(|(column, _)| column);
            if found.next().is_some() {
                return Err(wanted);
            }
        }
        Ok(columns)
    }

    fn chosen(&self, field: Field) -> Option<&str> {
        match field {
            Field::Key => self.key.as_deref(),
            Field::Value => self.value.as_deref(),
            _ => None,
        }
    }

    fn goes_by_own_name(&self, field: Field) -> bool {
        match field {
            Field::Key => self.key.is_none(),
            Field::Value | Field::Type | Field::Flags => !self.names_columns(),
            Field::ExpiresAtMs => !self.stores_rows(),
        }
    }
}
