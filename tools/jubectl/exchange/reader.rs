//! Finds out from its content whether a file holds JSON or a table, and reads its entries.

use std::io::Seek;

use super::choices::InputFormat;
use super::intake::Intake;
use super::json::Json;
use super::table::Table;
use super::{Choices, Entry, Source};
use crate::failure::Result;
use crate::input::{Input, Lines};

pub struct Reader {
    /// Shares its position with the file that is being read.
    input: Input,
    length: u64,
    intake: Intake,
    content: Content,
}

enum Content {
    Empty,
    Json(Box<Json>),
    Table(Box<Table>),
}

impl Reader {
    pub fn new(input: Input, choices: &Choices) -> Result<Self> {
        let length = input.length()?.unwrap_or(0);
        let (mut lines, mut intake) = (input.lines(choices.text.encoding)?, Intake::new(choices));
        let content = if !advance_to_text(&mut lines)? {
            Content::Empty
        } else if choices.format.map_or_else(|| is_json(lines.text()), |format| format != InputFormat::Csv) {
            Content::Json(Box::new(Json::new(lines, choices)?))
        } else {
            lines.complete()?;
            Content::Table(Box::new(Table::find(lines, &mut intake)?))
        };
        Ok(Self { input, length, intake, content })
    }
}

impl Source for Reader {
    fn next(&mut self) -> Result<Option<Entry>> {
        match &mut self.content {
            Content::Empty => Ok(None),
            Content::Json(json) => json.next(&mut self.intake),
            Content::Table(table) => table.next(&mut self.intake),
        }
    }

    fn progress(&self) -> (u64, u64) {
        ((&self.input.file).stream_position().unwrap_or(0), self.length)
    }

    fn notes(&self) -> Vec<String> {
        let name = &self.input.name;
        let (own, noun) = match &self.content {
            Content::Empty => return vec![format!("{name} is empty")],
            Content::Json(json) => (json.notes(), "field"),
            Content::Table(table) => (table.notes(), "column"),
        };
        [own, self.intake.notes(name, noun)].concat()
    }
}

/// Reads only the start of a long line, because JSON may be all on one.
fn advance_to_text(lines: &mut Lines) -> Result<bool> {
    while lines.advance_piece()? {
        if !lines.text().trim_start().is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A table's title or header may begin with a bracket too: `[2026] prices`, `[key],[value]`.
fn is_json(start: &str) -> bool {
    let start = start.trim_start();
    let items = start.strip_prefix('[').map(str::trim_start);
    start.starts_with('{')
        || items.is_some_and(|items| items.is_empty() || items.starts_with(['{', '[', ']']))
}
