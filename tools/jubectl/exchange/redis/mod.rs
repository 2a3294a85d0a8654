//! Reads the strings of a running Redis or Valkey, in two walks: one that checks, and one that copies.

mod keyspace;
mod link;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use jube::Value;
use keyspace::{Content, Found, Keyspace, Kind};
use link::{Address, Link, TlsFiles};

use super::entry::text_or_integer;
use super::intake::Intake;
use super::{Choices, Entry, Source};
use crate::failure::{Failure, Result};
use crate::terminal::escape::quoted;
use crate::terminal::words;

/// How much is asked for at once, unless one value is larger.
const READ_BYTES: u64 = 4 << 20;
/// Modules add types of their own.
const MAX_TYPES_NAMED: usize = 20;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "From Redis or Valkey")]
pub struct RedisChoices {
    /// Only the keys that match this pattern of Redis, such as 'user:*'
    #[arg(long = "match", value_name = "PATTERN")]
    pattern: Option<String>,
    /// Leave out lists, hashes, sets and the other types that Jube does not have
    #[arg(long)]
    strings_only: bool,
    #[command(flatten)]
    tls: TlsFiles,
}

impl RedisChoices {
    pub fn any(&self) -> bool {
        self.pattern.is_some() || self.strings_only || self.tls.any()
    }
}

pub struct Redis {
    address: Address,
    choices: Choices,
    redis: RedisChoices,
    timeout: Duration,
}

impl Redis {
    pub fn new(url: &str, choices: &Choices, redis: &RedisChoices, timeout: Duration) -> Result<Self> {
        if choices.format.is_some()
            || choices.names_columns()
            || choices.keep_quotes
            || choices.text.encoding.is_some()
        {
            return Err(Failure::usage(
                "--format, --key, --value, --keep-quotes and --encoding go with a file",
            ));
        }
        Ok(Self { address: Address::parse(url)?, choices: choices.clone(), redis: redis.clone(), timeout })
    }

    pub fn name(&self) -> &str {
        &self.address.name
    }

    /// Refuses what cannot be copied, without fetching a value. `visit` is given each page's keys with
    /// the size of each key and value together. Returns the notes.
    pub fn check(&self, mut visit: impl FnMut(&[(String, u64)]) -> Result) -> Result<Vec<String>> {
        let mut walk = self.walk(0)?;
        while let Some(strings) = walk.strings()? {
            let sized = |wanted: Wanted| {
                let size = wanted.key.len() as u64 + wanted.bytes;
                (wanted.key, size)
            };
            visit(&strings.into_iter().map(sized).collect::<Vec<_>>())?;
        }
        let mut problems = Vec::new();
        if let Some(types) = walk.other_types().filter(|_| !self.redis.strings_only) {
            problems
                .push(format!("{types}\nAdd --strings-only to leave them out, or --match to choose keys."));
        }
        if let Some(bad) = walk.bad_keys().filter(|_| !self.choices.skip_bad_keys) {
            problems
                .push(format!("{bad}\nAdd --skip-bad-keys to leave them out, or --match to choose keys."));
        }
        if problems.is_empty() {
            Ok(walk.notes())
        } else {
            Err(Failure::usage(problems.join("\n")).about(self.name()))
        }
    }

    /// `expected` is the number of keys, for showing progress.
    pub fn walk(&self, expected: u64) -> Result<Walk> {
        let mut link = Link::open(&self.address, &self.redis.tls, self.timeout)?;
        Ok(Walk {
            name: self.address.name.clone(),
            elsewhere: keys_elsewhere(&mut link)?,
            keyspace: Keyspace::new(link, self.redis.pattern.clone()),
            intake: Intake::new(&self.choices),
            unread: VecDeque::new(),
            ready: VecDeque::new(),
            counts: Counts { expected, ..Counts::default() },
        })
    }
}

/// Says where else the server has keys that the user may think are being copied.
fn keys_elsewhere(link: &mut Link) -> Result<Option<String>> {
    let reply = link.call_all(redis::pipe().cmd("INFO"))?.remove(0);
    let info = match link.decode::<String>(reply.clone()) {
        Ok(info) => info,
        // INFO may be forbidden or renamed. Any other refusal is final, and the server may have hung up.
        Err(_) if matches!(&reply, redis::Value::ServerError(error) if matches!(error.code(), "NOPERM" | "ERR")) =>
        {
            return Ok(None);
        }
        Err(failure) => return Err(failure),
    };
    if info.lines().any(|line| line == "cluster_enabled:1") {
        return Ok(Some(
            "this is one node of a cluster; import from each of its other primary nodes too".to_owned(),
        ));
    }
    let address = link.address();
    let databases =
        info.lines().filter_map(|line| line.strip_prefix("db")?.split_once(":keys=")?.0.parse().ok());
    let others: Vec<_> = databases
        .filter(|&it: &i64| it != address.database)
        .map(|it| address.ending_for(it))
        .take(16)
        .collect();
    let note =
        format!("other databases hold keys too; to import one, end the URL with {}", others.join(" or "));
    Ok((!others.is_empty() && !address.names_database).then_some(note))
}

pub struct Walk {
    name: String,
    elsewhere: Option<String>,
    keyspace: Keyspace,
    intake: Intake,
    unread: VecDeque<Wanted>,
    ready: VecDeque<Entry>,
    counts: Counts,
}

struct Wanted {
    /// With its prefix.
    key: String,
    bytes: u64,
}

#[derive(Default)]
struct Counts {
    expected: u64,
    found: u64,
    read: u64,
    vanished: u64,
    /// For each type, how many keys have it, and one of them.
    types: BTreeMap<String, (u64, String)>,
    /// How many there are, and what is wrong with the first.
    bad_keys: Option<(u64, String)>,
}

impl Walk {
    /// The next page's strings. The other keys are counted.
    fn strings(&mut self) -> Result<Option<Vec<Wanted>>> {
        let Some(page) = self.keyspace.page()? else { return Ok(None) };
        self.counts.found += page.len() as u64;
        let (mut strings, Counts { types, bad_keys, .. }) =
            (Vec::with_capacity(page.len()), &mut self.counts);
        for Found { key, kind } in page {
            match kind {
                Kind::String { bytes } => match self.intake.checked(key) {
                    Ok(key) => strings.push(Wanted { key, bytes }),
                    Err(problem) => bad_keys.get_or_insert((0, problem)).0 += 1,
                },
                Kind::Other(name) => {
                    let is_named = types.len() < MAX_TYPES_NAMED || types.contains_key(&name);
                    let name = if is_named { name } else { "other".to_owned() };
                    types.entry(name).or_insert_with(|| (0, quoted(&String::from_utf8_lossy(&key)))).0 += 1;
                }
            }
        }
        Ok(Some(strings))
    }

    fn read_some(&mut self) -> Result {
        let mut total = 0_u64;
        let fit = self.unread.iter().take_while(|wanted| {
            total = total.saturating_add(wanted.bytes);
            total <= READ_BYTES
        });
        let wanted: Vec<_> = self.unread.drain(..fit.count().max(1)).collect();
        let prefix = self.intake.choices.prefix.len();
        let keys: Vec<_> = wanted.iter().map(|wanted| wanted.key.as_bytes()[prefix..].to_vec()).collect();
        for (Wanted { key, .. }, content) in wanted.into_iter().zip(self.keyspace.read(&keys)?) {
            self.counts.read += 1;
            let Some(Content { value, expires_at_ms }) = content else {
                self.counts.vanished += 1;
                continue;
            };
            let value = String::from_utf8(value)
                .map_or_else(|error| Value::Bytes(error.into_bytes()), text_or_integer);
            self.ready.push_back(Entry { expires_at_ms, ..Entry::plain(0, key, value) });
        }
        Ok(())
    }

    fn other_types(&self) -> Option<String> {
        let types = &self.counts.types;
        let total = types.values().map(|(keys, _)| keys).sum();
        let rows = types
            .iter()
            .map(|(name, (keys, key))| format!("\n  {name}: {}, such as {key}", words::number(*keys)));
        let rows: String = rows.collect();
        (total > 0)
            .then(|| format!("{} of a type that Jube does not have:{rows}", words::count(total, "key")))
    }

    fn bad_keys(&self) -> Option<String> {
        let (keys, first) = self.counts.bad_keys.as_ref()?;
        Some(format!("{} that Jube cannot hold; for one, {first}", words::count(*keys, "key")))
    }
}

impl Source for Walk {
    fn next(&mut self) -> Result<Option<Entry>> {
        while self.ready.is_empty() {
            if self.unread.is_empty() {
                let Some(strings) = self.strings()? else { break };
                self.unread = strings.into();
            } else {
                self.read_some()?;
            }
        }
        Ok(self.ready.pop_front())
    }

    fn progress(&self) -> (u64, u64) {
        (self.counts.read, self.counts.expected)
    }

    fn notes(&self) -> Vec<String> {
        let vanished = Some(self.counts.vanished).filter(|&keys| keys > 0);
        let vanished =
            vanished.map(|keys| format!("{} that went away during the copy", words::count(keys, "key")));
        let left_out = [self.other_types(), self.bad_keys(), vanished].into_iter().flatten();
        let nothing = (self.counts.found == 0).then(|| match self.keyspace.pattern() {
            Some(pattern) => format!("no key matches {}; a pattern for a prefix ends in *", quoted(pattern)),
            None => "there are no keys".to_owned(),
        });
        let notes =
            left_out.map(|keys| format!("left out {keys}")).chain(nothing).chain(self.elsewhere.clone());
        notes.map(|note| format!("{}: {note}", self.name)).collect()
    }
}
