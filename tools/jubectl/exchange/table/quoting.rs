//! Gathers the lines of one row of a table, and checks its quotes.
//!
//! The `csv` crate never refuses input: after a stray quote it takes the rest of the file for one
//! cell. So it is given only rows that have passed here.

use crate::failure::Result;
use crate::input::{Lines, MAX_LINE_BYTES};

#[derive(Clone, Copy)]
pub struct Dialect {
    pub separator: char,
    /// Whether spaces around a cell are only layout.
    pub padded: bool,
    /// Whether quotes enclose a cell, or are text like any other.
    pub quotes: bool,
}

impl Dialect {
    /// Databases write tabs or bars between values, and leave the values as they are.
    pub fn is_seldom_quoted(self) -> bool {
        matches!(self.separator, '\t' | '|')
    }

    /// Appends the row that starts at the present line to `row`, without padding or line end.
    /// Returns whether a cell was in quotes.
    pub fn gather(self, lines: &mut Lines, row: &mut String) -> Result<bool> {
        if !self.padded && !lines.text().contains('"') {
            row.push_str(lines.text());
            return Ok(false);
        }
        let (mut at, mut had_quotes) = (0, false);
        loop {
            if self.padded {
                at += spaces(&lines.text()[at..]);
            }
            let is_quoted = self.quotes && lines.text()[at..].starts_with('"');
            if is_quoted {
                had_quotes = true;
                at = gather_quoted(lines, at, row)?;
            }
            let rest = &lines.text()[at..];
            let bare = rest.split(self.separator).next().unwrap_or_default();
            if !is_quoted {
                row.push_str(if self.padded { bare.trim_end_matches(' ') } else { bare });
            } else if spaces(bare) < bare.len() {
                return Err(lines.wrong(format_args!("text follows a closing quote; {HOW_TO_QUOTE}")));
            }
            if bare.len() == rest.len() {
                return Ok(had_quotes);
            }
            row.push(self.separator);
            at += bare.len() + 1;
        }
    }
}

const HOW_TO_QUOTE: &str = r#"a cell that holds quotes is written like "say ""hi"" twice"
If the table does not quote its cells, add --keep-quotes."#;

fn spaces(text: &str) -> usize {
    text.len() - text.trim_start_matches(' ').len()
}

/// Copies the cell whose opening quote is at `opening`, and gives the place after its closing one.
fn gather_quoted(lines: &mut Lines, opening: usize, row: &mut String) -> Result<usize> {
    let first_line = lines.number();
    let mut at = opening + 1;
    row.push('"');
    loop {
        let rest = &lines.text_with_end()[at..];
        if let Some(quote) = rest.find('"') {
            let is_doubled = rest[quote + 1..].starts_with('"');
            let taken = quote + 1 + usize::from(is_doubled);
            row.push_str(&rest[..taken]);
            at += taken;
            if !is_doubled {
                return Ok(at);
            }
        } else {
            row.push_str(rest);
            at = 0;
            if row.len() > MAX_LINE_BYTES || !lines.advance()? {
                return Err(
                    lines.wrong_at(first_line, format_args!("a quote is never closed; {HOW_TO_QUOTE}"))
                );
            }
        }
    }
}
