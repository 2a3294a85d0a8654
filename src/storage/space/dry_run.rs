//! Near the limit a bound is too coarse to refuse a commit by. So its merge is given a dry run in the local style,
//! which writes nothing. In that style a leaf's fate depends on its own changes alone, so the real merge splits the
//! same leaves, however it is cut into steps and whatever deletes join it.
//!
//! A pinned node costs a copy, unless nothing of it is left. There is no credit for two copies that share a page, since
//! the end of a step may come between them. A replay copies no more, as it passes over what its changes would not alter.

use std::sync::Arc;

use super::budget::{Budget, Need};
use super::footprint::Footprint;
use crate::format::{Generation, Header, PageId, PageRange, Superblock};
use crate::model::{Result, Revision};
use crate::storage::pages::{CacheKey, ExtentList, Fetch, Pager};
use crate::storage::pending::{Layer, Sorted};
use crate::storage::record::{ChangeList, Entry, Extent, Span};
use crate::storage::tree::{Merge, Pages, Progress, Style, Tree};
use crate::storage::version::Version;

/// What a move may add for each key that it deletes, such as a longer name, a deadline or an index entry.
const MOVE_SLACK_BYTES: usize = 256;
/// What the last of the reserve can spare until the end of a step.
const MOST_REPAID_PAGES: u64 = 6;

/// Whether `entries` can be merged into `version`, with nothing else pending. `may_borrow` lends them
/// half of the reserve, whatever they do.
pub fn fits(
    pager: &Pager,
    version: &Version,
    budget: &Budget,
    entries: &[Entry<'_>],
    footprint: &Footprint,
    may_borrow: bool,
) -> Result<bool> {
    let mut changes = ChangeList::default();
    for entry in entries {
        changes.push(&Entry { revision: Revision(version.superblock.tail.revision.0 + 1), ..*entry });
    }
    let (need, emptied) =
        need(pager, version, budget, &Sorted::new(Arc::new(Layer::of(&changes))), footprint)?;
    let data = need.pages - need.for_metadata;
    // A full store must still be drained, so whatever lets go of data may borrow from the reserve. Not so
    // where that data is pinned, since nothing would come back.
    let allowed = if data > 0 && budget.pinned().is_some() {
        budget.spare()
    } else if !footprint.adds_data() {
        // Its retry token is all that it needs room for, and the leaves that it empties pay that back.
        let repaid = if budget.pinned().is_none() { emptied.min(MOST_REPAID_PAGES) } else { 0 };
        budget.spare_at_most().max(repaid)
    } else if may_borrow || lets_go(pager, version, entries)? {
        rare!(ReserveBorrowed if (budget.spare() + 1..=budget.spare_with_loan()).contains(&data));
        budget.spare_with_loan()
    } else {
        budget.spare()
    };
    Ok(need.pages <= allowed)
}

/// The most that the local style takes for `changes`, and the least number of leaves that it empties.
pub fn need(
    pager: &Pager,
    version: &Version,
    budget: &Budget,
    changes: &Sorted,
    footprint: &Footprint,
) -> Result<(Need, u64)> {
    let (superblock, sharing, mut progress) =
        (&version.superblock, version.sharing_with_live(pager), Progress::default());
    let mut pages = |old, keys, footprint| -> Result<u64> {
        let (mut tally, mut new) = (Tally { superblock, extent_pages: 0 }, old);
        (progress.splits, progress.pinned_copies) = (0, 0);
        Merge::new(&mut tally, &sharing, budget.pinned(), changes, &mut progress)
            .in_style(Style::Local)
            .run(&mut new, keys)?;
        let (leaves, copies) = (progress.splits, progress.pinned_copies);
        let gained =
            leaves + budget.bound(&old, Style::Local).branches(leaves, footprint) + tally.extent_pages;
        Ok(copies + if planted!(PeakNotCounted) { new.pages().saturating_sub(old.pages()) } else { gained })
    };
    let data = pages(superblock.data, Span::USER, &footprint.data)?;
    let for_metadata = budget.spilled(pages(superblock.metadata, Span::SYSTEM, &footprint.metadata)?);
    Ok((Need { pages: data + for_metadata, for_metadata }, progress.emptied))
}

/// Whether `entries` only give deadlines to keys, or move about as many bytes as they delete.
fn lets_go(pager: &Pager, version: &Version, entries: &[Entry<'_>]) -> Result<bool> {
    let (mut added, mut removed, mut deletes, mut only_expires) = (0, 0, 0, true);
    for entry in entries.iter().filter(|entry| !Span::is_system(entry.key)) {
        let old = Tree { pager, root: &version.superblock.data }.get(entry.key, Fetch::Keep)?;
        if let Some(old) = old.as_ref().map(|old| old.cell().entry()) {
            removed += old.key.len() + ExtentList::len_of(pager, &old)?;
            deletes += usize::from(entry.kind.is_deletion());
        }
        if !entry.kind.is_deletion() {
            added += entry.key.len() + entry.body.len();
            only_expires &= entry.deadline != 0 && old.is_some();
        }
    }
    Ok((only_expires || deletes > 0) && added <= removed + MOVE_SLACK_BYTES * deletes)
}

/// Counts pages in place of writing them.
struct Tally<'a> {
    superblock: &'a Superblock,
    extent_pages: u64,
}

impl Pages for Tally<'_> {
    fn header(&self) -> &Header {
        &self.superblock.header
    }

    fn generation(&self) -> Generation {
        self.superblock.generation.next()
    }

    fn write_node(&mut self, _: bool, _: impl FnOnce(&mut [u8])) -> Result<(PageId, u64)> {
        Ok((PageId(0), 0))
    }

    /// Assumes the worst: that no two free pages are neighbours.
    fn write_extent(&mut self, _: &[u8]) -> Result<Extent> {
        self.extent_pages += 1;
        Ok(Extent { first: PageId(0), pages: 1, checksum: 0 })
    }

    fn free(&mut self, _: PageRange, _: CacheKey) {}

    fn is_spent(&self) -> bool {
        false
    }
}
