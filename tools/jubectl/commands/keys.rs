//! `set`, `delete`, `add`, `expire` and `persist`: each is one transaction.

use std::io::Write;
use std::time::Duration;

use jube::{ErrorKind, KeyRange, Reply, Txn};

use super::value::ValueArg;
use crate::failure::{Exit, Failure, Result};
use crate::script::{self, Committed, Condition, Outcome, Statement};
use crate::target::Target;
use crate::terminal::escape::quoted;
use crate::terminal::{self, Output, words};

/// Give a key a value
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl set greeting hello
  jubectl set stock 12 --int
  jubectl set session:42 ada --ttl 1h30m
  jubectl set owner ada --nx        # exits with 1 if there is one already
  jubectl set photo < photo.jpg
  jubectl set -- flag --verbose     # after --, nothing is an option")]
pub struct Set {
    /// The key to write: 1 to 1,024 bytes of text
    key: String,
    #[command(flatten)]
    value: ValueArg,
    /// Expire after this long, such as 30s or 1h30m
    #[arg(long, value_name = "DURATION", value_parser = script::ttl)]
    ttl: Option<Duration>,
    /// Keep the key's present expiry, which is otherwise removed
    #[arg(long, conflicts_with = "ttl")]
    keep_ttl: bool,
    /// Only if the key does not exist
    #[arg(long)]
    nx: bool,
    /// Only if the key exists
    #[arg(long, conflicts_with = "nx")]
    xx: bool,
    /// 32 bits of your own, to keep beside the value
    #[arg(long, value_name = "N")]
    flags: Option<u32>,
}

impl Set {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let value = self.value.read()?;
        let options = script::set_options(self.ttl, self.keep_ttl, self.flags);
        let statement = Statement::Set(self.key.clone(), value, options);
        let (condition, otherwise) = match (self.nx, self.xx) {
            (true, _) => (Condition::Absent, "exists already"),
            (_, true) => (Condition::Exists, "does not exist"),
            _ => return commit(&statement, target, out).map(drop),
        };
        let mut txn = Txn::new();
        statement.append_to(Statement::Assert(self.key.clone(), condition).append_to(&mut txn));
        let reply = target.with(|db| {
            db.run(&txn).map_err(|error| match error.kind() {
                ErrorKind::AssertFailed => Failure::new(
                    Exit::No,
                    format!("the key {} {otherwise}, so it was not set", quoted(&self.key)),
                ),
                _ => error.into(),
            })
        })?;
        print_if_json(&reply, &Outcome::Nothing, out)
    }
}

/// Delete keys, or every key with a prefix
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl delete greeting           # exits with 1 if there was no such key
  jubectl delete alice bob          # both in one transaction
  jubectl delete --prefix session:  # prints how many keys it deleted")]
pub struct Delete {
    /// The key to delete
    #[arg(required_unless_present = "prefix")]
    key: Option<String>,
    /// More keys
    #[arg(value_name = "KEY")]
    more: Vec<String>,
    /// Delete every key that begins with this, in one transaction
    #[arg(long, conflicts_with = "key")]
    prefix: Option<String>,
    /// Do not ask before an empty prefix deletes every key
    #[arg(long)]
    yes: bool,
}

impl Delete {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        if let Some(key) = self.key {
            return delete([vec![key], self.more].concat(), target, out);
        }
        let prefix = self.prefix.unwrap_or_default();
        if prefix.is_empty() {
            terminal::confirm(&format!("deletes every key in {}", target.name()), self.yes)?;
        }
        let reply = commit(&Statement::DelRange(KeyRange::prefix(prefix)), target, out)?;
        print_unless_json(reply.count(0), out)
    }
}

fn delete(mut keys: Vec<String>, target: &Target, out: &mut Output) -> Result {
    keys.sort();
    keys.dedup();
    let mut txn = Txn::new();
    for key in &keys {
        txn.del(key);
    }
    let reply = target.with(|db| Ok(db.run(&txn)?))?;
    print_if_json(&reply, &Outcome::Count((0..keys.len()).map(|op| reply.count(op)).sum()), out)?;
    absent(keys.iter().enumerate().filter(|&(op, _)| reply.count(op) == 0).map(|(_, key)| key))
}

/// Add to an integer, and print the sum
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl add visits 1              # an absent key counts as 0
  jubectl add stock -3")]
pub struct Add {
    /// The key that holds the integer
    key: String,
    /// A whole number, which may be negative
    delta: i64,
}

impl Add {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let reply = commit(&Statement::Add(self.key, self.delta), target, out)?;
        print_unless_json(reply.sum(0), out)
    }
}

/// Give a key a time to live
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl expire session:42 90s
  jubectl expire session:42 1h30m")]
pub struct Expire {
    /// The key, which must exist
    key: String,
    /// How long it lives from now, or "never"
    #[arg(value_name = "DURATION", value_parser = script::ttl_or_never)]
    ttl: Lifetime,
}

/// The alias keeps clap from taking the argument for an optional one.
type Lifetime = Option<Duration>;

impl Expire {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let reply = commit(&Statement::Expire(self.key.clone(), self.ttl), target, out)?;
        absent((reply.count(0) == 0).then_some(&self.key))
    }
}

/// Take away a key's time to live
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl persist session:42")]
pub struct Persist {
    /// The key, which must exist
    key: String,
}

impl Persist {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        Expire { key: self.key, ttl: None }.run(target, out)
    }
}

/// Runs the statement, and prints its outcome if JSON is wanted.
fn commit(statement: &Statement, target: &Target, out: &mut Output) -> Result<Reply> {
    let reply = target.with(|db| Ok(db.run(statement.append_to(&mut Txn::new()))?))?;
    statement.explain_if_empty(&reply, 0);
    print_if_json(&reply, &Outcome::of(statement, &reply, 0), out)?;
    Ok(reply)
}

fn print_if_json(reply: &Reply, outcome: &Outcome<'_>, out: &mut Output) -> Result {
    if out.wants_json() { out.json(&Committed { revision: reply.revision(), outcome }) } else { Ok(()) }
}

fn print_unless_json(number: impl std::fmt::Display, out: &mut Output) -> Result {
    if out.wants_json() { Ok(()) } else { Ok(writeln!(out, "{number}")?) }
}

/// Fails if there are any `keys`, which were found absent.
pub fn absent<'a>(keys: impl IntoIterator<Item = &'a String>) -> Result {
    let mut keys = keys.into_iter();
    let Some(first) = keys.next() else { return Ok(()) };
    let others = match keys.count() {
        0 => String::new(),
        others => format!(", nor {}", words::count(others as u64, "other")),
    };
    let failure = Failure::new(Exit::No, format!("there is no key {}{others}", quoted(first)));
    match first.strip_suffix('*') {
        Some(prefix) => Err(failure
            .and(format_args!("A key is no pattern; scan and delete take --prefix {}.", quoted(prefix)))),
        None => Err(failure),
    }
}
