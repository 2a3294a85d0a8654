//! Finds out what format an input is in, from its content, and reads its entries.

use super::table::Table;
use super::{Entry, Format, json_lines};
use crate::failure::{Failure, Result};
use crate::input::Lines;
use crate::terminal::escape::quoted;
use crate::terminal::words;

const MAX_LINES_ABOVE_HEADER: u64 = 100;

pub struct Reader {
    lines: Lines,
    state: State,
    notes: Vec<String>,
}

enum State {
    Empty,
    JsonLines { first_is_read: bool, ignored: Vec<String> },
    Table(Box<Table>),
}

impl Reader {
    pub fn new(mut lines: Lines, format: Option<Format>) -> Result<Self> {
        let mut notes = Vec::new();
        let state = if !advance_to_text(&mut lines)? {
            notes.push(format!("{} is empty", lines.name()));
            State::Empty
        } else if format.map_or(lines.text().trim_start().starts_with('{'), |format| format == Format::Jsonl)
        {
            State::JsonLines { first_is_read: false, ignored: Vec::new() }
        } else {
            State::Table(Box::new(find_table(&mut lines, &mut notes)?))
        };
        Ok(Self { lines, state, notes })
    }

    pub fn next(&mut self) -> Result<Option<Entry>> {
        match &mut self.state {
            State::Empty => Ok(None),
            State::Table(table) => table.next(&mut self.lines),
            State::JsonLines { first_is_read, ignored } => {
                if std::mem::replace(first_is_read, true) && !advance_to_text(&mut self.lines)? {
                    return Ok(None);
                }
                let entry = json_lines::parse(self.lines.text(), self.lines.number(), ignored);
                entry.map(Some).map_err(|problem| self.lines.wrong(problem))
            }
        }
    }

    pub fn bytes_read(&self) -> u64 {
        self.lines.bytes_read()
    }

    /// What was assumed or left out, which the user should hear of.
    pub fn notes(self) -> Vec<String> {
        let left_out = match self.state {
            State::Empty => Vec::new(),
            State::Table(table) => table.notes(),
            State::JsonLines { ignored, .. } => {
                ignored.iter().map(|name| format!("the field {} is ignored", quoted(name))).collect()
            }
        };
        let left_out = left_out.into_iter().map(|note| format!("{}: {note}", self.lines.name()));
        self.notes.into_iter().chain(left_out).chain(self.lines.assumption()).collect()
    }
}

fn advance_to_text(lines: &mut Lines) -> Result<bool> {
    while lines.advance()? {
        if !lines.text().trim_start().is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Looks for the header from the present line on, past any title.
fn find_table(lines: &mut Lines, notes: &mut Vec<String>) -> Result<Table> {
    let no_header = no_header(lines);
    let mut skipped = 0;
    loop {
        if let Some(table) = Table::with_header(lines)? {
            if skipped > 0 {
                let (name, header) = (lines.name(), lines.number());
                notes.push(format!(
                    "{name}: skipped {} above the header on line {header}",
                    words::count(skipped, "line")
                ));
            }
            return Ok(table);
        }
        skipped += u64::from(!lines.text().starts_with("sep="));
        if lines.number() > MAX_LINES_ABOVE_HEADER || !advance_to_text(lines)? {
            return Err(no_header);
        }
    }
}

fn no_header(lines: &Lines) -> Failure {
    let first = lines.text().trim_start();
    lines.wrong(if first.starts_with('[') {
        "this is a JSON array, and import takes one object a line; convert it with: jq -c '.[]'".to_owned()
    } else {
        format!(
            "{} is not a JSON object, and no header names both key and value\n\
             A table needs a line like key,value above its rows.",
            quoted(first)
        )
    })
}
