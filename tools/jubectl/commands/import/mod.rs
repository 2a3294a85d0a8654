//! `import`: loads a file, a pipe or a running Redis. All but a pipe are checked to their end before
//! anything is written.

mod load;

use std::io::{Seek, SeekFrom};
use std::path::PathBuf;

use jube::Db;
use serde_json::json;

use crate::exchange::redis::{Redis, RedisChoices};
use crate::exchange::{Choices, Reader, Source, place};
use crate::failure::{Exit, Failure, Result};
use crate::input::Input;
use crate::target::Target;
use crate::terminal::escape::quoted;
use crate::terminal::{self, Interrupt, Output, Progress, words};

const KEYS_PER_REPORT: u64 = 4096;

/// Load keys from JSON, a table, etcd, Consul or Redis, replacing those that exist
#[derive(clap::Args)]
#[command(
    after_help = r#"A record looks like {"key":"a","value":"b"}, and a table has a header with key and value.
Both may also have type (string, int or bytes), flags and expires_at_ms.
gzip and zstd are unpacked. The password of a Redis is read from REDISCLI_AUTH.

Examples:
  jubectl import all.jsonl.zst
  jubectl import settings.json --prefix settings/
  jubectl import products.csv --key sku --value price
  jubectl import redis://localhost:6379/0 --match 'user:*'
  etcdctl get '' --prefix -w json | jubectl import -"#
)]
pub struct Import {
    /// A file, - for standard input, or redis://HOST:PORT/DB (rediss:// for TLS)
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// Only check the input; this needs no store
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    choices: Choices,
    #[command(flatten)]
    redis: RedisChoices,
}

enum Origin {
    File(Input),
    Redis(Box<Redis>),
}

/// What a pass over the input found.
#[derive(Default)]
struct Tally {
    keys: u64,
    expired: u64,
    notes: Vec<String>,
}

impl Import {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let origin = self.origin(target)?;
        let name = origin.name().to_owned();
        let (tally, verb) = if self.dry_run {
            (self.check(&origin, u64::MAX, &Interrupt::default())?, "Checked")
        } else {
            let interrupt = Interrupt::catch()?;
            (target.with(|db| self.import(db, origin, &interrupt))?, "Imported")
        };
        tally.notes.iter().for_each(terminal::warn);
        if tally.expired > 0 {
            terminal::warn(format_args!(
                "{name}: {} had already expired",
                words::count(tally.expired, "key")
            ));
        }
        let report = json!({ "keys": tally.keys, "expired": tally.expired });
        out.done(&report, format_args!("{verb} {}.", words::count(tally.keys, "key")))
    }

    fn origin(&self, target: &Target) -> Result<Origin> {
        // A mistyped URL is not taken for a file, whose name a message would show with its password.
        let is_url =
            |text: &&str| text.contains("://") || text.starts_with("redis:") || text.starts_with("rediss:");
        match self.input.to_str().filter(is_url).filter(|_| !self.input.exists()) {
            Some(url) => {
                Ok(Origin::Redis(Box::new(Redis::new(url, &self.choices, &self.redis, target.timeout())?)))
            }
            None if self.redis.any() => Err(Failure::usage(
                "--match, --strings-only and --redis-… go with a URL such as redis://localhost:6379",
            )),
            None => Input::open(&self.input).map(Origin::File),
        }
    }

    fn import(&self, db: &Db, origin: Origin, interrupt: &Interrupt) -> Result<Tally> {
        let check = || {
            self.check(&origin, largest_entry(db), interrupt).map_err(|failure| failure.about(load::NOTHING))
        };
        let mut expected = 0;
        match &origin {
            Origin::Redis(_) => expected = check()?.keys,
            Origin::File(input) if input.length()?.is_some() => {
                let mut file = &input.file;
                let start = file.stream_position().map_err(|cause| input.unreadable(&cause))?;
                check()?;
                file.seek(SeekFrom::Start(start)).map_err(|cause| input.unreadable(&cause))?;
            }
            Origin::File(_) => {}
        }
        let (name, choices) = (origin.name().to_owned(), self.choices.clone());
        load::load(db, &name, interrupt, move || match origin {
            Origin::File(input) => Ok(Box::new(Reader::new(input, &choices)?)),
            Origin::Redis(redis) => Ok(Box::new(redis.walk(expected)?)),
        })
    }

    fn check(&self, origin: &Origin, largest_entry: u64, interrupt: &Interrupt) -> Result<Tally> {
        let (progress, mut tally) = (Progress::start("Checking"), Tally::default());
        let fits = |key: &str, size: u64, line: u64| {
            if size <= largest_entry {
                return Ok(());
            }
            let [size, limit] = [size, largest_entry].map(words::size);
            let problem = format!("{} has {size}; this store takes {limit} at once", quoted(key));
            Err(Failure::new(Exit::Other, problem).about(place(origin.name(), line)))
        };
        tally.notes = match origin {
            Origin::Redis(redis) => redis.check(|page| {
                page.iter().try_for_each(|(key, size)| fits(key, *size, 0))?;
                tally.keys += page.len() as u64;
                progress.describe(format!("Checked {}", words::count(tally.keys, "key")));
                interrupt.check()
            })?,
            Origin::File(input) => {
                let (mut reader, now) = (Reader::new(input.try_clone()?, &self.choices)?, words::now_ms());
                while let Some(entry) = reader.next()? {
                    fits(&entry.key, entry.size() as u64, entry.line)?;
                    tally.keys += 1;
                    tally.expired += u64::from(entry.has_expired(now));
                    if tally.keys % KEYS_PER_REPORT == 0 {
                        interrupt.check()?;
                        let (done, total) = reader.progress();
                        progress.set(done, total);
                    }
                }
                reader.notes()
            }
        };
        Ok(tally)
    }
}

impl Origin {
    fn name(&self) -> &str {
        match self {
            Self::File(input) => &input.name,
            Self::Redis(redis) => redis.name(),
        }
    }
}

/// Half the log's ring, where the access token allows asking for its size.
fn largest_entry(db: &Db) -> u64 {
    let regions = db.info().map(|info| info.regions).unwrap_or_default();
    regions.iter().find(|region| region.name == "wal").map_or(u64::MAX, |ring| ring.bytes / 2)
}
