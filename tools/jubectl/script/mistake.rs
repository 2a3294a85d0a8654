//! Something wrong in a line, shown with its place and a suggestion.

use std::ops::Range;

use console::measure_text_width;

use crate::failure::Failure;
use crate::terminal::escape::harmless;

#[derive(Debug, PartialEq)]
pub struct Mistake {
    span: Range<usize>,
    problem: String,
    suggestion: String,
}

impl Mistake {
    pub fn new(span: Range<usize>, problem: impl Into<String>, suggestion: impl Into<String>) -> Self {
        Self { span, problem: problem.into(), suggestion: suggestion.into() }
    }

    /// Repeats the part of `line` around the mistake, and marks it.
    pub fn shown_in(&self, line: &str) -> Failure {
        const CONTEXT_CHARS: usize = 40;
        let visible = |text: &str| harmless(text).replace('\t', " ");
        let head = |text: &str| match text.char_indices().nth(CONTEXT_CHARS) {
            Some((cut, _)) => visible(&text[..cut]) + "…",
            None => visible(text),
        };
        let before = &line[..self.span.start];
        let before = match before.char_indices().nth_back(CONTEXT_CHARS) {
            Some((cut, _)) => format!("…{}", visible(&before[cut..])),
            None => visible(before),
        };
        let (culprit, after) = (head(&line[self.span.clone()]), head(&line[self.span.end..]));
        let indent = " ".repeat(measure_text_width(&before) + usize::from(culprit.is_empty()));
        let marks = "^".repeat(measure_text_width(&culprit).max(1));
        let Self { problem, suggestion, .. } = self;
        let shown = format!("{problem}\n    {before}{culprit}{after}\n    {indent}{marks} {suggestion}");
        Failure::usage(shown.trim_end())
    }
}
