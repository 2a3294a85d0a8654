//! `get`, `ttl` and `ping`: each is one transaction that writes nothing.

use std::io::Write;
use std::time::Instant;

use jube::{RecordRef, Txn};
use serde_json::json;

use super::keys::absent;
use super::options::SnapshotArg;
use crate::failure::Result;
use crate::json::JsonRecord;
use crate::script::Outcome;
use crate::target::Target;
use crate::terminal::{Output, escape};

/// Print a key's value, or those of several keys
#[derive(clap::Args)]
#[command(after_help = "\
A pipe gets exactly the stored bytes. A terminal gets a newline too, and binary data escaped.
Several keys are read at one moment, and each gets a line, which is empty if the key is absent.

Examples:
  jubectl get greeting
  jubectl get alice bob
  jubectl get photo > photo.jpg
  jubectl get lease --json          # with its type, revision and expiry")]
pub struct Get {
    /// The key to read
    key: String,
    /// More keys
    #[arg(value_name = "KEY")]
    more: Vec<String>,
    #[command(flatten)]
    source: SnapshotArg,
}

impl Get {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let keys = [vec![self.key], self.more].concat();
        let mut txn = self.source.txn();
        for key in &keys {
            txn.get(key);
        }
        let reply = target.with(|db| Ok(db.run(&txn)?))?;
        for (op, key) in keys.iter().enumerate() {
            match reply.record(op) {
                Some(record) if out.wants_json() => out.json(&JsonRecord::new(key, record.value, &record))?,
                None if out.wants_json() || keys.len() == 1 => {}
                Some(record) if keys.len() == 1 => print_alone(&record, out)?,
                record => Outcome::Found(key, record).print(out)?,
            }
        }
        absent(keys.iter().enumerate().filter(|&(op, _)| reply.record(op).is_none()).map(|(_, key)| key))
    }
}

fn print_alone(record: &RecordRef<'_>, out: &mut Output) -> Result {
    if !out.is_terminal() {
        return out.value(record.value);
    }
    match escape::as_plain_text(record.value) {
        Some(text) => Ok(writeln!(out, "{}", text.strip_suffix('\n').unwrap_or(text))?),
        None => Ok(writeln!(out, "{}", escape::Literal(record.value))?),
    }
}

/// Print how long a key has left to live
#[derive(clap::Args)]
#[command(after_help = "\
A pipe gets whole seconds, rounded up, or -1 if the key never expires.

Examples:
  jubectl ttl session:42
  jubectl ttl session:42 --json     # in milliseconds, and as Unix time")]
pub struct Ttl {
    /// The key, which must exist
    key: String,
}

impl Ttl {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let reply = target.with(|db| Ok(db.run(Txn::new().get(&self.key))?))?;
        let Some(record) = reply.record(0) else { return absent([&self.key]) };
        let outcome = Outcome::Expiry(record.expires_at_ms);
        if out.wants_json() { out.json(&outcome) } else { outcome.print(out) }
    }
}

/// Check that the store answers
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl ping
  until jubectl ping --timeout 1s; do sleep 1; done")]
pub struct Ping {}

impl Ping {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        target.with(|db| ping(db, out))
    }
}

pub fn ping(db: &jube::Db, out: &mut Output) -> Result {
    let start = Instant::now();
    let revision = db.run(&Txn::new())?.revision();
    if out.wants_json() {
        return out.json(&json!({ "revision": revision, "round_trip_us": start.elapsed().as_micros() }));
    }
    Ok(writeln!(out, "PONG")?)
}
