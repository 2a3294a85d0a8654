//! Writes an input's entries in order, in durable batches, while another thread parses ahead.
//! However it ends, the user is told how far it got.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::Duration;

use jube::{Db, ErrorKind, SetOptions, Txn};

use super::Tally;
use crate::exchange::{Entry, Source, place};
use crate::failure::{Exit, Failure, Result};
use crate::terminal::{Interrupt, Progress, words};

pub const NOTHING: &str = "nothing was imported";

/// With what each entry adds, a batch stays below half the smallest ring and the smallest frame limit.
const BATCH_BYTES: usize = 768 << 10;
const BATCH_ENTRIES: usize = 8192;
const BATCHES_AHEAD: usize = 2;
/// How soon Ctrl-C is noticed while the input is silent.
const PATIENCE: Duration = Duration::from_millis(100);

enum Parsed {
    Batch { entries: Vec<Entry>, progress: (u64, u64) },
    End { notes: Vec<String> },
}

pub fn load(
    db: &Db,
    name: &str,
    interrupt: &Interrupt,
    open: impl FnOnce() -> Result<Box<dyn Source>> + Send + 'static,
) -> Result<Tally> {
    let (sender, batches) = mpsc::sync_channel(BATCHES_AHEAD);
    // Never joined, because it may be waiting on a pipe when the import ends.
    thread::spawn(move || {
        let last = open().and_then(|source| parse(source, &sender));
        sender.send(last).ok()
    });
    let mut loader = Loader {
        db,
        name,
        txn: Txn::new(),
        most_at_once: BATCH_ENTRIES,
        tally: Tally::default(),
        last_line: 0,
        in_doubt: 0,
    };
    match loader.drain(&batches, interrupt) {
        Ok(notes) => Ok(Tally { notes, ..loader.tally }),
        Err(failure) => Err(loader.account_for(failure)),
    }
}

fn parse(mut source: Box<dyn Source>, sender: &SyncSender<Result<Parsed>>) -> Result<Parsed> {
    loop {
        let (mut entries, mut bytes) = (Vec::with_capacity(BATCH_ENTRIES), 0);
        while entries.len() < BATCH_ENTRIES && bytes < BATCH_BYTES {
            let Some(entry) = source.next()? else { break };
            bytes += entry.size();
            entries.push(entry);
        }
        let progress = source.progress();
        if entries.is_empty() || sender.send(Ok(Parsed::Batch { entries, progress })).is_err() {
            return Ok(Parsed::End { notes: source.notes() });
        }
    }
}

struct Loader<'a> {
    db: &'a Db,
    name: &'a str,
    txn: Txn,
    /// Halves when the store finds a transaction too large, and doubles again with each batch.
    most_at_once: usize,
    tally: Tally,
    last_line: u64,
    /// The keys of a batch whose outcome is unknown.
    in_doubt: u64,
}

impl Loader<'_> {
    fn drain(&mut self, batches: &Receiver<Result<Parsed>>, interrupt: &Interrupt) -> Result<Vec<String>> {
        let progress = Progress::start("Importing");
        loop {
            let parsed = batches.recv_timeout(PATIENCE);
            // Checked after the wait: Ctrl-C also ends a pipe's writer, which looks like the input's end.
            interrupt.check()?;
            let (entries, (done, total)) = match parsed {
                Ok(parsed) => match parsed? {
                    Parsed::Batch { entries, progress } => (entries, progress),
                    Parsed::End { notes } => return Ok(notes),
                },
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Failure::new(Exit::Other, "the parser stopped"));
                }
            };
            self.commit(&entries)?;
            progress.describe(format!("Imported {}", words::count(self.tally.keys, "key")));
            progress.set(done, total);
        }
    }

    fn commit(&mut self, mut entries: &[Entry]) -> Result {
        self.most_at_once = BATCH_ENTRIES.min(self.most_at_once * 2);
        while !entries.is_empty() {
            let (part, rest) = entries.split_at(entries.len().min(self.most_at_once));
            match self.run(part) {
                Ok(()) => entries = rest,
                Err(error) if error.kind() == ErrorKind::TooLarge && part.len() > 1 => {
                    self.most_at_once = part.len() / 2
                }
                Err(error) => return Err(self.refusal(error, part)),
            }
        }
        Ok(())
    }

    fn run(&mut self, entries: &[Entry]) -> jube::Result<()> {
        self.txn.clear();
        for entry in entries {
            let options = SetOptions::new().flags(entry.flags);
            let options = entry.expires_at_ms.map_or(options, |time| options.expires_at_ms(time));
            self.txn.set_with(&entry.key, entry.value.as_ref(), options);
        }
        self.db.run(&self.txn)?;
        let now = words::now_ms();
        self.tally.keys += entries.len() as u64;
        self.tally.expired += entries.iter().filter(|entry| entry.has_expired(now)).count() as u64;
        self.last_line = entries.last().map_or(self.last_line, |entry| entry.line);
        Ok(())
    }

    fn refusal(&mut self, error: jube::Error, entries: &[Entry]) -> Failure {
        if matches!(error.kind(), ErrorKind::Io | ErrorKind::OutcomeUnknown) {
            self.in_doubt = entries.len() as u64;
        }
        let only = entries.first().filter(|_| entries.len() == 1);
        match error.op().and_then(|op| entries.get(op)).or(only) {
            Some(entry) => Failure::from(error).about(place(self.name, entry.line)),
            None => error.into(),
        }
    }

    /// Adds how far the import got.
    fn account_for(&self, failure: Failure) -> Failure {
        let doubt = match self.in_doubt {
            0 if self.tally.keys == 0 => return failure.about(NOTHING),
            0 => String::new(),
            keys => format!(", and perhaps {} more", words::number(keys)),
        };
        let keys = words::count(self.tally.keys, "key");
        let through =
            if self.last_line == 0 { String::new() } else { format!(", through line {}", self.last_line) };
        failure.and(format_args!("Imported {keys}{through}{doubt}. Importing all of it again is safe."))
    }
}
