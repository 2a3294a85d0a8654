//! Settling the backlog, which is a tree of changes above the data tree.
//!
//! Merging scattered changes into a large tree rewrites most of its leaves. So a checkpoint may merge them
//! into the much smaller backlog instead, and then *settle* one stretch of keys: move all that has gathered
//! there into the data tree. The stretches go round the keys. Each is as costly as rewriting the backlog,
//! which is the balance at which the two together cost least: the square root of the store's size.

use std::ops::Range;

use super::plan::{Plan, Reach};
use super::publisher::{Publisher, StepSize};
use crate::model::{Error, Options, Result, Revision, successor};
use crate::storage::pages::Pager;
use crate::storage::record::{Cell, Changes, Ranges, Span, SpanMap};
use crate::storage::tree::{Merge, Progress, Style, Target, Tree, unless_damaged};
use crate::storage::version::{NextVersion, Version};

pub struct Settling {
    plan: Plan,
    batch: Batch,
    progress: Progress,
    /// What there is to do: pages to write for a share, and otherwise changes to move.
    goal: u64,
    done: u64,
    data_pages: u64,
}

/// What a share of the backlog writes at least, so that a small backlog soon goes.
pub fn least_settled_bytes(options: &Options) -> u64 {
    options.memory_limit / 2
}

impl Settling {
    pub fn new(plan: Plan) -> Self {
        Self { plan, batch: Batch::default(), progress: Progress::default(), goal: 0, done: 0, data_pages: 0 }
    }

    /// How far the checkpoint has got, in thousandths, when the frozen changes are merged.
    pub fn pace_at_start(&self) -> u64 {
        match self.plan.reach {
            Reach::Nothing => 1000,
            Reach::Share => 500,
            Reach::All => 200,
        }
    }

    /// What it has written.
    pub fn data_pages(&self) -> u64 {
        self.data_pages
    }

    /// Returns whether there is anything to do. `from` is the key at which settling goes on.
    pub fn begin(&mut self, publisher: &Publisher, from: &mut Vec<u8>) -> bool {
        let (base, backlog) = (publisher.base(), publisher.version().superblock.backlog);
        self.goal = match self.plan.reach {
            Reach::Nothing => return false,
            Reach::Share => {
                backlog.leaves.max(least_settled_bytes(&base.options) / base.pager.page_size() as u64)
            }
            Reach::All => {
                from.clear();
                backlog.keys()
            }
        };
        backlog.top.is_some()
    }

    /// Settles the next stretch of keys. Returns whether that is all for this checkpoint, or `None` if there
    /// is no room for the step.
    pub fn step(&mut self, publisher: &mut Publisher, from: &mut Vec<u8>) -> Result<Option<bool>> {
        let (base, committer) = (publisher.base().clone(), publisher.committer().clone());
        // The backlog then stays readable, and takes changes for as long as there is room.
        let give_up = || {
            rare!(BacklogStuck);
            if !committer.set_backlog_damaged(true) {
                tracing::warn!("a damaged page keeps the backlog from settling; run \"jubectl validate\"");
            }
            Ok(Some(true))
        };
        if self.progress.next == self.batch.len() {
            let most_bytes = base.pager.header().offset(publisher.step_pages() / 4) as usize;
            let batch = unless_damaged(Batch::read(&base.pager, publisher.version(), from, most_bytes))?;
            let Some(batch) = batch else { return give_up() };
            (self.batch, self.progress) = (batch, Progress::default());
        }
        // All of a batch may fall in one leaf, in which a step cannot end.
        let overshoot = 4 * self.batch.cells.len().div_ceil(base.pager.page_size()) as u64;
        if self.plan.reach == Reach::Share && !self.set_aside_for_step(publisher, overshoot) {
            committer.with_backpressure(|waiting| waiting.ask_for(|needs| &mut needs.settling));
            return Ok(Some(true));
        }
        for (style, size) in
            [(self.plan.style, StepSize::Overshooting(overshoot)), (Style::Local, StepSize::Least)]
        {
            let (mut progress, mut is_damaged) = (self.progress.clone(), false);
            let written = publisher.step(&self.plan.budget, size, |next, old| {
                is_damaged = !self.move_some(&base.pager, &mut progress, style, next, old)?;
                Ok((!is_damaged).then(|| next.pages_written()))
            })?;
            let moved = self.progress.next..progress.next;
            // After damage too, so that the next checkpoint gets on with the keys behind it.
            if let Some(last) = moved.clone().next_back().filter(|_| written.is_some() || is_damaged) {
                *from = successor(self.batch.key(last));
            }
            if is_damaged {
                return give_up();
            }
            let Some(written) = written else { continue };
            committer.set_backlog_damaged(false);
            let (is_share, is_left) = (self.plan.reach == Reach::Share, publisher.version().has_backlog());
            rare!(BacklogPartlySettled if is_share && is_left);
            (self.progress, self.data_pages) = (progress, self.data_pages + written);
            self.done += if is_share { written } else { moved.len() as u64 };
            let start = self.pace_at_start();
            committer.report_pace(start + (1000 - start) * self.done.min(self.goal) / self.goal.max(1));
            return Ok(Some(!is_left || is_share && self.done >= self.goal));
        }
        Ok(None)
    }

    /// Moves the next changes of the batch. Returns false if it met damage, and `next` is of no use.
    fn move_some(
        &self,
        pager: &Pager,
        progress: &mut Progress,
        style: Style,
        next: &mut NextVersion<'_>,
        old: &Version,
    ) -> Result<bool> {
        let (mut data, mut backlog) = (old.superblock.data, old.superblock.backlog);
        let (sharing, first) = (old.sharing_with_live(pager), progress.next);
        Merge::new(next, &sharing, self.plan.budget.pinned(), &self.batch, progress)
            .in_style(style)
            .run(&mut data, Span::USER)?;
        let moved = first..progress.next;
        if moved.is_empty() {
            return Ok(false);
        }
        let mut keys = SpanMap::default();
        let end = successor(self.batch.key(moved.end - 1));
        keys.insert(Span { start: self.batch.key(first), end: &end }, Revision(u64::MAX));
        let mut removal = Progress::default();
        next.page_limit = u64::MAX;
        next.in_backlog(|next| {
            Merge::new(next, &sharing.with_none(), None, &Ranges(&keys), &mut removal)
                .aimed_at(Target::SettledBacklog)
                .in_style(Style::Local)
                .run(&mut backlog, Span::USER)
        })?;
        (next.superblock.data, next.superblock.backlog) = (data, backlog);
        let removed = old.superblock.backlog.keys().checked_sub(backlog.keys());
        Ok(progress.unmerged.is_empty() && removal.unmerged.is_empty() && removed == Some(moved.len() as u64))
    }

    /// Sets aside what one step can take, unless the commits that were accepted need it.
    fn set_aside_for_step(&self, publisher: &mut Publisher, overshoot: u64) -> bool {
        let (measured, pages) = (publisher.measure(), publisher.step_pages() + overshoot);
        publisher.committer().with_budget(|budget, accepted| {
            budget.renew(measured);
            let mut left = *budget;
            left.promise_step(pages, self.plan.style);
            let fits = left.covers(accepted);
            *budget = if fits { left } else { *budget };
            fits
        })
    }
}

/// Changes of the backlog that lie in a row.
#[derive(Default)]
struct Batch {
    cells: Vec<u8>,
    places: Vec<Range<u32>>,
    no_ranges: SpanMap<Revision>,
}

impl Batch {
    /// The changes from `from` on or, if there are none, from the first key.
    fn read(pager: &Pager, version: &Version, from: &[u8], most_bytes: usize) -> Result<Self> {
        let mut batch = Self::default();
        for start in [from, &[]] {
            // It reads one change more than it takes. So the neighbours of a damaged leaf stay, and
            // the keys which that leaf stands for do not grow in number.
            Tree { pager, root: &version.superblock.backlog }.scan(
                Span { start, ..Span::USER },
                false,
                &mut |cell| {
                    let start = batch.cells.len();
                    if start < most_bytes {
                        batch.cells.extend_from_slice(cell.bytes());
                        batch.places.push(start as u32..batch.cells.len() as u32);
                    }
                    Ok(start < most_bytes)
                },
            )?;
            if batch.len() > 0 {
                return Ok(batch);
            }
        }
        Err(Error::corrupt("the backlog holds keys that belong elsewhere"))
    }

    fn len(&self) -> usize {
        self.places.len()
    }

    fn key(&self, index: usize) -> &[u8] {
        self.cell(index).expect("the index is in the batch").key()
    }
}

impl Changes for Batch {
    #[inline]
    fn cell(&self, index: usize) -> Option<Cell<'_>> {
        let place = self.places.get(index)?;
        Some(Cell::trusted(&self.cells[place.start as usize..place.end as usize]))
    }

    #[inline]
    fn deleted(&self) -> &SpanMap<Revision> {
        &self.no_ranges
    }
}
