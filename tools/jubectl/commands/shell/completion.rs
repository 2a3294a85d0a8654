//! What Tab offers in the shell: commands, their options and conditions, and the store's keys.

use jube::{Db, KeyRange, ValueRef};
use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};

use crate::script::unfinished;
use crate::script::usage::{COMMANDS, CONDITIONS, Usage};
use crate::terminal::escape::{Literal, word};

const MAX_KEYS_OFFERED: usize = 60;

pub struct Completion<'a> {
    db: &'a Db,
}

impl<'a> Completion<'a> {
    pub fn new(db: &'a Db) -> Self {
        Self { db }
    }

    fn candidates(&self, before: &[String], typed: &str) -> Vec<String> {
        let commands = || COMMANDS.iter().map(|usage| usage.name);
        let Some((command, operands)) = before.split_first() else { return matching(typed, commands()) };
        let Some(usage) = Usage::named(command) else { return Vec::new() };
        match (usage.name, &operands.iter().map(String::as_str).collect::<Vec<_>>()[..]) {
            ("help", []) => matching(typed, commands()),
            (_, [.., "--prefix" | "--start" | "--end"]) => self.keys(typed),
            _ if typed.starts_with("--") => matching(typed, usage.option_names()),
            ("assert", [_]) => matching(typed, CONDITIONS),
            ("assert", [_, "type"]) => matching(typed, ["string", "int", "bytes"]),
            ("get" | "delete", _) => self.keys(typed),
            (_, []) if !usage.operands.is_empty() => self.keys(typed),
            _ => Vec::new(),
        }
    }

    /// The first keys with the prefix, and the last: so what the offers share, all the keys share.
    fn keys(&self, prefix: &str) -> Vec<String> {
        let scan = || self.db.scan(KeyRange::prefix(prefix));
        let mut keys: Vec<_> = scan().limit(MAX_KEYS_OFFERED).keys().map_while(Result::ok).collect();
        if keys.len() == MAX_KEYS_OFFERED {
            keys.extend(scan().reverse().limit(1).keys().map_while(Result::ok));
            keys.dedup();
        }
        // All or none are quoted, so that Tab can still fill in what they share.
        if keys.iter().all(|key| word(key) == key.as_str()) {
            return keys;
        }
        keys.iter().map(|key| Literal(ValueRef::String(key)).to_string()).collect()
    }
}

fn matching<'a>(typed: &str, choices: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    choices.into_iter().filter(|choice| choice.starts_with(typed)).map(str::to_owned).collect()
}

impl Completer for Completion<'_> {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let Some((before, typed, start)) = unfinished(&line[..cursor]) else {
            return Ok((cursor, Vec::new()));
        };
        let mut candidates = self.candidates(&before, &typed);
        if let [only] = &mut candidates[..] {
            only.push(' ');
        }
        Ok((start, candidates))
    }
}

impl Hinter for Completion<'_> {
    type Hint = String;
}

impl Highlighter for Completion<'_> {}

impl Validator for Completion<'_> {}

impl Helper for Completion<'_> {}
