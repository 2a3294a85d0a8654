//! Removes expired keys, in small transactions like any other. It finds them through the earliest
//! deadline that every reference carries, and looks at each again under its lock, so a key that was given
//! more time is safe.

use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::locks::Claim;
use crate::model::{Durability, ErrorKind, Mode, Result, successor};
use crate::storage::{Entry, Kind, Lookup, Span, Waiting};

const MAX_BATCH_KEYS: usize = 512;
/// The tree offers a swept key again until a checkpoint has removed it. This many are worth one.
const SWEPT_KEYS_WORTH_A_CHECKPOINT: usize = 50_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sweep {
    More,
    /// A batch must wait for a checkpoint.
    Blocked,
    /// The pass is over, and the next step begins another.
    Done,
}

#[derive(Default)]
pub struct Sweeper {
    /// Where in the trees the pass has got to, once it is through with the pending changes.
    cursor: Option<Vec<u8>>,
    /// Keys that were found and not yet dealt with, in key order.
    batch: Vec<Vec<u8>>,
    is_last_batch: bool,
    /// A batch was refused as `Full`. Removing a pinned key takes space, so the pass goes on with the others.
    skips_pinned: bool,
    offered: usize,
}

impl Sweeper {
    /// Deals with one batch of keys.
    pub fn step(&mut self, engine: &Engine) -> Result<Sweep> {
        let outcome = self.find(engine).and_then(|()| self.remove(engine));
        if outcome == Ok(false) {
            return Ok(Sweep::Blocked);
        }
        self.batch.clear();
        let is_full = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Full);
        if is_full && !std::mem::replace(&mut self.skips_pinned, true) {
            (self.cursor, self.is_last_batch) = (Some(Vec::new()), false);
        }
        if (outcome.is_ok() || is_full) && !self.is_last_batch {
            return Ok(Sweep::More);
        }
        (self.cursor, self.is_last_batch, self.skips_pinned) = (None, false, false);
        engine.counters.sweeps.fetch_add(1, Relaxed);
        if self.offered >= SWEPT_KEYS_WORTH_A_CHECKPOINT {
            self.offered = 0;
            engine.storage.request_checkpoint();
        }
        outcome.map(|_| Sweep::Done)
    }

    fn find(&mut self, engine: &Engine) -> Result<()> {
        if !self.batch.is_empty() {
            return Ok(());
        }
        let storage = &engine.storage;
        // With the longest keys, a batch takes a quarter of the ring.
        let most = MAX_BATCH_KEYS.min(storage.version().superblock.ring_pages() as usize);
        let Some(cursor) = &mut self.cursor else {
            let more;
            (self.batch, more) = storage.take_due_pending(most);
            self.batch.sort();
            self.batch.dedup();
            self.cursor = (!more).then(Vec::new);
            return Ok(());
        };
        (self.batch, self.is_last_batch) = storage.due_keys(cursor, most, self.skips_pinned)?;
        self.offered += self.batch.len();
        *cursor = self.batch.last().map_or_else(Vec::new, |last| successor(last));
        Ok(())
    }

    /// Returns false if it has to wait.
    fn remove(&self, engine: &Engine) -> Result<bool> {
        let mut claim = Claim::default();
        self.batch.iter().for_each(|key| claim.add_key(key, Mode::Write));
        let _locks = engine.locks.lock(claim);
        let mut reader = engine.storage.reader(None);
        let mut expired = Vec::new();
        for key in &self.batch {
            if matches!(reader.get(key)?, Lookup::Expired) {
                expired.push(Entry::new(key, Kind::Expired, &[]));
            }
        }
        if expired.is_empty() {
            return Ok(true);
        }
        let committed =
            engine.storage.commit(&expired, reader.floor, Durability::Buffered, &mut Waiting::of_upkeep())?;
        let swept = expired.iter().filter(|entry| committed.is_some() && !Span::is_system(entry.key)).count();
        rare!(KeySwept if swept > 0);
        engine.counters.swept_keys.fetch_add(swept as u64, Relaxed);
        Ok(committed.is_some())
    }
}
