//! The header of a table: how it is known, and what it says of each column.

use csv::StringRecord;

use super::quoting::Dialect;
use crate::exchange::Choices;
use crate::exchange::choices::Columns;
use crate::exchange::entry::{Field, same_name};
use crate::terminal::escape::quoted;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// As many as a spreadsheet has.
const MAX_COLUMNS: usize = 16_384;

#[derive(Default)]
pub struct Header {
    pub names: Vec<String>,
    pub columns: Columns,
}

impl Header {
    /// How the table is written, if `line` is its header.
    pub fn dialect(line: &str, choices: &Choices) -> Option<Dialect> {
        let names = |separator| {
            let mut is_quoted = false;
            let parts = move |c| {
                is_quoted ^= c == '"';
                c == separator && !is_quoted
            };
            line.split(parts).take(MAX_COLUMNS)
        };
        let is = |name: &str, field| same_name(name.trim().trim_matches('"'), choices.name_of(field));
        let fits =
            |&separator: &char| required(choices).all(|field| names(separator).any(|name| is(name, field)));
        // Of separators that give as many columns, the first in the list is taken.
        let separator = SEPARATORS.into_iter().rev().filter(fits).max_by_key(|&it| names(it).count())?;
        let is_read = |name| choices.names_columns() || Field::named(name).is_some();
        let padded = names(separator).any(|name| is_read(name) && name.trim_matches(' ') != name);
        Some(Dialect { separator, padded, quotes: !choices.keep_quotes })
    }

    pub fn new(cells: &StringRecord, choices: &Choices) -> Result<Self, String> {
        let twice = |name: &str| format!("two columns are named {}", quoted(name));
        if cells.len() > MAX_COLUMNS {
            return Err(format!("the header has more than {MAX_COLUMNS} columns"));
        }
        let names: Vec<_> = cells.iter().map(|name| plain(name).to_owned()).collect();
        let columns = choices.select(names.iter().map(String::as_str)).map_err(twice)?;
        if let Some(field) = required(choices).find(|&field| columns.of(field).is_none()) {
            return Err(format!("no column is named {}", quoted(choices.name_of(field))));
        }
        if choices.stores_rows() {
            let mut sorted: Vec<_> = names.iter().filter(|name| !name.is_empty()).collect();
            sorted.sort();
            if let Some(pair) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
                return Err(twice(pair[0]));
            }
        }
        Ok(Self { names, columns })
    }

    /// Whether the row is the header of another table, joined to this one. Its columns may differ.
    pub fn is_repeated_by(&self, cells: &StringRecord, choices: &Choices) -> bool {
        let is = |cell: &str, name: &str| plain(cell).eq_ignore_ascii_case(name);
        let own_name = |field| self.columns.of(field).map_or("", |column| &self.names[column]);
        let known = self.names.iter().map(String::as_str).chain(Field::NAMES).chain([""]);
        cells.len() <= MAX_COLUMNS
            && required(choices).all(|field| cells.iter().any(|cell| is(cell, own_name(field))))
            && cells.iter().all(|cell| known.clone().any(|name| is(cell, name)))
    }

    /// Whether `jubectl export` wrote it.
    pub fn is_export(&self) -> bool {
        self.names == Field::NAMES
    }
}

fn required(choices: &Choices) -> impl Iterator<Item = Field> {
    [Field::Key].into_iter().chain((!choices.stores_rows()).then_some(Field::Value))
}

/// A joined file brings its byte-order mark along, behind which quotes were not seen as such.
fn plain(name: &str) -> &str {
    name.strip_prefix('\u{feff}').map_or(name, |name| name.trim_matches('"')).trim()
}
