//! Standard output: exact in a pipe, while on a terminal every line is made harmless first.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};

use console::{Alignment, measure_text_width, pad_str};
use jube::ValueRef;
use serde::Serialize;

use super::escape::{self, Literal};
use crate::failure::Result;

pub struct Output {
    stdout: BufWriter<Stdout>,
    /// On a terminal, the line being written: a character must be whole before it can be judged.
    line: Option<Vec<u8>>,
    json: bool,
}

impl Output {
    pub fn new(json: bool) -> Self {
        let stdout = io::stdout();
        let line = stdout.is_terminal().then(Vec::new);
        Self { stdout: BufWriter::with_capacity(64 << 10, stdout), line, json }
    }

    pub fn is_terminal(&self) -> bool {
        self.line.is_some()
    }

    pub fn wants_json(&self) -> bool {
        self.json
    }

    /// Writes one line of JSON.
    pub fn json(&mut self, value: &impl Serialize) -> Result {
        serde_json::to_writer(&mut *self, value).map_err(io::Error::from)?;
        Ok(self.write_all(b"\n")?)
    }

    /// Reports work done: as JSON if asked, and otherwise only to a person.
    pub fn done(&mut self, json: &impl Serialize, remark: impl Display) -> Result {
        if self.json {
            return self.json(json);
        }
        self.flush()?;
        super::remark(remark);
        Ok(())
    }

    /// Writes text with our own colours or cursor movements. Anyone else's must be escaped already.
    pub fn styled(&mut self, text: impl Display) -> Result {
        self.pass_line()?;
        Ok(write!(self.stdout, "{text}")?)
    }

    /// Writes a value: a literal on a terminal, its bytes in a pipe.
    pub fn value(&mut self, value: ValueRef<'_>) -> Result {
        match value.as_bytes() {
            Some(bytes) if !self.is_terminal() => Ok(self.write_all(bytes)?),
            _ => Ok(write!(self, "{}", Literal(value))?),
        }
    }

    /// Writes a line of a scan: the key and, after a tab, the value.
    pub fn row(&mut self, key: &str, value: Option<ValueRef<'_>>) -> Result {
        let key = if self.is_terminal() { escape::word(key) } else { key.into() };
        self.write_all(key.as_bytes())?;
        if let Some(value) = value {
            self.write_all(b"\t")?;
            self.value(value)?;
        }
        Ok(self.write_all(b"\n")?)
    }

    /// Writes aligned columns: the first to the left, the others to the right.
    pub fn table<const N: usize>(
        &mut self,
        head: [&str; N],
        rows: impl Iterator<Item = [String; N]>,
    ) -> Result {
        let rows: Vec<_> = [head.map(str::to_owned)].into_iter().chain(rows).collect();
        let widths: [usize; N] = std::array::from_fn(|column| {
            rows.iter().map(|row| measure_text_width(&row[column])).fold(0, usize::max)
        });
        for row in &rows {
            write!(self, "{}", pad_str(&row[0], widths[0], Alignment::Left, None))?;
            for (cell, width) in row.iter().zip(widths).skip(1) {
                write!(self, "  {cell:>width$}")?;
            }
            writeln!(self)?;
        }
        Ok(())
    }

    fn pass_line(&mut self) -> io::Result<()> {
        let Some(line) = self.line.as_mut().map(std::mem::take) else { return Ok(()) };
        self.stdout.write_all(escape::harmless(&String::from_utf8_lossy(&line)).as_bytes())
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(line) = &mut self.line else { return self.stdout.write(bytes) };
        let line_end = memchr::memrchr(b'\n', bytes).map(|at| at + 1);
        let taken = line_end.unwrap_or(bytes.len());
        line.extend_from_slice(&bytes[..taken]);
        if line_end.is_some() {
            self.pass_line()?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.pass_line()?;
        self.stdout.flush()
    }
}
