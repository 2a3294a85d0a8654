//! `import`: loads JSON Lines, CSV or TSV. A file is checked to its end before anything is written.

mod load;

use std::io::{Seek, SeekFrom};
use std::path::PathBuf;

use jube::Db;
use serde_json::json;

use crate::exchange::{Format, Reader};
use crate::failure::{Exit, Failure, Result};
use crate::input::{EncodingArg, Input};
use crate::target::Target;
use crate::terminal::escape::quoted;
use crate::terminal::{self, Interrupt, Output, Progress, words};

const KEYS_PER_REPORT: u64 = 4096;

/// Load keys from JSON Lines, CSV or TSV, replacing those that exist
#[derive(clap::Args)]
#[command(
    after_help = r#"A line of JSON looks like {"key":"a","value":"b"}. A table has a header with key and value.
Both may also have type (string, int or bytes), flags and expires_at_ms.

Examples:
  jubectl import all.jsonl
  jubectl import prices.csv --encoding windows-1250
  zstdcat all.jsonl.zst | jubectl import -"#
)]
pub struct Import {
    /// The file to read, or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// What it holds [default: told from its content]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    #[command(flatten)]
    text: EncodingArg,
    /// Only check the input; this needs no store
    #[arg(long)]
    dry_run: bool,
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
        let input = Input::open(&self.input)?;
        let metadata = input.file.metadata().map_err(|cause| input.unreadable(&cause))?;
        let length = metadata.is_file().then_some(metadata.len());
        let (tally, verb) = if self.dry_run {
            (self.check(&input, length.unwrap_or(0), u64::MAX, &Interrupt::default())?, "Checked")
        } else {
            let interrupt = Interrupt::catch()?;
            (target.with(|db| self.import(db, &input, length, &interrupt))?, "Imported")
        };
        tally.notes.iter().for_each(terminal::warn);
        if tally.expired > 0 {
            terminal::warn(format_args!(
                "{}: {} had already expired",
                input.name,
                words::count(tally.expired, "key")
            ));
        }
        let report = json!({ "keys": tally.keys, "expired": tally.expired });
        out.done(&report, format_args!("{verb} {}.", words::count(tally.keys, "key")))
    }

    /// Only an input with a `length` can be read twice.
    fn import(&self, db: &Db, input: &Input, length: Option<u64>, interrupt: &Interrupt) -> Result<Tally> {
        if let Some(length) = length {
            let mut file = &input.file;
            let start = file.stream_position().map_err(|cause| input.unreadable(&cause))?;
            self.check(input, length, largest_entry(db), interrupt)
                .map_err(|failure| failure.about(load::NOTHING))?;
            file.seek(SeekFrom::Start(start)).map_err(|cause| input.unreadable(&cause))?;
        }
        let (input, encoding, format) = (input.try_clone()?, self.text.encoding, self.format);
        let name = input.name.clone();
        load::load(db, &name, length, interrupt, move || Reader::new(input.lines(encoding)?, format))
    }

    fn check(&self, input: &Input, length: u64, largest_entry: u64, interrupt: &Interrupt) -> Result<Tally> {
        let progress = Progress::start("Checking");
        let mut reader = Reader::new(input.lines(self.text.encoding)?, self.format)?;
        let (mut tally, now) = (Tally::default(), words::now_ms());
        while let Some(entry) = reader.next()? {
            if entry.size() as u64 > largest_entry {
                let [size, limit] = [entry.size() as u64, largest_entry].map(words::size);
                let problem = format!("{} has {size}; this store takes {limit} at once", quoted(&entry.key));
                return Err(Failure::new(Exit::Other, problem)
                    .about(format_args!("{}, line {}", input.name, entry.line)));
            }
            tally.keys += 1;
            tally.expired += u64::from(entry.has_expired(now));
            if tally.keys % KEYS_PER_REPORT == 0 {
                interrupt.check()?;
                progress.set(reader.bytes_read(), length);
            }
        }
        Ok(Tally { notes: reader.notes(), ..tally })
    }
}

/// Half the log's ring, where the access token allows asking for its size.
fn largest_entry(db: &Db) -> u64 {
    let regions = db.info().map(|info| info.regions).unwrap_or_default();
    regions.iter().find(|region| region.name == "wal").map_or(u64::MAX, |ring| ring.bytes / 2)
}
