//! Whether a commit may go ahead now: there must be room for it in the open group, in memory, in the ring and,
//! once it is merged, in the file. While a checkpoint runs, writers are let on in step with it, so that they
//! slow down rather than stop. This only decides, from figures that it is given.

use super::open_group::OpenGroup;
use crate::format::{Header, Superblock};
use crate::model::units::Size;
use crate::model::{Error, Options, Result};
use crate::storage::record::{ChangeList, Entry};
use crate::storage::space::{Budget, Footprint};

/// At least what a layer adds to a cell.
const MEMORY_PER_CHANGE: usize = 48;
/// However far pacing lags behind, a layer outgrows its allowance by only one part in this many.
const MOST_LAG_PARTS: usize = 16;

pub struct Cost {
    pub log_bytes: usize,
    memory: usize,
    pub footprint: Footprint,
}

impl Cost {
    #[inline]
    pub fn of(entries: &[Entry<'_>], header: &Header) -> Self {
        let (mut log_bytes, mut footprint) = (0, Footprint::default());
        for entry in entries {
            log_bytes += ChangeList::PER_CHANGE + entry.size();
            footprint.add_entry(entry, header);
        }
        Self { log_bytes, memory: log_bytes + MEMORY_PER_CHANGE * entries.len(), footprint }
    }

    /// Refuses what no wait would let in.
    #[inline]
    pub fn check(&self, superblock: &Superblock) -> Result<()> {
        let half_ring = superblock.header.offset(superblock.ring_pages() / 2);
        if self.log_bytes as u64 > half_ring {
            return Err(Error::too_large(format!(
                "the transaction changes {}, and the limit is half the log, {}; split it, or grow the store",
                Size(self.log_bytes as u64),
                Size(half_ring)
            )));
        }
        Ok(())
    }
}

/// The changes that no checkpoint has merged yet.
pub struct Load {
    /// Of the active layer.
    pub footprint: Footprint,
    pub memory: usize,
    /// Follows `memory`, which rises by whole blocks, at the rate of the commits. Writers who were paced by the blocks
    /// would stop for as long as a checkpoint takes to earn one.
    paced_memory: usize,
    pub frozen: Option<Frozen>,
}

/// The changes that a checkpoint is merging.
pub struct Frozen {
    pub memory: usize,
    /// Where the log stood when they were frozen.
    pub position: u64,
    /// How far the checkpoint has got, in thousandths.
    pub pace: u64,
    /// Free space, rather than memory or the ring, is what writers will run out of during this checkpoint.
    pub is_short_of_space: bool,
    /// The most pages that the next layer may need, so that it leaves writers some during its own checkpoint.
    pub half_of_space: u64,
    /// Until the checkpoint's first step: their footprint, and the budget from before. A replay would merge them
    /// together with the later changes.
    pub unrecorded: Option<(Footprint, Budget)>,
}

/// What a commit has no room in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shortage {
    Group,
    RingOrMemory,
    /// By the bound, which is coarse.
    Space,
}

pub struct Verdict {
    pub shortage: Option<Shortage>,
    /// It is time for a checkpoint.
    pub is_filling: bool,
}

impl Load {
    /// `memory` is what the empty active layer takes.
    pub fn new(memory: usize, frozen: Option<Frozen>) -> Self {
        Self { footprint: Footprint::default(), memory, paced_memory: memory, frozen }
    }

    /// Counts a commit, with which the active layer takes `memory`.
    #[inline]
    pub fn add(&mut self, cost: &Cost, memory: usize) {
        self.footprint = self.footprint.plus(&cost.footprint);
        (self.memory, self.paced_memory) = (memory, memory.min(self.paced_memory + cost.memory));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.footprint.is_empty() && self.frozen.is_none()
    }

    #[inline]
    pub fn admit(
        &self,
        cost: &Cost,
        group: &OpenGroup,
        budget: &Budget,
        superblock: &Superblock,
        options: &Options,
    ) -> Verdict {
        if group.bytes() + cost.log_bytes > options.max_group_bytes() && group.bytes() > 0 {
            return Verdict { shortage: Some(Shortage::Group), is_filling: false };
        }
        let frozen = self.frozen.as_ref();
        let share = frozen.map_or(1000, |frozen| 250 + frozen.pace * 3 / 4);

        let start = frozen.map_or(superblock.tail.position, |frozen| frozen.position);
        let ring = group.end_with(cost.log_bytes) - start;
        let ring_allowed = ring_limit(superblock).saturating_sub(start) * share / 1000;

        // A layer that outgrew its half during one checkpoint would leave writers nothing during the next.
        let (memory, limit) = (self.memory + cost.memory, options.max_pending_bytes());
        let memory_left = limit.saturating_sub(frozen.map_or(0, |frozen| frozen.memory.max(limit / 2)));
        let paced = if frozen.is_some() { self.paced_memory + cost.memory } else { memory };
        let lacks_memory = paced > memory_left * share as usize / 1000
            || memory > memory_left + memory_left / MOST_LAG_PARTS;

        let footprint = self.footprint.plus(&cost.footprint);
        let (need, spare) = (budget.need(&footprint), budget.spare());
        let unrecorded = frozen.and_then(|frozen| frozen.unrecorded.as_ref());
        let fits = need.pages <= self.space_allowed(budget, share)
            && unrecorded.is_none_or(|(earlier, before)| before.covers(&earlier.plus(&footprint)));
        let takes_no_space = !cost.footprint.adds_data()
            && !budget.is_pinned()
            && !budget.has_backlog()
            && need.for_metadata == 0;
        let shortage = if ring > ring_allowed || lacks_memory && !self.is_empty() {
            Some(Shortage::RingOrMemory)
        } else {
            (!takes_no_space && !fits).then_some(Shortage::Space)
        };
        // What the backlog is owed does not count, since a checkpoint leaves most of that as it is.
        let is_filling = ring * 100 >= superblock.ring_pages() * u64::from(options.checkpoint_ring_percent)
            || memory >= limit / 2
            || need.pages > spare / 2 && 2 * need.pages > spare + budget.owed();
        Verdict { shortage, is_filling }
    }

    /// The pages that the active layer may need, given the `share` in thousandths that the checkpoint has earned.
    #[inline]
    fn space_allowed(&self, budget: &Budget, share: u64) -> u64 {
        let spare = budget.spare();
        let Some(frozen) = &self.frozen else { return spare };
        let owed = budget.owed().min(spare);
        let most = (spare - owed).min(frozen.half_of_space);
        owed + if frozen.is_short_of_space { most * share / 1000 } else { most }
    }
}

/// The first position that the log may not reach before the next checkpoint is done.
#[inline]
pub fn ring_limit(superblock: &Superblock) -> u64 {
    superblock.tail.position + superblock.ring_pages()
}
