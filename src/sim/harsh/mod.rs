//! Harsh runs, which try to make a checkpoint run out of pages. The file is kept within a few pages of full,
//! and is large enough, as its transactions are, for a wrong reckoning to outgrow the reserve.

mod keys;
mod work;

use fastrand::Rng;

pub use self::work::Harsh;
use super::workload::pick;
use super::world::{Process, World, trace};
use crate::format::{Header, Identity};
use crate::model::{ErrorKind, Layout, Options, Shares};
use crate::txn::{Sweep, Sweeper};

/// The last of every so many seeds makes a harsh run.
const ONE_SEED_IN: u64 = 100;
/// Transactions after which a filling gives up, as it must where the file grows by itself.
const MOST_FILLINGS: usize = 200;

pub fn is_selected_by(seed: u64) -> bool {
    seed % ONE_SEED_IN == ONE_SEED_IN - 1
}

/// The seeds of harsh runs, from `first` on.
pub fn seeds(first: u64) -> impl Iterator<Item = u64> {
    (first..).filter(|&seed| is_selected_by(seed))
}

/// Half of its ring, which is what one transaction may change, is mostly more than the reserve.
pub fn file(rng: &mut Rng) -> Header {
    let page_size = pick(rng, &[4096, 4096, 4096, 4096, 4096, 8192]);
    let pages = pick(rng, &[600, 1200, 1600, 1600, 2400]);
    let [metadata, bitmap, snapshots] = [4, 1, 1].map(|share| pick(rng, &[0, share]));
    let wal = Some(pick(rng, &[12, 30, 40, 40]));
    let shares = Shares { wal, metadata, bitmap, snapshots, reserved: pick(rng, &[0, 2, 20]) };
    let inline_threshold = pick(rng, &[None, None, None, None, Some(64), Some(500)]);
    let layout = Layout { size: pages * u64::from(page_size), page_size, inline_threshold, shares };
    let identity = Identity { uuid: rng.u128(..).to_le_bytes(), salt: rng.u64(..), created_at_ms: 0 };
    Header::plan(&layout, identity).unwrap()
}

/// Mostly with memory enough for the largest transactions.
pub fn adapt(rng: &mut Rng, options: Options) -> Options {
    Options { memory_limit: pick(rng, &[256 << 10, 8 << 20, 8 << 20, 64 << 20]), ..options }
}

impl World {
    /// Most steps are as in any run, though their requests are harsh. This takes the others, and returns
    /// whether it did.
    pub fn press(&mut self, process: &mut Process) -> bool {
        if self.harsh.is_none() {
            return false;
        }
        match self.rng.u8(..100) {
            _ if self.model.data.is_empty() => self.fill(process),
            0..20 => self.fill(process),
            20..26 => self.sweep(process),
            26..46 if self.uses_views => self.open_or_close_view(process),
            _ => return false,
        }
        true
    }

    /// Adds records until not one more fits. Then it may take a few pages' worth away.
    fn fill(&mut self, process: &mut Process) {
        trace!(self, "fill");
        let armed = self.disk.platter().armed.take_if(|_| self.rng.u8(..8) > 0);
        let free = process.engine.storage.info().free_bytes as usize;
        let mut bytes = self.change_limit(process).min(free + self.header.page_size);
        for _ in 0..MOST_FILLINGS {
            let Some(harsh) = &mut self.harsh else { break };
            let request = harsh.filling(&self.model.data, self.clock_offset.to_unix(self.now_ms), bytes);
            let records = request.ops.len();
            let accepted = records > 0 && self.send(process, request, false);
            if self.settle(process) || !accepted && records <= 1 {
                break;
            }
            bytes /= if accepted { 1 } else { 4 };
        }
        if let Some(request) = self.harsh.as_mut().and_then(|harsh| harsh.easing(&self.model.data)) {
            self.send(process, request, false);
        }
        if armed.is_some() {
            self.disk.platter().armed = armed;
        }
    }

    /// Lets deadlines pass, and sweeps. Upkeep would not tell if the sweeper were refused.
    fn sweep(&mut self, process: &mut Process) {
        trace!(self, "sweep");
        self.pass_time(work::LIFE_MS);
        let mut sweeper = Sweeper::default();
        let outcome = loop {
            match sweeper.step(&process.engine) {
                Ok(Sweep::More) => {}
                Ok(Sweep::Blocked) => {
                    self.sync(process);
                    if let Err(error) = process.engine.storage.checkpoint() {
                        break Err(error);
                    }
                    process.engine.storage.release_waiters();
                }
                Ok(Sweep::Done) => break Ok(()),
                Err(error) if error.kind() == ErrorKind::Full && self.is_pinned(process) => break Ok(()),
                Err(error) => break Err(error),
            }
        };
        self.excused(outcome);
    }
}
