//! Keys in groups. Those of a group differ only in their last byte, and groups differ in their first few. So
//! a separator is short where leaves end with their groups, and as long as a key where they do not.

use std::sync::OnceLock;

use fastrand::Rng;

use crate::model::limits::MAX_KEY_BYTES;
use crate::sim::semantics::Key;

/// In key order.
pub const PREFIXES: [&str; 3] = ["done/", "queue/", "waiting/"];
const KEYS_PER_PREFIX: usize = 4000;
/// The bytes of a key, and the keys of a group.
const SHAPES: [(usize, usize); 7] =
    [(16, 1), (16, 4), (200, 8), (480, 6), (700, 4), (1000, 2), (MAX_KEY_BYTES, 3)];

#[derive(Clone, Copy)]
pub struct Keys {
    /// In key order.
    all: &'static [String],
    pub key_bytes: usize,
    pub per_group: usize,
}

impl Keys {
    pub fn draw(rng: &mut Rng) -> Self {
        static POOLS: [OnceLock<Vec<String>>; SHAPES.len()] = [const { OnceLock::new() }; SHAPES.len()];
        let shape = rng.usize(..SHAPES.len());
        let (key_bytes, per_group) = SHAPES[shape];
        let key = |n: usize| {
            let (prefix, n) = (PREFIXES[n / KEYS_PER_PREFIX], n % KEYS_PER_PREFIX);
            let group = format!("{prefix}{:04}", n / per_group);
            format!("{group}{}{}", "/".repeat(key_bytes - group.len() - 1), n % per_group)
        };
        let all = POOLS[shape].get_or_init(|| (0..PREFIXES.len() * KEYS_PER_PREFIX).map(key).collect());
        Self { all, key_bytes, per_group }
    }

    pub fn all(self) -> impl Iterator<Item = Key> {
        self.all.iter().map(String::as_bytes)
    }

    pub fn under(self, prefix: usize) -> impl DoubleEndedIterator<Item = Key> {
        self.all[prefix * KEYS_PER_PREFIX..][..KEYS_PER_PREFIX].iter().map(String::as_bytes)
    }
}
