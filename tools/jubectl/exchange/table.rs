//! Reads CSV and TSV. The header decides the separator and the meaning of each column.

use std::collections::VecDeque;

use super::entry::{self, Entry, Field};
use super::formula::unguard;
use super::quoting::Dialect;
use crate::failure::Result;
use crate::input::Lines;
use crate::terminal::escape::quoted;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// As many as a spreadsheet has.
const MAX_COLUMNS: usize = 16_384;

pub struct Table {
    dialect: Dialect,
    header: csv::StringRecord,
    /// The column of each `Field`.
    columns: [Option<usize>; Field::NAMES.len()],
    /// Is fed one whole row at a time, so it never meets the end of its input.
    splitter: csv::Reader<VecDeque<u8>>,
    row: String,
    cells: csv::StringRecord,
    first_spaced_key: Option<u64>,
}

impl Table {
    /// The table that begins at the present line, if that is a header.
    pub fn with_header(lines: &mut Lines) -> Result<Option<Self>> {
        let names = |separator| lines.text().split(separator).take(MAX_COLUMNS);
        let has = |separator, field| names(separator).any(|name| Field::named(name) == Some(field));
        let Some(separator) = SEPARATORS.into_iter().find(|&it| has(it, Field::Key) && has(it, Field::Value))
        else {
            return Ok(None);
        };
        let padded =
            names(separator).any(|name| Field::named(name).is_some() && name.trim_matches(' ') != name);
        let splitter = csv::ReaderBuilder::new()
            .delimiter(separator as u8)
            .terminator(csv::Terminator::Any(b'\n'))
            .has_headers(false)
            .flexible(true)
            .from_reader(VecDeque::new());
        let mut table = Self {
            dialect: Dialect { separator, padded },
            header: csv::StringRecord::new(),
            columns: Default::default(),
            splitter,
            row: String::new(),
            cells: csv::StringRecord::new(),
            first_spaced_key: None,
        };
        table.split_row(lines)?;
        table.header = table.cells.clone();
        for (column, name) in table.header.iter().enumerate() {
            if let Some(field) = Field::named(name)
                && table.columns[field as usize].replace(column).is_some()
            {
                return Err(lines.wrong(format_args!("two columns are named \"{}\"", field.name())));
            }
        }
        Ok(Some(table))
    }

    pub fn next(&mut self, lines: &mut Lines) -> Result<Option<Entry>> {
        while lines.advance()? {
            let line = lines.number();
            if lines.text().trim_start().is_empty() {
                continue;
            }
            self.split_row(lines)?;
            if self.cells.iter().all(is_blank) {
                continue;
            }
            let entry = self.entry(line).map_err(|problem| lines.wrong_at(line, problem))?;
            // An export, which has types, means its spaces; a table that was typed in may not.
            let is_export = self.columns[Field::Type as usize].is_some();
            if entry.key.trim() != entry.key && !is_export && !self.row.contains('"') {
                self.first_spaced_key.get_or_insert(line);
            }
            return Ok(Some(entry));
        }
        Ok(None)
    }

    pub fn notes(&self) -> Vec<String> {
        let unknown = self.header.iter().filter(|name| !is_blank(name) && Field::named(name).is_none());
        let mut notes: Vec<_> =
            unknown.map(|name| format!("the column {} is ignored", quoted(name))).collect();
        if self.dialect.padded {
            notes
                .push("the header has spaces around its names, so those around cells are dropped".to_owned());
        }
        notes.extend(
            self.first_spaced_key.map(|line| format!("spaces around a key are kept, as on line {line}")),
        );
        notes
    }

    /// Reads the row that starts at the present line, which is not blank, into `self.cells`.
    fn split_row(&mut self, lines: &mut Lines) -> Result {
        self.row.clear();
        self.dialect.gather(lines, &mut self.row)?;
        self.row.push('\n');
        self.splitter.get_mut().extend(self.row.as_bytes());
        self.splitter.read_record(&mut self.cells).map_err(|error| lines.wrong(error))?;
        Ok(())
    }

    fn entry(&self, line: u64) -> Result<Entry, String> {
        let is_unnamed = |column| self.header.get(column).is_none_or(is_blank);
        let mut cells = self.cells.iter().enumerate();
        // An unnamed first column is a row number, as pandas and R write.
        if let Some((_, cell)) =
            cells.find(|&(column, cell)| column > 0 && is_unnamed(column) && !is_blank(cell))
        {
            return Err(format!(
                "the cell {} is under no column name; put a value that holds {:?} in double quotes",
                quoted(cell),
                self.dialect.separator
            ));
        }
        let cell = |field: Field| self.cells.get(self.columns[field as usize]?);
        let required = |field: Field| {
            cell(field).map(|cell| unguard(cell).to_owned()).ok_or_else(|| {
                let (name, separator) = (field.name(), self.dialect.separator);
                format!(
                    "the row {} has no {name}; cells are separated by {separator:?}",
                    quoted(self.row.trim_end())
                )
            })
        };
        let optional = |field| cell(field).unwrap_or_default();
        Ok(Entry {
            line,
            key: entry::key(required(Field::Key)?)?,
            value: entry::value(required(Field::Value)?, entry::value_type(optional(Field::Type))?)?,
            flags: entry::flags(optional(Field::Flags))?,
            expires_at_ms: entry::expiry(optional(Field::ExpiresAtMs))?,
        })
    }
}

fn is_blank(cell: &str) -> bool {
    cell.trim_start().is_empty()
}
