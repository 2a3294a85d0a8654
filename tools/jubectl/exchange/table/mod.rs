//! Reads CSV and TSV. The header decides the separator and the meaning of each column.

mod header;
mod quoting;

use std::collections::VecDeque;

use header::Header;
use jube::Value;
use quoting::Dialect;
use serde::Serializer;

use super::Choices;
use super::entry::{self, Entry, Field};
use super::formula::unguard;
use super::intake::Intake;
use crate::failure::{Failure, Result};
use crate::input::Lines;
use crate::terminal::escape::quoted;
use crate::terminal::words;

const MAX_LINES_ABOVE_HEADER: u64 = 100;
const TOTALS: [&str; 5] = ["total", "totals", "subtotal", "grand total", "sum"];

pub struct Table {
    lines: Lines,
    dialect: Dialect,
    header: Header,
    /// Is fed one whole row at a time, so it never meets the end of its input.
    splitter: csv::Reader<VecDeque<u8>>,
    row: String,
    cells: csv::StringRecord,
    notes: Vec<String>,
}

impl Table {
    /// Looks for the header from the present line on, past any title.
    pub fn find(mut lines: Lines, intake: &mut Intake) -> Result<Self> {
        let no_header = no_header(&lines, &intake.choices);
        let mut skipped = 0;
        let dialect = loop {
            if let Some(dialect) = Header::dialect(lines.text(), &intake.choices) {
                break dialect;
            }
            skipped += u64::from(!is_blank(lines.text()) && !is_separator_hint(lines.text()));
            if skipped > MAX_LINES_ABOVE_HEADER || !lines.advance()? {
                return Err(no_header);
            }
        };
        let (name, header, mut notes) = (lines.name(), lines.number(), Vec::new());
        if skipped > 0 {
            notes.push(format!(
                "{name}: skipped {} above the header on line {header}",
                words::count(skipped, "line")
            ));
        }
        if dialect.padded {
            notes.push(format!(
                "{name}: the header has spaces around its names, so those around cells are dropped"
            ));
        }
        let splitter = csv::ReaderBuilder::new()
            .delimiter(dialect.separator as u8)
            .quoting(dialect.quotes)
            .terminator(csv::Terminator::Any(b'\n'))
            .has_headers(false)
            .flexible(true)
            .from_reader(VecDeque::new());
        let (header, row, cells) = Default::default();
        let mut table = Self { lines, dialect, header, splitter, row, cells, notes };
        table.split_row()?;
        table.take_header(intake)?;
        Ok(table)
    }

    pub fn next(&mut self, intake: &mut Intake) -> Result<Option<Entry>> {
        while self.lines.advance()? {
            let line = self.lines.number();
            if is_blank(self.lines.text()) || is_separator_hint(self.lines.text()) {
                continue;
            }
            let had_quotes = self.split_row()?;
            if self.cells.iter().all(is_blank) {
                continue;
            }
            if self.header.is_repeated_by(&self.cells, &intake.choices) {
                intake.note(line, "skipped a repeated header");
                self.take_header(intake)?;
                continue;
            }
            if had_quotes && self.dialect.is_seldom_quoted() && !self.header.is_export() {
                intake.note(line, "the quotes around a cell were dropped; --keep-quotes keeps them");
            }
            if let Some(entry) =
                self.entry(line, intake).map_err(|problem| self.lines.wrong_at(line, problem))?
            {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    pub fn notes(&self) -> Vec<String> {
        self.notes.iter().cloned().chain(self.lines.assumption()).collect()
    }

    /// Reads the row that starts at the present line, which is not blank, into `self.cells`.
    /// Returns whether a cell was in quotes.
    fn split_row(&mut self) -> Result<bool> {
        self.row.clear();
        let had_quotes = self.dialect.gather(&mut self.lines, &mut self.row)?;
        self.row.push('\n');
        self.splitter.get_mut().extend(self.row.as_bytes());
        self.splitter.read_record(&mut self.cells).map_err(|error| self.lines.wrong(error))?;
        Ok(had_quotes)
    }

    fn take_header(&mut self, intake: &mut Intake) -> Result {
        self.header =
            Header::new(&self.cells, &intake.choices).map_err(|problem| self.lines.wrong(problem))?;
        let Header { names, columns } = &self.header;
        let unread =
            names.iter().enumerate().filter(|(column, name)| !name.is_empty() && !columns.holds(*column));
        unread.for_each(|(_, name)| intake.ignore(name));
        Ok(())
    }

    /// Gives nothing if the key is left out.
    fn entry(&self, line: u64, intake: &mut Intake) -> Result<Option<Entry>, String> {
        let (Header { names, columns }, separator) = (&self.header, self.dialect.separator);
        let is_unnamed = |column: usize| names.get(column).is_none_or(String::is_empty);
        let mut cells = self.cells.iter().enumerate();
        // An unnamed first column is a row number, as pandas and R write.
        if let Some((_, cell)) =
            cells.find(|&(column, cell)| column > 0 && is_unnamed(column) && !is_blank(cell))
        {
            return Err(format!(
                "the cell {} is under no column name; put a value that holds {separator:?} in double quotes",
                quoted(cell),
            ));
        }
        let lacks = |name: &str| {
            format!(
                "the row {} has no {name}; cells are separated by {separator:?}",
                quoted(self.row.trim_end())
            )
        };
        let cell = |field: Field| self.cells.get(columns.of(field)?);
        let choices = &intake.choices;
        let required = |field: Field| match cell(field) {
            Some(cell) if choices.names_columns() => Ok(cell),
            cell => cell.map(unguard).ok_or_else(|| lacks(choices.name_of(field))),
        };
        let optional = |field| cell(field).unwrap_or_default();

        let key = required(Field::Key)?;
        let value = if !choices.stores_rows() {
            entry::value(required(Field::Value)?.to_owned(), entry::value_type(optional(Field::Type))?)?
        } else if let Some(name) = names.iter().skip(self.cells.len()).find(|name| !name.is_empty()) {
            return Err(lacks(name));
        } else {
            Value::String(self.row_as_json())
        };
        let (flags, expires_at_ms) =
            (entry::flags(optional(Field::Flags))?, entry::expiry(optional(Field::ExpiresAtMs))?);
        let is_sum = || TOTALS.iter().any(|word| key.trim().eq_ignore_ascii_case(word));
        if intake.choices.names_columns() && is_sum() {
            intake.note(line, "a row that looks like the table's total became a key; delete it if it is one");
        }
        // An export, which has types, means its spaces; a table that was typed in may not.
        if key.trim() != key && columns.of(Field::Type).is_none() && !self.row.contains('"') {
            intake.note(line, "spaces around a key are kept");
        }
        Ok(intake.key(key, line)?.map(|key| Entry { line, key, value, flags, expires_at_ms }))
    }

    fn row_as_json(&self) -> String {
        let named = self.header.names.iter().zip(&self.cells).filter(|(name, _)| !name.is_empty());
        let mut json = Vec::new();
        serde_json::Serializer::new(&mut json).collect_map(named).expect("a vector takes any text");
        String::from_utf8(json).expect("JSON is text")
    }
}

fn no_header(lines: &Lines, choices: &Choices) -> Failure {
    let first = quoted(lines.text().trim_start());
    let [key, value] = [Field::Key, Field::Value].map(|field| quoted(choices.name_of(field)));
    lines.wrong(match () {
        () if lines.text().starts_with("```") => {
            format!("{first} begins a block of Markdown; remove the lines of backticks")
        }
        () if lines.text().starts_with("//") || lines.text().starts_with("/*") => {
            format!("{first} is a comment, which JSON cannot have; remove it")
        }
        () if choices.stores_rows() => format!("no header names the column {key}; the first line is {first}"),
        () if choices.names_columns() => {
            format!("no header names both {key} and {value}; the first line is {first}")
        }
        () if lines.text().trim_start().starts_with('[') => {
            format!(r#"{first} is no header, nor a JSON array of objects like {{"key":"a","value":"b"}}"#)
        }
        () => format!(
            "{first} is not JSON, and no header names both key and value\n\
             A table needs a line like key,value above its rows, or --key and --value to name other columns."
        ),
    })
}

/// Excel's `sep=;`.
fn is_separator_hint(line: &str) -> bool {
    line.trim_start_matches('\u{feff}').strip_prefix("sep=").is_some_and(|separator| separator.len() <= 1)
}

fn is_blank(cell: &str) -> bool {
    cell.trim_start().is_empty()
}
