//! Splits a line into sentences of words, undoing quotes and escapes.

use std::ops::Range;

use super::Mistake;

#[derive(Debug)]
pub struct Word {
    pub span: Range<usize>,
    pub form: Form,
}

#[derive(Debug)]
pub enum Form {
    Bare(String),
    Quoted(String),
    Bytes(Vec<u8>),
}

impl Word {
    pub fn bare(&self) -> Option<&str> {
        if let Form::Bare(text) = &self.form { Some(text) } else { None }
    }

    pub fn text(&self) -> Result<&str, Mistake> {
        match &self.form {
            Form::Bare(text) | Form::Quoted(text) => Ok(text),
            Form::Bytes(_) => Err(self.mistake("only a value can be bytes", "leave out the b")),
        }
    }

    pub fn mistake(&self, problem: impl Into<String>, suggestion: impl Into<String>) -> Mistake {
        Mistake::new(self.span.clone(), problem, suggestion)
    }
}

/// The sentences of a line, none of them empty.
pub fn split(line: &str) -> Result<Vec<Vec<Word>>, Mistake> {
    let mut sentences = split_keeping_empty(line)?;
    sentences.retain(|words| !words.is_empty());
    Ok(sentences)
}

/// For completion: the whole words of the last sentence, then the word being typed and its start.
pub fn unfinished(line: &str) -> Option<(Vec<String>, String, usize)> {
    let closed = ["", "\"", "'"].iter().find_map(|quote| split_keeping_empty(&format!("{line}{quote}")).ok());
    let mut words = closed?.pop()?;
    let text = |word: &Word| word.text().unwrap_or_default().to_owned();
    let last = words.pop_if(|word| word.span.end >= line.len());
    let (typed, start) = last.map_or((String::new(), line.len()), |word| (text(&word), word.span.start));
    Some((words.iter().map(text).collect(), typed, start))
}

fn split_keeping_empty(line: &str) -> Result<Vec<Vec<Word>>, Mistake> {
    let (mut sentences, mut words) = (Vec::new(), Vec::new());
    let mut scanner = Scanner { line, at: 0 };
    loop {
        scanner.at = line.len() - scanner.rest().trim_start().len();
        // Within a sentence `#fff` is a word, so that no value is ever dropped as a comment.
        let comment = scanner.rest().strip_prefix('#');
        if scanner.rest().is_empty() || comment.is_some_and(|text| words.is_empty() || ends_a_word(text)) {
            sentences.push(words);
            return Ok(sentences);
        } else if scanner.skip(";") {
            sentences.push(std::mem::take(&mut words));
        } else {
            words.push(scanner.word()?);
        }
    }
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || c == ';'
}

fn ends_a_word(rest: &str) -> bool {
    rest.chars().next().is_none_or(is_separator)
}

struct Scanner<'a> {
    line: &'a str,
    at: usize,
}

impl<'a> Scanner<'a> {
    fn rest(&self) -> &'a str {
        &self.line[self.at..]
    }

    fn skip(&mut self, prefix: &str) -> bool {
        let found = self.rest().starts_with(prefix);
        self.at += if found { prefix.len() } else { 0 };
        found
    }

    fn next(&mut self) -> Option<char> {
        self.rest().chars().next().inspect(|c| self.at += c.len_utf8())
    }

    fn take_until(&mut self, stop: impl Fn(char) -> bool) -> &'a str {
        let taken = self.rest().split(stop).next().unwrap_or_default();
        self.at += taken.len();
        taken
    }

    fn word(&mut self) -> Result<Word, Mistake> {
        let start = self.at;
        let form = if self.skip("b\"") {
            Form::Bytes(self.escaped(start, true)?)
        } else if self.skip("\"") {
            Form::Quoted(String::from_utf8(self.escaped(start, false)?).expect("only characters were pushed"))
        } else if self.skip("'") {
            let text = self.take_until(|c| c == '\'');
            self.next().ok_or_else(|| self.unclosed(start, '\''))?;
            Form::Quoted(text.to_owned())
        } else {
            return self.bare_word();
        };
        if !ends_a_word(self.rest()) {
            let end = self.at;
            self.take_until(is_separator);
            let suggestion = r#"add a space, or write a quote within "…" as \""#;
            return Err(Mistake::new(end..self.at, "text follows a closing quote", suggestion));
        }
        Ok(Word { span: start..self.at, form })
    }

    fn bare_word(&mut self) -> Result<Word, Mistake> {
        let (start, is_option) = (self.at, self.rest().starts_with("--"));
        let text = self.take_until(|c| is_separator(c) || (is_option && c == '='));
        let word = Word { span: start..self.at, form: Form::Bare(text.to_owned()) };
        self.skip("=");
        if text.starts_with(['“', '”', '„', '‘', '’']) {
            return Err(word.mistake("this is a typographic quote", "use \" or '"));
        }
        Ok(word)
    }

    /// Reads up to the closing double quote.
    fn escaped(&mut self, start: usize, is_bytes: bool) -> Result<Vec<u8>, Mistake> {
        let mut bytes = Vec::new();
        loop {
            bytes.extend_from_slice(self.take_until(|c| c == '"' || c == '\\').as_bytes());
            let escape_start = self.at;
            if self.next().ok_or_else(|| self.unclosed(start, '"'))? == '"' {
                return Ok(bytes);
            }
            if self.escape(&mut bytes, is_bytes).is_none() {
                let suggestion = match self.line[escape_start..].starts_with("\\x") {
                    true => r#"\xNN takes two hex digits, above 7f only within b"…""#,
                    false => r#"use \n \r \t \0 \" \xNN or \u{N}; a backslash itself is \\"#,
                };
                return Err(Mistake::new(escape_start..self.at, "this is not an escape", suggestion));
            }
        }
    }

    /// Reads what follows a backslash.
    fn escape(&mut self, bytes: &mut Vec<u8>, is_bytes: bool) -> Option<()> {
        let c = match self.next()? {
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            '0' => '\0',
            c @ ('"' | '\'' | '\\') => c,
            'x' => {
                let byte = (self.next()?.to_digit(16)? * 16 + self.next()?.to_digit(16)?) as u8;
                return (is_bytes || byte.is_ascii()).then(|| bytes.push(byte));
            }
            'u' if self.skip("{") => {
                let code = u32::from_str_radix(self.take_until(|c| !c.is_ascii_hexdigit()), 16).ok()?;
                char::from_u32(code).filter(|_| self.skip("}"))?
            }
            _ => return None,
        };
        bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
        Some(())
    }

    fn unclosed(&self, start: usize, quote: char) -> Mistake {
        Mistake::new(start..self.line.len(), "the quote is never closed", format!("end it with {quote}"))
    }
}
