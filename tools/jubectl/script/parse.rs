//! Gives the words of a line their meaning.

use std::ops::{Bound, Range};
use std::str::FromStr;

use jube::{KeyRange, Revision, Value, ValueType};

use super::Mistake;
use super::arguments::{Arguments, suggest};
use super::redis_habits::{self, Prompt};
use super::statement::{Condition, Listing, Statement, key_range, set_options, ttl, ttl_or_never};
use super::usage::{COMMANDS, CONDITIONS, Usage};
use super::words::{self, Form, Word};
use crate::terminal::escape::quoted;

#[derive(Debug, PartialEq)]
pub enum Sentence {
    /// One statement, or the several that `get a b` and `set k v --nx` stand for. They run together.
    Statements(Vec<Statement>),
    Control(Control),
}

/// A sentence that is no operation of a transaction.
#[derive(Debug, PartialEq)]
pub enum Control {
    Begin,
    Commit,
    Rollback,
    Count(Listing),
    Ping,
    Info,
    Help(Option<&'static Usage>),
    Exit,
}

/// The sentences of a line, each with its place in the line.
pub fn parse_line(line: &str) -> Result<Vec<(Range<usize>, Sentence)>, Mistake> {
    let placed = |words: &Vec<Word>| {
        Ok((
            words[0].span.start..words[words.len() - 1].span.end,
            sentence(words).map_err(|mistake| as_in_redis(words).unwrap_or(mistake))?,
        ))
    };
    words::split(line)?.iter().map(placed).collect()
}

/// A better explanation of a mistake, if the sentence is a command of Redis.
fn as_in_redis(words: &[Word]) -> Option<Mistake> {
    let texts: Vec<_> = words.iter().map(|word| word.text().unwrap_or("…")).collect();
    let instead = redis_habits::instead_of(&texts, Prompt::Script)?;
    Some(words[0].mistake("this is Redis's way, and Jube has its own", instead))
}

fn sentence(words: &[Word]) -> Result<Sentence, Mistake> {
    let usage = command(&words[0])?;
    let mut args = Arguments::new(usage, words)?;
    let sentence = match usage.name {
        "begin" => Sentence::Control(Control::Begin),
        "commit" => Sentence::Control(Control::Commit),
        "rollback" => Sentence::Control(Control::Rollback),
        "count" => Sentence::Control(Control::Count(listing(&mut args)?)),
        "ping" => Sentence::Control(Control::Ping),
        "info" => Sentence::Control(Control::Info),
        "help" => Sentence::Control(Control::Help(args.optional().map(command).transpose()?)),
        "exit" => Sentence::Control(Control::Exit),
        name => Sentence::Statements(statements(name, &mut args)?),
    };
    args.finish().map(|()| sentence)
}

fn command(word: &Word) -> Result<&'static Usage, Mistake> {
    let typed = word.text()?;
    Usage::named(typed).ok_or_else(|| {
        let guessed = COMMANDS.iter().find(|usage| usage.guesses.contains(&&*typed.to_lowercase()));
        let names = COMMANDS.iter().map(|usage| usage.name);
        let otherwise = "try get, set, delete, add, expire, scan or assert";
        let suggestion = suggest(guessed.map_or(typed, |usage| usage.name), names, otherwise);
        word.mistake(format!("there is no command {}", quoted(typed)), suggestion)
    })
}

fn statements(name: &str, args: &mut Arguments<'_>) -> Result<Vec<Statement>, Mistake> {
    let statement = match name {
        "get" => return each_key(args, Statement::Get),
        "persist" => Statement::Expire(key(args)?, None),
        "ttl" => Statement::Ttl(key(args)?),
        "set" => return set(args),
        "delete" => match args.option("--prefix") {
            Some(word) if word.text()?.is_empty() => {
                return Err(
                    word.mistake("an empty prefix would delete every key", "use \"jubectl delete\" for that")
                );
            }
            Some(word) => Statement::DelRange(KeyRange::prefix(word.text()?)),
            None => return each_key(args, Statement::Del),
        },
        "add" => Statement::Add(key(args)?, integer(args.required("the amount")?)?),
        "expire" => Statement::Expire(key(args)?, duration(args.required("the duration")?, ttl_or_never)?),
        "scan" => Statement::Scan(listing(args)?),
        "assert" => Statement::Assert(key(args)?, condition(args)?),
        _ => unreachable!("every command in the table is parsed"),
    };
    Ok(vec![statement])
}

fn each_key(args: &mut Arguments<'_>, statement: fn(String) -> Statement) -> Result<Vec<Statement>, Mistake> {
    let mut statements = vec![statement(key(args)?)];
    while let Some(word) = args.optional() {
        // `del old #unused` must not delete a key named `#unused`, nor `del a del b` one named `del`.
        if word.bare().is_some_and(|text| {
            text.starts_with('#') || matches!(text, "get" | "set" | "del" | "delete" | "add")
        }) {
            let suggestion = "put a space after a comment's #, a ; before a command, or quotes around a key";
            return Err(word.mistake("this may not be meant as a key", suggestion));
        }
        statements.push(statement(word.text()?.to_owned()));
    }
    Ok(statements)
}

fn key(args: &mut Arguments<'_>) -> Result<String, Mistake> {
    Ok(args.required("the key")?.text()?.to_owned())
}

fn set(args: &mut Arguments<'_>) -> Result<Vec<Statement>, Mistake> {
    args.exclusive("--nx", "--xx")?;
    args.exclusive("--ttl", "--keep-ttl")?;
    args.exclusive("--int", "--bytes")?;
    let (key, word) = (key(args)?, args.required("the value")?);
    let value = match &word.form {
        _ if args.option("--int").is_some() => Value::Int(integer(word)?),
        Form::Bare(text) | Form::Quoted(text) if args.option("--bytes").is_some() => text.as_bytes().into(),
        _ => value(word),
    };
    let ttl = args.option("--ttl").map(|word| duration(word, ttl)).transpose()?;
    let flags = args.option("--flags").map(|word| number(word, "0 to 2^32-1")).transpose()?;
    let condition =
        args.option("--nx").map(|_| Condition::Absent).or(args.option("--xx").map(|_| Condition::Exists));
    let assertion = condition.map(|condition| Statement::Assert(key.clone(), condition));
    let options = set_options(ttl, args.option("--keep-ttl").is_some(), flags);
    Ok(assertion.into_iter().chain([Statement::Set(key, value, options)]).collect())
}

/// A bare word is an integer only if that keeps its every character, so `007` stays text.
fn value(word: &Word) -> Value {
    match &word.form {
        Form::Bare(text) => match text.parse::<i64>() {
            Ok(number) if number.to_string() == *text => number.into(),
            _ => text.into(),
        },
        Form::Quoted(text) => text.into(),
        Form::Bytes(bytes) => bytes.clone().into(),
    }
}

fn listing(args: &mut Arguments<'_>) -> Result<Listing, Mistake> {
    let [prefix, from, to] =
        [args.option("--prefix").or_else(|| args.optional()), args.option("--start"), args.option("--end")]
            .map(|word| word.map(Word::text).transpose());
    let prefix = prefix?;
    Ok(Listing {
        range: key_range(prefix, from?, to?),
        prefix: prefix.map(str::to_owned),
        limit: args.option("--limit").map(|word| number(word, "1 to 2^32-1")).transpose()?,
        reverse: args.option("--reverse").is_some(),
        keys_only: args.option("--keys-only").is_some(),
    })
}

fn condition(args: &mut Arguments<'_>) -> Result<Condition, Mistake> {
    use Bound::{Excluded, Included, Unbounded};
    let word = args.required("the condition")?;
    let mut operand = || args.required("what to compare with");
    Ok(match word.text()?.to_lowercase().as_str() {
        "exists" => Condition::Exists,
        "absent" => Condition::Absent,
        "==" | "=" => Condition::Equals(value(operand()?)),
        ">=" => Condition::Within(Included(integer(operand()?)?), Unbounded),
        ">" => Condition::Within(Excluded(integer(operand()?)?), Unbounded),
        "<=" => Condition::Within(Unbounded, Included(integer(operand()?)?)),
        "<" => Condition::Within(Unbounded, Excluded(integer(operand()?)?)),
        "type" => Condition::Type(value_type(operand()?)?),
        "revision" => Condition::Revision(Revision(number(operand()?, "0 to 2^64-1")?)),
        typed => {
            let all = format!("use one of: {}", CONDITIONS.join(" "));
            let words = CONDITIONS.into_iter().filter(|name| name.len() > 2);
            return Err(
                word.mistake(format!("{} is not a condition", quoted(typed)), suggest(typed, words, &all))
            );
        }
    })
}

fn value_type(word: &Word) -> Result<ValueType, Mistake> {
    match word.text()?.to_lowercase().as_str() {
        "string" => Ok(ValueType::String),
        "int" => Ok(ValueType::Int),
        "bytes" => Ok(ValueType::Bytes),
        typed => Err(word.mistake(format!("{} is not a type", quoted(typed)), "use string, int or bytes")),
    }
}

fn integer(word: &Word) -> Result<i64, Mistake> {
    number(word, "-2^63 to 2^63-1")
}

fn number<N: FromStr>(word: &Word, range: &str) -> Result<N, Mistake> {
    let text = word.text()?;
    let problem = || format!("{} is not a whole number from {range}", quoted(text));
    text.parse().map_err(|_| word.mistake(problem(), "write one in plain digits"))
}

fn duration<T>(word: &Word, parse: fn(&str) -> Result<T, String>) -> Result<T, Mistake> {
    parse(word.text()?).map_err(|problem| word.mistake(problem, ""))
}

#[cfg(test)]
mod tests;
