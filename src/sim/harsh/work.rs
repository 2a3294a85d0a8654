//! The requests of a harsh run. Each run keeps to a few kinds of change, since many would undo each other.

use std::fmt;

use fastrand::Rng;

use super::keys::{Keys, PREFIXES};
use crate::model::limits::MAX_RANGES;
use crate::model::{Durability, Expiry, KeyOp, KeyUse, Mode, Op, RangeOp, RangeUse, Request, ValueRef};
use crate::sim::semantics::{Data, Key};
use crate::sim::workload::{TEXT, pick};

/// How long a key lives if it has a deadline. Only a step that means to lets so much time pass.
pub const LIFE_MS: u64 = 1_000_000;
/// At least what a change takes beyond its key and value.
const OVERHEAD: usize = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Change {
    /// Records go to another prefix. If that is an earlier one, a merge writes before it frees.
    Move,
    /// The same, but they go as one deleted range, and others come.
    Replace,
    /// Some values grow and others shrink, within their leaves and to and from extents.
    Resize,
    /// Keys are deleted here and there, which shifts the leaves' borders into the groups.
    Thin,
    /// The same by many narrow ranges.
    ThinByRanges,
    /// The same by deadlines.
    Expire,
    /// What any run sends.
    Ordinary,
}

pub struct Harsh {
    rng: Rng,
    pub keys: Keys,
    changes: Vec<Change>,
    page_size: usize,
    value_bytes: usize,
    /// The prefix that is filled first.
    home: usize,
    /// One in so many of the records that fill the file has a deadline.
    expiring: Option<usize>,
}

impl Harsh {
    pub fn new(mut rng: Rng, page_size: usize) -> Self {
        use Change::*;
        let keys = Keys::draw(&mut rng);
        let all = [Move, Move, Replace, Resize, Thin, Thin, ThinByRanges, Expire, Ordinary];
        let changes: Vec<_> = (0..pick(&mut rng, &[1, 1, 2, 3, 9])).map(|_| pick(&mut rng, &all)).collect();
        // Mostly a leaf holds whole groups at first.
        let per_leaf = if rng.u8(..4) > 0 { keys.per_group } else { rng.usize(1..=8) };
        let most = 4096 / per_leaf;
        let record_bytes = most - rng.usize(..most / (per_leaf + 1) / 2);
        Self {
            keys,
            page_size,
            value_bytes: record_bytes.saturating_sub(keys.key_bytes + OVERHEAD),
            home: rng.usize(..PREFIXES.len()),
            expiring: changes.contains(&Expire).then(|| pick(&mut rng, &[7, 30, 30, 100])),
            changes,
            rng,
        }
    }

    /// A request that changes at most `limit` bytes. `None` stands for an ordinary one.
    pub fn request(&mut self, data: &Data, limit: usize) -> Option<Request<'static>> {
        let few_pages = self.rng.usize(..12 * self.page_size).min(limit);
        let any = self.rng.usize(..limit);
        let mut batch = Batch::new(pick(&mut self.rng, &[0, few_pages, any, limit, limit]));
        if self.rng.u8(..4) == 0 {
            batch.request.durability = Durability::Buffered;
        }
        match pick(&mut self.rng, &self.changes) {
            Change::Move => self.move_records(data, &mut batch),
            Change::Replace => self.replace(data, &mut batch),
            Change::Resize => self.resize(data, &mut batch),
            Change::Thin => self.scattered(data).into_iter().for_each(|key| batch.add(key, KeyOp::Del)),
            Change::ThinByRanges => {
                self.scattered(data).into_iter().for_each(|key| batch.delete_range(range_of(data, key)));
            }
            Change::Expire => {
                let life_ms = pick(&mut self.rng, &[1, LIFE_MS]);
                self.scattered(data).into_iter().for_each(|key| batch.add(key, KeyOp::Expire(life_ms)));
            }
            Change::Ordinary => return None,
        }
        Some(batch.request).filter(|request| !request.ops.is_empty())
    }

    /// New records, one at least unless the keys have run out.
    pub fn filling(&mut self, data: &Data, now_ms: u64, bytes: usize) -> Request<'static> {
        let mut batch = Batch::new(bytes);
        let prefixes = (0..PREFIXES.len()).map(|turn| (self.home + turn) % PREFIXES.len());
        let keys: Vec<_> = prefixes.flat_map(|prefix| self.after_the_last(data, prefix)).collect();
        for key in keys {
            let expires = self.expiring.is_some_and(|odds| self.rng.usize(..odds) == 0);
            let expiry = if expires { Expiry::AtUnixMs(now_ms + LIFE_MS) } else { Expiry::Never };
            batch.add(key, self.set(self.value_bytes, expiry));
            if batch.is_full {
                break;
            }
        }
        batch.request
    }

    /// Deletes the last records of a prefix, so that what comes next may just be accepted.
    pub fn easing(&mut self, data: &Data) -> Option<Request<'static>> {
        let pages = pick(&mut self.rng, &[0, 0, 3, 12, 30, 60]);
        let records = pages * self.page_size / (self.keys.key_bytes + self.value_bytes + OVERHEAD);
        let prefix = self.some_prefix(data);
        let start = live(data, prefix).rev().take(records).last()?;
        let mut batch = Batch::new(0);
        batch.delete_range((start, end_of(prefix)));
        Some(batch.request)
    }

    fn move_records(&mut self, data: &Data, batch: &mut Batch) {
        let (from, to) = self.two_prefixes(data);
        let mut sources: Vec<_> = live(data, from).step_by(pick(&mut self.rng, &[1, 1, 1, 2, 5])).collect();
        if self.rng.bool() {
            sources.reverse();
        }
        for (old, new) in sources.into_iter().zip(self.after_the_last(data, to)) {
            let Some(record) = data[old].record else { continue };
            batch.add(old, KeyOp::Del);
            batch.add(new, KeyOp::Set { value: record.value, expiry: Expiry::Never, flags: 0 });
        }
    }

    fn replace(&mut self, data: &Data, batch: &mut Batch) {
        let (from, to) = self.two_prefixes(data);
        let records = (batch.room / (self.keys.key_bytes + self.value_bytes + OVERHEAD)).max(1);
        let Some(start) = live(data, from).rev().take(records).last() else { return };
        batch.delete_range((start, end_of(from)));
        for key in self.after_the_last(data, to).into_iter().take(records) {
            batch.add(key, self.set(self.value_bytes, Expiry::Never));
        }
    }

    /// One stretch of keys gets larger values, and another about as much smaller ones.
    fn resize(&mut self, data: &Data, batch: &mut Batch) {
        let (usual, page) = (self.value_bytes, self.page_size);
        let larger = pick(&mut self.rng, &[usual + 9, usual * 2, page / 2, page / 2 + 1, 3 * page]);
        let smaller = pick(&mut self.rng, &[0, 0, usual / 2, usual]);
        let [growing, shrinking] = [(); 2].map(|()| {
            let stride = pick(&mut self.rng, &[1, 1, 1, 3, 20]);
            self.every(data, stride)
        });
        let (mut shrinking, mut gained) = (shrinking.into_iter(), 0);
        let bytes = |key: Key| data[key].record.map_or(0, |record| record.value.len()) as isize;
        for key in growing {
            batch.add(key, self.set(larger, Expiry::Keep));
            gained += larger as isize - bytes(key);
            while gained > 0
                && let Some(key) = shrinking.next()
            {
                batch.add(key, self.set(smaller, Expiry::Keep));
                gained += smaller as isize - bytes(key);
            }
        }
    }

    fn scattered(&mut self, data: &Data) -> Vec<Key> {
        let stride = pick(&mut self.rng, &[2, 5, 10, 17, 30, 30, 100]);
        self.every(data, stride)
    }

    /// One in `stride` of the live keys, from about the first or from any.
    fn every(&mut self, data: &Data, stride: usize) -> Vec<Key> {
        let keys: Vec<_> = (0..PREFIXES.len()).flat_map(|prefix| live(data, prefix)).collect();
        let first = if self.rng.bool() { self.rng.usize(..stride) } else { self.rng.usize(..=keys.len()) };
        keys.into_iter().skip(first).step_by(stride).collect()
    }

    /// One that has records, if any has.
    fn some_prefix(&mut self, data: &Data) -> usize {
        let used: Vec<_> = (0..PREFIXES.len()).filter(|&it| live(data, it).next().is_some()).collect();
        self.rng.choice(used).unwrap_or(self.home)
    }

    fn two_prefixes(&mut self, data: &Data) -> (usize, usize) {
        let from = self.some_prefix(data);
        (from, (from + self.rng.usize(1..PREFIXES.len())) % PREFIXES.len())
    }

    /// The keys of a prefix after its last record. Once those are used up, the ones between its records.
    fn after_the_last(&self, data: &Data, prefix: usize) -> Vec<Key> {
        let last = live(data, prefix).next_back();
        let mut keys: Vec<_> = self.keys.under(prefix).collect();
        match keys.partition_point(|key| Some(*key) <= last) {
            used if used < keys.len() => drop(keys.drain(..used)),
            _ => keys.retain(|key| data.get(key).is_none_or(|slot| slot.record.is_none())),
        }
        keys
    }

    fn set(&mut self, bytes: usize, expiry: Expiry) -> KeyOp<ValueRef<'static>> {
        let text = &TEXT[self.rng.usize(..TEXT.len() - bytes)..][..bytes];
        KeyOp::Set { value: ValueRef::Bytes(text.as_bytes()), expiry, flags: 0 }
    }
}

impl fmt::Display for Harsh {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Keys { key_bytes, per_group, .. } = self.keys;
        let Self { changes, value_bytes, .. } = self;
        write!(
            out,
            "{changes:?} of {key_bytes}-byte keys in groups of {per_group}, {value_bytes}-byte values"
        )
    }
}

/// A request that takes changes until it has its bytes. It always takes the first.
struct Batch {
    request: Request<'static>,
    room: usize,
    is_full: bool,
}

impl Batch {
    fn new(room: usize) -> Self {
        Self { request: Request::default(), room, is_full: false }
    }

    fn takes(&mut self, bytes: usize) -> bool {
        self.is_full |= bytes + OVERHEAD > self.room && !self.request.ops.is_empty();
        self.room = self.room.saturating_sub(bytes + OVERHEAD);
        !self.is_full
    }

    fn add(&mut self, key: Key, op: KeyOp<ValueRef<'static>>) {
        let value_bytes = if let KeyOp::Set { value, .. } = op { value.len() } else { 0 };
        if self.takes(key.len() + value_bytes) {
            self.request.ops.push(Op::Key(self.request.keys.len(), op));
            self.request.keys.push(KeyUse { key, mode: Mode::Write });
        }
    }

    fn delete_range(&mut self, (start, end): (Key, Key)) {
        if self.request.ranges.len() < MAX_RANGES && self.takes(start.len() + end.len()) {
            self.request.ops.push(Op::Range(self.request.ranges.len(), RangeOp::Del));
            self.request.ranges.push(RangeUse { start, end, mode: Mode::Write });
        }
    }
}

/// The keys of a prefix that have records, swept or not.
fn live(data: &Data, prefix: usize) -> impl DoubleEndedIterator<Item = Key> {
    let slots = data.range::<Key, _>(PREFIXES[prefix].as_bytes()..end_of(prefix));
    slots.filter(|(_, slot)| slot.record.is_some()).map(|(key, _)| *key)
}

fn end_of(prefix: usize) -> Key {
    PREFIXES.get(prefix + 1).map_or(&[0xFF], |next| next.as_bytes())
}

/// The range that holds `key` alone.
fn range_of(data: &Data, key: Key) -> (Key, Key) {
    (key, data.range::<Key, _>(key..).nth(1).map_or(&[], |(next, _)| *next))
}
