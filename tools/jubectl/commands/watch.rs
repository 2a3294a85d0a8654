//! `watch`: prints each transaction that changes a range, whole, as soon as it is durable.

use std::borrow::Cow;
use std::io::Write;
use std::time::Duration;

use jube::{Change, Commit, Db, Revision, WatchEvent};
use serde::Serialize;

use super::options::{Bounds, PrefixArg};
use crate::failure::{Failure, Result};
use crate::json::JsonRecord;
use crate::script;
use crate::target::Target;
use crate::terminal::escape::{Literal, quoted, word};
use crate::terminal::{self, Output};

/// Print changes as they are committed
#[derive(clap::Args)]
#[command(after_help = "\
A line holds the revision, then set, del, expired or del-range, then the key and value.
With --json a line is a whole transaction. With --file it prints what the log holds, and ends.

Examples:
  jubectl watch order:
  jubectl watch order: --after 1200 --json
  jubectl watch --key leader --limit 1      # wait for one change")]
pub struct Watch {
    #[command(flatten)]
    prefix: PrefixArg,
    #[command(flatten)]
    bounds: Bounds,
    /// Only this key
    #[arg(long, conflicts_with_all = ["prefix", "prefix_option", "from", "to"])]
    key: Option<String>,
    /// Start after this revision [default: from now on]
    #[arg(long, value_name = "REV")]
    after: Option<u64>,
    /// Stop after this many transactions
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
}

impl Watch {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        if target.is_file() && self.after.is_none() {
            return Err(Failure::usage(
                "no one else can change an open file; add --after REV to see its past",
            ));
        }
        target.with(|db| self.follow(db, target, out))
    }

    fn subject(&self) -> String {
        match (&self.key, self.prefix.get()) {
            (Some(key), _) => format!("the key {}", quoted(key)),
            (_, Some(prefix)) => format!("the keys that begin with {}", quoted(prefix)),
            _ => "the keys".to_owned(),
        }
    }

    fn follow(&self, db: &Db, target: &Target, out: &mut Output) -> Result {
        let range =
            self.key.as_ref().map_or_else(|| self.bounds.within(self.prefix.get()), jube::KeyRange::key);
        let mut position = self.after.map(Revision);
        let mut watch = db.watch(range, position)?;
        let patience = if target.is_file() { Duration::from_millis(100) } else { Duration::MAX };
        if !target.is_file() {
            terminal::remark(format_args!("Watching {} at {}. Ctrl-C stops.", self.subject(), target.name()));
        }
        if let Some(prefix) = self.prefix.get().filter(|prefix| prefix.ends_with('*')) {
            script::explain_if_empty(0, Some(prefix));
        }
        let mut printed = 0;
        while self.limit != Some(printed) {
            let event = watch.next_timeout(patience).map_err(|error| match position {
                Some(revision) if error.oldest_revision().is_none() => {
                    Failure::from(error).and(format_args!("To go on from here, add: --after {revision}"))
                }
                _ => error.into(),
            })?;
            let Some(event) = event else { break };
            position = Some(event.revision());
            if let WatchEvent::Commit(commit) = event {
                print(&commit, out)?;
                out.flush()?;
                printed += 1;
            }
        }
        Ok(())
    }
}

#[derive(Serialize)]
struct JsonCommit<'a> {
    revision: Revision,
    changes: Vec<JsonChange<'a>>,
}

#[derive(Serialize)]
#[serde(tag = "change", rename_all = "kebab-case")]
enum JsonChange<'a> {
    Set(JsonRecord<'a>),
    Del { key: &'a str },
    Expired { key: &'a str },
    DelRange { from: Cow<'a, str>, to: Cow<'a, str> },
}

fn print(commit: &Commit, out: &mut Output) -> Result {
    let revision = commit.revision;
    let mut changes = Vec::new();
    for change in &commit.changes {
        let (line, json) = match change {
            Change::Set(key, record) => {
                let line = format!("set {} {}", word(key), Literal(record.value.as_ref()));
                (
                    line,
                    JsonChange::Set(JsonRecord::new(key, record.value.as_ref(), record).without_revision()),
                )
            }
            Change::Deleted(key) => (format!("del {}", word(key)), JsonChange::Del { key }),
            Change::Expired(key) => (format!("expired {}", word(key)), JsonChange::Expired { key }),
            Change::RangeDeleted(range) => {
                let (from, to) = (text_bound(range.start()), text_bound(range.end()));
                let line = format!("del-range {} {}", word(&from), word(&to));
                (line, JsonChange::DelRange { from, to })
            }
            _ => {
                return Err(Failure::io(
                    format_args!("show revision {revision}"),
                    "its change is of a new kind",
                ));
            }
        };
        if out.wants_json() { changes.push(json) } else { writeln!(out, "{revision} {line}")? }
    }
    if out.wants_json() { out.json(&JsonCommit { revision, changes }) } else { Ok(()) }
}

/// A bound may be any bytes, but keys are text, so the least text that is not below the bound parts
/// the keys in the same place. Past every text, that is the open bound.
fn text_bound(bound: &[u8]) -> Cow<'_, str> {
    let Some(chunk) = bound.utf8_chunks().next().filter(|chunk| chunk.valid().len() < bound.len()) else {
        return String::from_utf8_lossy(bound);
    };
    let mut text = chunk.valid().to_owned();
    let rest = &bound[text.len()..];
    let mut next = ('\u{80}'..=char::MAX).find(|c| c.encode_utf8(&mut [0; 4]).as_bytes() >= rest);
    while next.is_none()
        && let Some(last) = text.pop()
    {
        next = (last..=char::MAX).nth(1);
    }
    text.extend(next);
    text.into()
}

#[test]
fn any_bound_has_a_text_that_parts_the_keys_alike() {
    assert_eq!(text_bound(b"a\0"), "a\0");
    assert_eq!(text_bound(jube::KeyRange::prefix("aÿ").end()), "aĀ");
    assert_eq!(text_bound(b"a\xe2\x82"), "a\u{2080}");
    assert_eq!(text_bound(b"ab\xff"), "ac");
    assert_eq!(text_bound(b"\xff"), "");
}
