//! Draws files, options and requests. Keys and values are slices of pools that never change, so the
//! model copies none.

use std::sync::LazyLock;
use std::time::Duration;

use fastrand::Rng;
use xxhash_rust::xxh64::xxh64;

use super::semantics::{Data, Key, is_expired, slots_in};
use crate::format::{Header, Identity};
use crate::model::{
    Assertion, Durability, Expiry, KeyOp, KeyUse, Layout, Mode, Op, Options, RangeOp, RangeUse, Request,
    Revision, Shares, ValueRef, ValueType,
};

pub static TEXT: LazyLock<String> = LazyLock::new(|| {
    let mut rng = Rng::with_seed(0);
    (0..256 << 10).map(|_| rng.alphanumeric()).collect()
});

/// Sorted sets of keys: short ones, mixed ones, and long ones that differ only at the end, which make
/// for deep trees.
static KEYS: LazyLock<[Vec<String>; 3]> = LazyLock::new(|| {
    [[0, 0, 3, 9], [0, 40, 300, 1016], [900, 1016, 1016, 1016]].map(|paddings| {
        let key = |n: usize| format!("{}{:04}{}", "k".repeat(paddings[n % 4]), n / 3, ["", "\0", "é"][n % 3]);
        let mut keys: Vec<_> = (0..1500).map(key).collect();
        keys.sort();
        keys.dedup();
        keys
    })
});

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// A file of a few hundred pages, with a ring of a few dozen at most.
pub fn tiny_file(rng: &mut Rng, roomy: bool) -> Header {
    let page_size = pick(rng, &[4096, 4096, 4096, 4096, 4096, 4096, 8192, 16384]);
    let pages = pick(rng, if roomy { &[256, 400, 600, 1000] } else { &[160, 200, 256, 256, 400, 600] });
    let [metadata, bitmap, snapshots] = [8, 2, 2].map(|share| pick(rng, &[0, 1, share]));
    let shares = Shares { wal: Some(rng.u8(5..=14)), metadata, bitmap, snapshots, reserved: rng.u8(..50) };
    let inline_threshold = pick(rng, &[None, None, Some(64), Some(500)]);
    let layout = Layout { size: pages * u64::from(page_size), page_size, inline_threshold, shares };
    let identity = Identity { uuid: rng.u128(..).to_le_bytes(), salt: rng.u64(..), created_at_ms: 0 };
    Header::plan(&layout, identity).unwrap()
}

pub fn options(rng: &mut Rng, header: &Header, uses_snapshots: bool) -> Options {
    let is_periodic = uses_snapshots && rng.u8(..3) == 0;
    let mut millis = |choices| Duration::from_millis(pick(rng, choices));
    Options {
        checkpoint_interval: millis(&[500, 60_000, 60_000]),
        sweep_interval: millis(&[1, 300, 60_000]),
        retry_window: millis(&[200, 600_000]),
        snapshot_interval: is_periodic.then(|| millis(&[1000, 1000, 2500])),
        snapshots_kept: rng.u32(1..=3),
        checkpoint_ring_percent: pick(rng, &[20, 50, 90]),
        memory_limit: pick(rng, &[64 << 10, 256 << 10, 256 << 10, 4 << 20]),
        max_size: (rng.u8(..40) == 0).then(|| header.offset(header.shape.pages()) * 3 / 2),
        ..Options::default()
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Mood {
    Mixed,
    Filling,
    Emptying,
}

pub struct Workload {
    rng: Rng,
    pub keys: Vec<Key>,
    pub mood: Mood,
    value_sizes: [usize; 4],
    expiring_percent: u8,
    /// Most requests stay near the one before, as a queue's do.
    focus: usize,
}

impl Workload {
    pub fn new(mut rng: Rng) -> Self {
        let stride = pick(&mut rng, &[1, 1, 4, 4, 20, 150]);
        let keys = KEYS[rng.usize(..KEYS.len())].iter().step_by(stride).map(String::as_bytes).collect();
        let value_sizes = [(); 4].map(|()| pick(&mut rng, &[8, 8, 70, 300, 2100, 2100, 9000, 45_000]));
        let expiring_percent = pick(&mut rng, &[0, 5, 30, 80]);
        Self { rng, keys, mood: Mood::Mixed, value_sizes, expiring_percent, focus: 0 }
    }

    /// A few dozen keys at most, and mostly small values.
    pub fn light(rng: Rng) -> Self {
        let mut workload = Self::new(rng);
        let stride = workload.keys.len().div_ceil(pick(&mut workload.rng, &[6, 16, 40]));
        workload.keys = workload.keys.into_iter().step_by(stride).collect();
        workload.value_sizes = [8, 70, 300, pick(&mut workload.rng, &[300, 2100, 5000])];
        workload
    }

    /// Few keys, and none that expires.
    pub fn contended(rng: Rng) -> Self {
        let keys = KEYS[0].iter().step_by(100).map(String::as_bytes).collect();
        Self { rng, keys, mood: Mood::Mixed, value_sizes: [8, 8, 300, 3000], expiring_percent: 0, focus: 0 }
    }

    pub fn request(&mut self, data: &Data, now_ms: u64, reads_only: bool) -> Request<'static> {
        let durability = if self.rng.u8(..4) == 0 { Durability::Buffered } else { Durability::Durable };
        let mut request = Request { durability, ..Request::default() };
        let reads_only = reads_only || self.rng.u8(..4) == 0;
        let (mut room, spread) = (pick(&mut self.rng, &[12_000, 12_000, 60_000]), self.rng.bool());
        let ops = pick(&mut self.rng, &[1, 1, 1, 2, 3, 6, 12, 40]);
        let gets_only = reads_only && self.rng.u8(..3) == 0;
        while request.ops.len() < ops && room > 0 {
            let key = self.key(spread);
            let choice = match self.mood {
                _ if gets_only => 70,
                _ if reads_only => self.rng.u8(70..100),
                Mood::Mixed => self.rng.u8(..if ops > 6 { 94 } else { 100 }),
                Mood::Filling => 0,
                Mood::Emptying => self.rng.u8(52..70),
            };
            let op = match choice {
                0..45 => {
                    let value = self.value();
                    room -= value.len() as isize;
                    let flags = pick(&mut self.rng, &[0, 0, 7, u32::MAX]);
                    Op::Key(0, KeyOp::Set { value, expiry: self.expiry(now_ms), flags })
                }
                45..52 => Op::Key(0, KeyOp::Add(pick(&mut self.rng, &[1, 1, -5, i64::MAX]))),
                52..56 => Op::Key(0, KeyOp::Expire(pick(&mut self.rng, &[0, 1, 50, 900, 900, 1 << 50]))),
                56..68 => Op::Key(0, KeyOp::Del),
                68..70 => Op::Range(0, RangeOp::Del),
                70..86 => Op::Key(0, KeyOp::Get),
                86..94 => {
                    let (reverse, keys_only) = (self.rng.bool(), self.rng.u8(..4) == 0);
                    Op::Range(
                        0,
                        RangeOp::Scan { limit: pick(&mut self.rng, &[0, 1, 1, 7]), reverse, keys_only },
                    )
                }
                94..98 => Op::Key(0, KeyOp::Assert(self.assertion(data, key))),
                _ => Op::Range(0, RangeOp::Assert { count: 0, revision: Revision(0) }),
            };
            room -= key.len() as isize;
            let mode = if op.writes() { Mode::Write } else { Mode::Read };
            request.ops.push(match op {
                Op::Key(_, op) => {
                    request.keys.push(KeyUse { key, mode });
                    Op::Key(request.keys.len() - 1, op)
                }
                Op::Range(_, op) => {
                    let range = RangeUse { mode, ..self.range(op == RangeOp::Del) };
                    request.ranges.push(range);
                    Op::Range(request.ranges.len() - 1, self.made_likely(op, data, range, now_ms))
                }
                Op::Lock(..) | Op::Queue(..) => unreachable!("none was drawn"),
            });
        }
        request
    }

    pub fn range(&mut self, mostly_narrow: bool) -> RangeUse<'static> {
        let mut start = self.key(false);
        let width = if mostly_narrow && self.rng.u8(..4) > 0 { 12 } else { self.keys.len() };
        let mut end = self.keys.get(self.focus + self.rng.usize(..width)).copied().unwrap_or_default();
        match self.rng.u8(..if mostly_narrow { 40 } else { 8 }) {
            0 => start = &[],
            1 => start = &start[..start.len() - 1],
            2 => (start, end) = (&[], &[]),
            3 => (start, end) = (end, start),
            _ => {}
        }
        RangeUse { start, end, mode: Mode::Read }
    }

    fn key(&mut self, anywhere: bool) -> Key {
        let count = self.keys.len();
        let leap = if anywhere { self.rng.usize(..count) } else { count - 2 + self.rng.usize(..6) };
        self.focus = (self.focus + leap) % count;
        self.keys[self.focus]
    }

    fn value(&mut self) -> ValueRef<'static> {
        let most = pick(&mut self.rng, &self.value_sizes);
        let len = if self.rng.bool() { self.rng.usize(..=most) } else { most - self.rng.usize(..=most / 8) };
        let text = &TEXT[self.rng.usize(..TEXT.len() - len)..][..len];
        match self.rng.u8(..5) {
            0 => ValueRef::Int(self.rng.i64(-3..3)),
            1 | 2 => ValueRef::String(text),
            _ => ValueRef::Bytes(text.as_bytes()),
        }
    }

    fn expiry(&mut self, now_ms: u64) -> Expiry {
        if self.rng.u8(..100) >= self.expiring_percent {
            return pick(&mut self.rng, &[Expiry::Never, Expiry::Never, Expiry::Keep]);
        }
        match self.rng.u8(..100) {
            0 => Expiry::AfterMs(u64::MAX),
            1..15 => Expiry::AtUnixMs(now_ms - 20 + self.rng.u64(..100)),
            _ => Expiry::AfterMs(pick(&mut self.rng, &[1, 2, 10, 100, 2000, 100_000])),
        }
    }

    fn assertion(&mut self, data: &Data, key: Key) -> Assertion {
        use ValueType::{Bytes, Int, Missing, String, Tombstone};
        let record = data.get(key).and_then(|slot| slot.record);
        let hash = xxh64(record.and_then(|record| record.value.as_bytes()).unwrap_or_default(), 0);
        match self.rng.u8(..8) {
            0 => Assertion::Exists,
            1 => Assertion::NotExists,
            2 => Assertion::Type(pick(&mut self.rng, &[Missing, Tombstone, Bytes, String, Int])),
            3 => Assertion::IntBetween(-1, 1),
            4 => Assertion::BytesHash(hash),
            5 => Assertion::StringHash(hash),
            _ => Assertion::Revision(Revision(record.map_or(0, |it| it.revision.0) + self.rng.u64(..4) / 3)),
        }
    }

    /// Gives a range assertion the figures that hold, or ones that just miss.
    fn made_likely(&mut self, op: RangeOp, data: &Data, range: RangeUse<'static>, now_ms: u64) -> RangeOp {
        let RangeOp::Assert { .. } = op else { return op };
        let slots = slots_in(data, range);
        let live = slots.iter().filter_map(|(_, slot)| slot.record).filter(|it| !is_expired(it, now_ms));
        let (count, newest) = live.fold((0, 0), |(count, newest), it| (count + 1, it.revision.0.max(newest)));
        let [too_many, too_old] = [(); 2].map(|()| self.rng.u64(..6) / 5);
        RangeOp::Assert { count: count + too_many, revision: Revision(newest.saturating_sub(too_old)) }
    }
}
