//! The keys of a queue, and the text that they hold. Stores and exports keep these, so they never change.
//!
//! The names sort so that an import brings the clock first and a job's place in the order last, and no
//! worker meets half a job.

use std::fmt;
use std::str::FromStr;

use crate::model::{Error, ErrorKind, Quoted, Result};

/// Times and ids are written with this many digits, so that they sort as numbers do.
const TIME_DIGITS: usize = 15;
const ID_DIGITS: usize = 18;
pub const MAX_TIME: u64 = 10_u64.pow(TIME_DIGITS as u32) - 1;
pub const MAX_ID: u64 = 10_u64.pow(ID_DIGITS as u32) - 1;

/// Names the keys under a queue's prefix.
#[derive(Clone, Copy)]
pub struct Keys<'a>(pub &'a [u8]);

impl Keys<'_> {
    /// Holds a [`Mark`].
    pub fn clock(self) -> Vec<u8> {
        self.with("clock")
    }

    /// Holds the job's value, which is written once.
    pub fn job(self, id: u64) -> Vec<u8> {
        digits(self.with("job/"), id, ID_DIGITS)
    }

    /// Holds a [`State`].
    pub fn state(self, id: u64) -> Vec<u8> {
        digits(self.with("state/"), id, ID_DIGITS)
    }

    /// Holds nothing. It is the job's place in the order in which jobs are offered.
    pub fn offer(self, time: u64, id: u64) -> Vec<u8> {
        let mut key = digits(self.with("when/"), time, TIME_DIGITS);
        key.push(b'/');
        digits(key, id, ID_DIGITS)
    }

    pub fn end_of_states(self) -> Vec<u8> {
        self.with("state0")
    }

    pub fn end_of_offers(self) -> Vec<u8> {
        self.with("when0")
    }

    pub fn id_of_state(self, key: &[u8]) -> Result<u64> {
        number(key, self.0.len() + "state/".len(), ID_DIGITS)
            .filter(|&id| self.state(id) == key)
            .ok_or_else(|| foreign(key))
    }

    /// Gives the time and the id.
    pub fn parts_of_offer(self, key: &[u8]) -> Result<(u64, u64)> {
        let start = self.0.len() + "when/".len();
        let parts = number(key, start, TIME_DIGITS).zip(number(key, start + TIME_DIGITS + 1, ID_DIGITS));
        parts.filter(|&(time, id)| self.offer(time, id) == key).ok_or_else(|| foreign(key))
    }

    fn with(self, part: &str) -> Vec<u8> {
        let mut key = Vec::with_capacity(self.0.len() + part.len() + TIME_DIGITS + 1 + ID_DIGITS);
        key.extend_from_slice(self.0);
        key.extend_from_slice(part.as_bytes());
        key
    }
}

fn digits(mut key: Vec<u8>, mut number: u64, width: usize) -> Vec<u8> {
    key.resize(key.len() + width, b'0');
    for digit in key.iter_mut().rev().take(width) {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    key
}

fn number(key: &[u8], start: usize, width: usize) -> Option<u64> {
    str::from_utf8(key.get(start..start + width)?).ok()?.parse().ok()
}

#[cold]
pub fn foreign(key: &[u8]) -> Error {
    let message =
        format!("{:.1024} lies in a queue, and is not as a queue writes it; delete it", Quoted(key));
    Error::new(ErrorKind::WrongType, message)
}

/// Where a queue's clock stood at its last change, and the last id that it gave out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    pub time: u64,
    pub last_id: u64,
}

impl Mark {
    pub fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let mark = Self { time: field(&mut words, "time=")?, last_id: field(&mut words, "last=")? };
        (mark.time <= MAX_TIME && mark.last_id <= MAX_ID).then_some(mark)
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "time={} last={}", self.time, self.last_id)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// To be offered from its time on.
    Queued,
    /// Leased until its time, and offered again from then on.
    Taken,
    /// Leased until its time, and dead from then on.
    Final,
    Dead,
}

const STATUSES: [(Status, &str); 4] =
    [(Status::Queued, "queued"), (Status::Taken, "taken"), (Status::Final, "final"), (Status::Dead, "dead")];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct State {
    pub status: Status,
    pub time: u64,
    pub attempts: u32,
    /// The limit that it was put with, or 0.
    pub max_attempts: u32,
    /// The number of its latest lease, or 0.
    pub lease: u64,
}

impl State {
    pub fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let status = words.next()?;
        let state = Self {
            status: STATUSES.iter().find(|(_, name)| *name == status)?.0,
            time: field(&mut words, "time=")?,
            attempts: field(&mut words, "attempts=")?,
            max_attempts: field(&mut words, "max=")?,
            lease: field(&mut words, "lease=")?,
        };
        (state.time <= MAX_TIME).then_some(state)
    }

    /// The time of its offer, if it has one.
    pub fn offered_at(&self) -> Option<u64> {
        matches!(self.status, Status::Queued | Status::Taken).then_some(self.time)
    }
}

impl fmt::Display for State {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { status, time, attempts, max_attempts, lease } = self;
        let status = STATUSES[*status as usize].1;
        write!(out, "{status} time={time} attempts={attempts} max={max_attempts} lease={lease}")
    }
}

/// Words beyond the last that is asked for are left to later releases.
fn field<'t, T: FromStr>(words: &mut impl Iterator<Item = &'t str>, name: &str) -> Option<T> {
    words.next()?.strip_prefix(name)?.parse().ok()
}

#[test]
fn the_layout_is_as_documented() {
    let keys = Keys(b"q/");
    assert_eq!(keys.clock(), b"q/clock");
    assert_eq!(keys.job(7), b"q/job/000000000000000007");
    assert_eq!(keys.id_of_state(b"q/state/000000000000000007"), Ok(7));
    assert_eq!(keys.parts_of_offer(b"q/when/000000000000012/000000000000000007"), Ok((12, 7)));
    assert!(keys.parts_of_offer(b"q/when/+00000000000012/000000000000000007").is_err());
    assert_eq!(Mark::parse("time=12 last=7").unwrap().to_string(), "time=12 last=7");
    for (status, name) in STATUSES {
        let text = format!("{name} time=12 attempts=1 max=3 lease=9");
        let state = State { status, time: 12, attempts: 1, max_attempts: 3, lease: 9 };
        assert_eq!((State::parse(&text), state.to_string()), (Some(state), text));
    }
}
