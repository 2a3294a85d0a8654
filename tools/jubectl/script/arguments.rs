//! The words after a command, sorted into operands and options by the command's `Usage`.

use std::collections::VecDeque;
use std::fmt::Display;
use std::ops::Range;

use super::Mistake;
use super::usage::{Usage, usual_name};
use super::words::Word;
use crate::terminal::escape::quoted;
use crate::terminal::words::closest;

pub struct Arguments<'a> {
    usage: &'static Usage,
    /// Where the sentence ends, which is where whatever is missing belongs.
    end: Range<usize>,
    operands: VecDeque<&'a Word>,
    /// Each option with its value or, if it takes none, its own word.
    options: Vec<(&'static str, &'a Word)>,
}

impl<'a> Arguments<'a> {
    /// `sentence` begins with the command.
    pub fn new(usage: &'static Usage, sentence: &'a [Word]) -> Result<Self, Mistake> {
        let end = sentence.last().map_or(0, |word| word.span.end);
        let mut sorted = Self { usage, end: end..end, operands: VecDeque::new(), options: Vec::new() };
        let mut words = sentence.iter().skip(1);
        while let Some(word) = words.next() {
            match word.bare() {
                Some("--") => sorted.operands.extend(words.by_ref()),
                Some(name) if name.starts_with("--") => sorted.push_option(name, word, &mut words)?,
                _ => sorted.operands.push_back(word),
            }
        }
        Ok(sorted)
    }

    fn push_option(
        &mut self,
        typed: &str,
        word: &'a Word,
        following: &mut impl Iterator<Item = &'a Word>,
    ) -> Result<(), Mistake> {
        let usage = self.usage;
        let mut known = usage.option_names().zip(usage.options);
        let Some((name, form)) = known.find(|(name, _)| name.eq_ignore_ascii_case(usual_name(typed))) else {
            let problem = format!("{} has no option {}", usage.name, quoted(typed));
            let otherwise = "put a key or value that begins with -- in quotes";
            return Err(word.mistake(problem, suggest(typed, usage.option_names(), otherwise)));
        };
        if self.option(name).is_some() {
            return Err(word.mistake(format!("{name} is given twice"), "leave one out"));
        }
        let value = if name == *form { Some(word) } else { following.next() };
        let value = value.ok_or_else(|| self.missing(format_args!("the value of {name}")))?;
        self.options.push((name, value));
        Ok(())
    }

    pub fn optional(&mut self) -> Option<&'a Word> {
        self.operands.pop_front()
    }

    pub fn required(&mut self, what: &str) -> Result<&'a Word, Mistake> {
        self.optional().ok_or_else(|| self.missing(what))
    }

    pub fn option(&self, name: &str) -> Option<&'a Word> {
        self.options.iter().find(|(given, _)| *given == name).map(|(_, word)| *word)
    }

    pub fn exclusive(&self, one: &str, other: &str) -> Result<(), Mistake> {
        match (self.option(one), self.option(other)) {
            (Some(_), Some(word)) => Err(word.mistake(format!("{other} contradicts {one}"), "leave one out")),
            _ => Ok(()),
        }
    }

    /// Checks that no operand is left over.
    pub fn finish(self) -> Result<(), Mistake> {
        let (Some(first), Some(last)) = (self.operands.front(), self.operands.back()) else { return Ok(()) };
        let as_option = format!("--{}", first.bare().unwrap_or_default().trim_start_matches('-'));
        let suggestion = match self.usage.option_names().find(|name| name.eq_ignore_ascii_case(&as_option)) {
            Some(name) => format!("did you mean {name}?"),
            None if as_option.starts_with("--#") => "put a space after a comment's #".to_owned(),
            None if self.usage.operands.is_empty() => "end a command with ; or a new line".to_owned(),
            None => "put text that holds spaces in quotes".to_owned(),
        };
        let problem = format!("too many words for {}", self.usage.outline());
        Err(Mistake::new(first.span.start..last.span.end, problem, suggestion))
    }

    fn missing(&self, what: impl Display) -> Mistake {
        let example =
            self.usage.examples.first().map_or_else(|| self.usage.outline(), |it| format!("as in: {it}"));
        Mistake::new(self.end.clone(), format!("{what} is missing"), example)
    }
}

pub fn suggest<'a>(typed: &str, choices: impl IntoIterator<Item = &'a str>, otherwise: &str) -> String {
    closest(typed, choices).map_or_else(|| otherwise.to_owned(), |choice| format!("did you mean {choice}?"))
}
