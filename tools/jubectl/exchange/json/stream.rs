//! Steps through JSON of any size, however it is laid out in lines.
//!
//! Only the outermost brackets and commas are read here. Each value between them is checked by
//! `serde_json` and handed on as its own text, so memory follows the largest value and not the input.

use std::fmt::Display;

use serde_json::value::RawValue;

use crate::failure::{Failure, Result};
use crate::input::{Lines, MAX_LINE_BYTES};
use crate::terminal::escape::quoted;

/// How much to read on when a value turns out to be unfinished, unless it is longer already.
const STEP_BYTES: usize = 4 << 10;
const CUT_SHORT: &str = "the input ends before its JSON does";

pub struct Stream {
    lines: Lines,
    /// Read from `lines`, with every line end as a line feed.
    text: String,
    at: usize,
    /// The line that `at` is in.
    line: u64,
    is_looking_ahead: bool,
}

impl Stream {
    /// Begins with the present piece of `lines`.
    pub fn new(lines: Lines) -> Self {
        let mut stream =
            Self { line: lines.number(), lines, text: String::new(), at: 0, is_looking_ahead: false };
        stream.take_piece();
        stream
    }

    pub fn lines(&self) -> &Lines {
        &self.lines
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn wrong(&self, problem: impl Display) -> Failure {
        self.lines.wrong_at(self.line, problem)
    }

    /// Lets `look` read on, and then comes back here.
    pub fn look_ahead<T>(&mut self, look: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let here = (self.at, self.line, std::mem::replace(&mut self.is_looking_ahead, true));
        let seen = look(self);
        (self.at, self.line, self.is_looking_ahead) = here;
        seen
    }

    /// The next character that is not a space. Files that were joined may each have a byte-order mark.
    pub fn peek(&mut self) -> Result<Option<char>> {
        loop {
            let rest = &self.text[self.at..];
            self.pass(
                rest.len() - rest.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}').len(),
            );
            if self.at < self.text.len() || !self.fill(1)? {
                return Ok(self.text[self.at..].chars().next());
            }
        }
    }

    /// Passes `mark` if it comes next.
    pub fn skip(&mut self, mark: char) -> Result<bool> {
        let found = self.peek()? == Some(mark);
        self.at += usize::from(found);
        Ok(found)
    }

    /// Moves to the next item of an array or object that has given `items` so far, or past its `end`.
    pub fn has_item(&mut self, items: u64, end: char) -> Result<bool> {
        if self.skip(end)? {
            return Ok(false);
        }
        if items > 0 && !self.skip(',')? {
            return Err(self.expected(format_args!("`,` or `{end}`")));
        }
        if self.peek()? == Some(end) {
            return Err(self.wrong(format_args!("not valid JSON: a comma stands before `{end}`")));
        }
        Ok(true)
    }

    /// Reads a member's name and its colon.
    pub fn name(&mut self) -> Result<String> {
        if self.peek()? != Some('"') {
            return Err(self.expected("a name in double quotes"));
        }
        let name = serde_json::from_str(self.value()?.1);
        let name = name.map_err(|_| self.wrong("a name holds half of a surrogate pair"))?;
        if self.skip(':')? { Ok(name) } else { Err(self.expected("`:`")) }
    }

    /// The next value as it is written, with the line where it starts.
    pub fn value(&mut self) -> Result<(u64, &str)> {
        self.peek()?;
        let length = loop {
            let rest = &self.text[self.at..];
            let parsed = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>().next();
            let parsed = parsed.ok_or_else(|| self.wrong(CUT_SHORT))?.map(|value| value.get().len());
            // Whatever reaches the end of the text may go on beyond it, be it a number or a mistake.
            let reached = parsed.as_ref().map_or_else(|error| offset(rest, error), |&length| length);
            if reached < rest.len() || !self.fill(rest.len().max(STEP_BYTES))? {
                break parsed.map_err(|error| self.explain(&error))?;
            }
        };
        let (line, start) = (self.line, self.at);
        self.pass(length);
        Ok((line, &self.text[start..self.at]))
    }

    pub fn expected(&self, what: impl Display) -> Failure {
        match self.text[self.at..].lines().next() {
            Some(rest) => self.wrong(format_args!("not valid JSON: expected {what} at {}", quoted(rest))),
            None => self.lines.wrong(CUT_SHORT),
        }
    }

    fn explain(&self, error: &serde_json::Error) -> Failure {
        const CONTEXT_CHARS: usize = 30;
        if error.is_eof() {
            return self.wrong(CUT_SHORT);
        }
        let rest = &self.text[self.at..];
        let end = (offset(rest, error)..rest.len()).find(|&end| rest.is_char_boundary(end));
        let read = rest[..end.unwrap_or(rest.len())].trim_end_matches('\n');
        let line = self.line + read.matches('\n').count() as u64;
        let last_line = read.rsplit('\n').next().unwrap_or_default();
        let near = &last_line[last_line.char_indices().nth_back(CONTEXT_CHARS).map_or(0, |(at, _)| at)..];
        let culprit = &rest[read.char_indices().next_back().map_or(0, |(at, _)| at)..];
        let message = error.to_string();
        let cause = match message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause) {
            cause if cause.starts_with("control character") && rest[read.len()..].starts_with('\n') => {
                "the line ends before its string does"
            }
            _ if ["NaN", "Infinity"].iter().any(|word| culprit.starts_with(word)) => {
                "JSON has no NaN or Infinity"
            }
            _ if culprit.starts_with(['/', '#']) => "JSON has no comments",
            _ if culprit.starts_with(['}', ']'])
                && rest[..rest.len() - culprit.len()].trim_end().ends_with(',') =>
            {
                "a comma stands before a closing bracket"
            }
            cause => cause,
        };
        let start =
            if line == self.line { String::new() } else { format!(", in the value from line {}", self.line) };
        self.lines.wrong_at(line, format_args!("not valid JSON{start}: {cause}, at {}", quoted(near.trim())))
    }

    fn pass(&mut self, bytes: usize) {
        self.line += memchr::memchr_iter(b'\n', &self.text.as_bytes()[self.at..][..bytes]).count() as u64;
        self.at += bytes;
    }

    /// Reads at least `bytes` more, if the input has them. Returns whether it had any.
    fn fill(&mut self, bytes: usize) -> Result<bool> {
        if !self.is_looking_ahead {
            self.text.drain(..std::mem::take(&mut self.at));
        }
        let before = self.text.len();
        if before > MAX_LINE_BYTES {
            return Err(self.wrong(format_args!("the value is longer than {} MiB", MAX_LINE_BYTES >> 20)));
        }
        while self.text.len() < (before + bytes).min(MAX_LINE_BYTES + 1) && self.lines.advance_piece()? {
            self.take_piece();
        }
        Ok(self.text.len() > before)
    }

    fn take_piece(&mut self) {
        self.text.push_str(self.lines.text());
        if self.lines.text().len() < self.lines.text_with_end().len() {
            self.text.push('\n');
        }
    }
}

/// How far into `text` the parser had read.
fn offset(text: &str, error: &serde_json::Error) -> usize {
    let lines_before = text.split_inclusive('\n').take(error.line().saturating_sub(1));
    if error.is_eof() { text.len() } else { lines_before.map(str::len).sum::<usize>() + error.column() }
}
