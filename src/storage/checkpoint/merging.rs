//! Merging the frozen changes into the trees, a step at a time. A step that is discarded, or that does not fit,
//! leaves no trace, so another style can be tried in its place.

use super::plan::Plan;
use super::publisher::{Publisher, StepSize};
use super::unmerged;
use crate::format::{LogMark, RegionKind, Root};
use crate::model::{Result, Revision};
use crate::storage::base::Base;
use crate::storage::commit::{Committer, Confirmed};
use crate::storage::pending::Sorted;
use crate::storage::record::{Cell, Changes, Ranges, Span, SpanMap};
use crate::storage::space::dry_run;
use crate::storage::tree::{Merge, Progress, Style, Target};
use crate::storage::version::{NextVersion, Version};

pub struct Merging {
    changes: Sorted,
    plan: Plan,
    /// Where the log's tail goes once all are merged.
    mark: LogMark,
    /// On a member of a cluster, the entry that ends there.
    confirmed: Option<Confirmed>,
    /// Each step is tried in the loose style first, since that frees more of what deletes have emptied.
    tries_loose: bool,
    cursor: Cursor,
}

#[derive(Clone, Default)]
struct Cursor {
    changes: Progress,
    /// If the changes go to the backlog, their deleted ranges go to the data tree apart.
    ranges: Progress,
    data_pages: u64,
}

impl Merging {
    pub fn new(
        base: &Base,
        version: &Version,
        changes: Sorted,
        mut plan: Plan,
        (mark, confirmed): (LogMark, Option<Confirmed>),
    ) -> Result<Self> {
        let Plan { budget, footprint, defers, .. } = plan;
        if plan.needs_dry_run {
            let (need, _) = dry_run::need(&base.pager, version, &budget, &changes, &footprint)?;
            let fits = !footprint.adds_data() || need.pages <= budget.spare_at_most();
            plan.style = if fits { Style::Local } else { Style::Packed };
        }
        let tries_loose = plan.style == Style::Local
            && (budget.covers(&footprint) || !footprint.adds_data())
            && footprint.mostly_deletes()
            && !defers
            && !budget.is_pinned();
        Ok(Self { changes, plan, mark, confirmed, tries_loose, cursor: Cursor::default() })
    }

    /// What it has written to the data tree.
    pub fn data_pages(&self) -> u64 {
        self.cursor.data_pages
    }

    /// Returns whether all are merged, or `None` if there is no room for the step. `full_pace` is how far the
    /// checkpoint will have got when they are.
    pub fn step(&mut self, publisher: &mut Publisher, full_pace: u64) -> Result<Option<bool>> {
        let (base, committer) = (publisher.base().clone(), publisher.committer().clone());
        let changes = Paced { committer: &committer, sorted: &self.changes, full_pace };
        let usual = StepSize::Overshooting(self.plan.overshoot);
        let trial = self.tries_loose.then_some((Style::Loose, usual));
        for (style, size) in
            trial.into_iter().chain([(self.plan.style, usual), (Style::Local, StepSize::Least)])
        {
            let mut cursor = self.cursor.clone();
            let done = publisher.step(&self.plan.budget, size, |next, old| {
                let done = self.merge_some(&base, &changes, &mut cursor, style, next, old)?;
                let is_trial = self.tries_loose && style == Style::Loose;
                Ok((!is_trial || is_no_larger(&next.superblock.data, &old.superblock.data)).then_some(done))
            })?;
            if done.is_some() {
                self.cursor = cursor;
                return Ok(done);
            }
            rare!(StepRedone);
        }
        Ok(None)
    }

    /// Returns whether all are merged.
    fn merge_some(
        &self,
        base: &Base,
        changes: &Paced<'_>,
        cursor: &mut Cursor,
        style: Style,
        next: &mut NextVersion<'_>,
        old: &Version,
    ) -> Result<bool> {
        next.superblock.log_head = next.superblock.log_head.max(self.mark.position);
        next.superblock.merges_locally = self.plan.style == Style::Local;
        let (sharing, pinned) = (old.sharing_with_live(&base.pager), self.plan.budget.pinned());
        let [mut data, mut backlog, mut metadata] =
            [old.superblock.data, old.superblock.backlog, old.superblock.metadata];

        let mut done = match self.plan.defers {
            false => Merge::new(next, &sharing, pinned, changes, &mut cursor.changes)
                .in_style(style)
                .run(&mut data, Span::USER)?,
            true => Merge::new(next, &sharing, pinned, &Ranges(changes.deleted()), &mut cursor.ranges)
                .in_style(Style::Local)
                .run(&mut data, Span::USER)?,
        };
        cursor.data_pages += next.pages_written();
        if done && self.plan.defers {
            rare!(ChangesDeferred);
            done = next.in_backlog(|next| {
                Merge::new(next, &sharing.with_none(), None, changes, &mut cursor.changes)
                    .aimed_at(Target::Backlog)
                    .in_style(style.unpacked())
                    .run(&mut backlog, Span::USER)
            })?;
        }
        next.region = RegionKind::Metadata;
        done = done
            && Merge::new(next, &sharing, pinned, changes, &mut cursor.changes)
                .in_style(Style::Local)
                .run(&mut metadata, Span::SYSTEM)?;
        (next.superblock.data, next.superblock.backlog, next.superblock.metadata) = (data, backlog, metadata);
        if done {
            next.superblock.tail = self.mark;
            if let (Some(member), Some(confirmed)) = (&mut next.superblock.member, &self.confirmed) {
                (member.applied, next.superblock.time_ms) = (confirmed.applied.clone(), confirmed.time_ms);
            }
            unmerged::add_ranges(&mut cursor.changes.unmerged, &cursor.ranges.unmerged, &self.changes);
            unmerged::keep(base, next, &cursor.changes.unmerged)?;
        }
        Ok(done)
    }
}

/// In every figure that the space budget goes by.
fn is_no_larger(new: &Root, old: &Root) -> bool {
    new.leaves <= old.leaves
        && new.leaves + new.branches <= old.leaves + old.branches
        && new.level <= old.level
}

/// Reports how far the merge has read, which is what lets waiting writers on.
struct Paced<'a> {
    committer: &'a Committer,
    sorted: &'a Sorted,
    full_pace: u64,
}

impl Changes for Paced<'_> {
    #[inline]
    fn cell(&self, index: usize) -> Option<Cell<'_>> {
        if index % 1024 == 1023 && index < self.sorted.len() {
            self.committer.report_pace(index as u64 * self.full_pace / self.sorted.len() as u64);
        }
        self.sorted.cell(index)
    }

    #[inline]
    fn deleted(&self) -> &SpanMap<Revision> {
        self.sorted.deleted()
    }
}
