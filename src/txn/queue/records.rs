//! A queue's keys as one transaction reads and writes them. A job's offer always moves with its state.
//!
//! Times in a queue are on a clock of its own, since they stand in keys, which nothing converts on their
//! way to another store. What is converted is an expiry. So the clock's key holds a time, and expires a
//! century after the moment at which that time was right.

use super::layout::{Keys, MAX_ID, MAX_TIME, Mark, State, foreign};
use crate::model::{Error, ErrorKind, JobRef, Reply, Result, ValueRef};
use crate::storage::{Entry, Kind, Reader, Span};
use crate::txn::operations::Run;
use crate::txn::overlay::Write;

const CENTURY_MS: u64 = 36_525 * 24 * 3_600_000;

pub struct Records<'q, 'r, 's, 'a> {
    pub run: &'q mut Run<'r, 's, 'a>,
    pub keys: Keys<'q>,
    pub now: u64,
    pub last_id: u64,
}

pub struct Found {
    pub state: State,
    /// A rollback or a restore has ended any lease that it names.
    pub is_void: bool,
    /// In revisions.
    pub age: u64,
}

pub enum Shown {
    Yes,
    /// The reply's page is full.
    NoRoom,
    /// Someone has deleted its value.
    Gone,
}

impl<'q, 'r, 's, 'a> Records<'q, 'r, 's, 'a> {
    pub fn open(run: &'q mut Run<'r, 's, 'a>, prefix: &'q [u8]) -> Result<Self> {
        let (keys, reader) = (Keys(prefix), &mut *run.reader);
        let unix_ms = reader.clock_offset().to_unix(reader.now_ms);
        let (now, last_id) = match run.overlay.get_by_key(reader, &keys.clock())?.entry() {
            None => (unix_ms, 0),
            Some(entry) => {
                let Mark { time, last_id } = parse(reader, &entry, Mark::parse)?;
                let passed = reader.now_ms.saturating_add(CENTURY_MS).saturating_sub(entry.deadline);
                // It may have come through a program that drops expiries.
                (if entry.deadline == 0 { time.max(unix_ms) } else { time.saturating_add(passed) }, last_id)
            }
        };
        Ok(Self { run, keys, now: now.min(MAX_TIME - 1), last_id })
    }

    /// The first time by which `ms` have wholly passed, since `now` is rounded down.
    pub fn after(&self, ms: u64) -> Result<u64> {
        let time = self.now.saturating_add(ms).saturating_add(u64::from(ms > 0));
        (time <= MAX_TIME).then_some(time).ok_or_else(|| {
            Error::new(ErrorKind::Overflow, format!("{ms} ms from now is later than a queue can tell"))
        })
    }

    /// The store's time at a time of the queue.
    pub fn store_time(&self, time: u64) -> u64 {
        self.run.reader.now_ms.saturating_add(time).saturating_sub(self.now)
    }

    pub fn state(&mut self, id: u64) -> Result<Option<State>> {
        Ok(self.find(id)?.map(|found| found.state))
    }

    pub fn find(&mut self, id: u64) -> Result<Option<Found>> {
        if id > MAX_ID {
            return Ok(None);
        }
        let run = &mut *self.run;
        let seen = run.overlay.get_by_key(run.reader, &self.keys.state(id))?;
        let Some(entry) = seen.entry() else { return Ok(None) };
        let state = parse(run.reader, &entry, State::parse)?;
        Ok(Some(Found { state, is_void: run.is_from_another_history(&entry), age: run.age(&seen) }))
    }

    /// Up to `most` states, from `first_id` on.
    pub fn states(&mut self, first_id: u64, most: usize) -> Result<Vec<(u64, State)>> {
        let (keys, mut states) = (self.keys, Vec::new());
        let span = Span { start: &keys.state(first_id), end: &keys.end_of_states() };
        self.run.overlay.scan(self.run.reader, span, false, |reader, entry| {
            states.push((keys.id_of_state(entry.key)?, parse(reader, &entry, State::parse)?));
            Ok(states.len() < most)
        })?;
        Ok(states)
    }

    pub fn highest_id(&mut self) -> Result<u64> {
        let (keys, mut highest) = (self.keys, 0);
        let span = Span { start: &keys.state(0), end: &keys.end_of_states() };
        self.run.overlay.scan(self.run.reader, span, true, |_, entry| {
            highest = keys.id_of_state(entry.key)?;
            Ok(false)
        })?;
        Ok(highest)
    }

    /// The times and ids of the first `most` offers in `span`.
    pub fn offers(&mut self, span: Span<'_>, most: usize) -> Result<Vec<(u64, u64)>> {
        let (keys, mut offers) = (self.keys, Vec::new());
        self.run.overlay.scan(self.run.reader, span, false, |_, entry| {
            offers.push(keys.parts_of_offer(entry.key)?);
            Ok(offers.len() < most)
        })?;
        Ok(offers)
    }

    /// Puts a job in the reply. Unless it `must`, it does so only while the page has room.
    pub fn show(&mut self, job: JobRef<()>, must: bool) -> Result<Shown> {
        let run = &mut *self.run;
        let seen = run.overlay.get_by_key(run.reader, &self.keys.job(job.id))?;
        let Some(entry) = seen.entry() else { return Ok(Shown::Gone) };
        let size = Reply::OVERHEAD + run.reader.value_len(&entry)?;
        if !must && run.reply.size() + size > run.reply_limit.page_bytes() {
            return Ok(Shown::NoRoom);
        }
        run.reply_limit.admit(run.reply, size)?;
        run.reply.push_job(job.with_value(entry.record(&run.reader.value(&entry, false)?)?.value));
        Ok(Shown::Yes)
    }

    pub fn add(&mut self, id: u64, value: ValueRef<'a>, state: State) -> Result<()> {
        self.last_id = id;
        self.write(self.keys.job(id), Write::of(value, 0, 0))?;
        self.change(id, None, state)
    }

    pub fn change(&mut self, id: u64, old: Option<State>, new: State) -> Result<()> {
        if let Some(time) = old.and_then(|old| old.offered_at()) {
            self.withdraw_offer(time, id)?;
        }
        if let Some(time) = new.offered_at() {
            self.write(self.keys.offer(time, id), Write::of_text(String::new(), 0))?;
        }
        self.write(self.keys.state(id), Write::of_text(new.to_string(), 0))?;
        // So a job that is ready is ready in another store too, however far behind that one's clock is.
        let mark = Mark { time: self.now, last_id: self.last_id };
        let deadline = self.run.reader.now_ms.saturating_add(CENTURY_MS);
        self.write(self.keys.clock(), Write::of_text(mark.to_string(), deadline))
    }

    pub fn remove(&mut self, id: u64, state: State) -> Result<()> {
        if let Some(time) = state.offered_at() {
            self.withdraw_offer(time, id)?;
        }
        self.write(self.keys.state(id), Write::DELETE)?;
        self.write(self.keys.job(id), Write::DELETE)
    }

    pub fn withdraw_offer(&mut self, time: u64, id: u64) -> Result<()> {
        self.write(self.keys.offer(time, id), Write::DELETE)
    }

    fn write(&mut self, key: Vec<u8>, write: Write<'a>) -> Result<()> {
        self.run.overlay.put_by_key(key, write)
    }
}

fn parse<T>(reader: &Reader<'_>, entry: &Entry<'_>, parse: fn(&str) -> Option<T>) -> Result<T> {
    let bytes = reader.value(entry, false)?;
    let text = str::from_utf8(&bytes).ok().filter(|_| entry.kind.inline() == Kind::String);
    text.and_then(parse).ok_or_else(|| foreign(entry.key))
}
