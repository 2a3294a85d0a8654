//! Near the limit a bound is too coarse to refuse a commit by. So its merge is rehearsed, writing
//! nothing, to learn what it would really take.

use std::sync::Arc;

use super::cell::{ChangeList, Entry};
use super::demand::Demand;
use super::extent::Extent;
use super::memory::CacheKey;
use super::pager::Pager;
use super::pending::{Layer, Sorted};
use super::room::{MIN_STEP_PAGES, Room};
use super::span::Span;
use super::tree::{Merge, Pages, Progress};
use super::version::Version;
use crate::format::{Generation, Header, PageId, PageRange, Superblock};
use crate::model::{Result, Revision};

/// Whether `entries` can be merged into `version`, with nothing else pending.
pub fn fits(
    pager: &Pager,
    version: &Version,
    room: &Room,
    entries: &[Entry<'_>],
    demand: &Demand,
) -> Result<bool> {
    let mut changes = ChangeList::default();
    for entry in entries {
        changes.push(&Entry { revision: Revision(version.superblock.tail.revision.0 + 1), ..*entry });
    }
    let changes = Sorted::new(Arc::new(Layer::of(&changes)));
    let (sharing, mut progress) = (version.sharing_with_live(pager), Progress::default());
    let mut tally = |mut root, keys| {
        let mut tally = Tally {
            superblock: &version.superblock,
            pinned: room.pinned,
            nodes: 0,
            written: 0,
            extent_pages: 0,
        };
        Merge::new(&mut tally, &sharing, room.pinned, &changes, &mut progress).run(&mut root, keys)?;
        Ok::<_, crate::model::Error>(tally)
    };
    let data = tally(version.superblock.data, Span::USER)?;
    let metadata = tally(version.superblock.metadata, Span::SYSTEM)?;
    // Each step of the real merge may end in a part-filled page, though deletes never need more than they had.
    let adds = entries.iter().any(|entry| !Span::is_system(entry.key) && !entry.kind.is_deletion());
    let step_ends = if adds { data.written / MIN_STEP_PAGES } else { 0 };
    let need = data.growth() + step_ends + room.spilled(metadata.growth());

    // A full store still deletes and expires, though a deadline makes a cell longer and a retry token
    // comes with each. What a snapshot pins gets no such favour, or it would use up the reserve.
    let mut own = entries.iter().filter(|entry| !Span::is_system(entry.key));
    let lets_go =
        own.all(|entry| entry.kind.is_deletion() || entry.deadline != 0 && is_present(pager, version, entry));
    // Nor can half the reserve hold a packed run beside large values.
    let is_bulky = data.extent_pages > 0 && room.gains_by_packing(demand);
    let favoured = lets_go && (data.growth() == 0 || room.pinned.is_none()) && !is_bulky;
    Ok(need <= if favoured { room.spare_at_a_pinch() } else { room.spare() })
}

fn is_present(pager: &Pager, version: &Version, entry: &Entry<'_>) -> bool {
    let tree = super::tree::Tree { pager, root: &version.superblock.data };
    matches!(tree.get(entry.key, super::pager::Fetch::Keep), Ok(Some(_)))
}

/// Counts pages in place of writing them.
struct Tally<'a> {
    superblock: &'a Superblock,
    pinned: Option<Generation>,
    /// Written less freed. Frees count only a little ahead of writes, since a page is not free for use
    /// before the step that freed it has ended.
    nodes: i64,
    written: u64,
    extent_pages: u64,
}

impl Tally<'_> {
    fn growth(&self) -> u64 {
        self.nodes.max(0) as u64 + self.extent_pages
    }
}

/// It counts on no repacking, since the real merge may be cut into steps that are too short for it.
impl Pages for Tally<'_> {
    fn header(&self) -> &Header {
        &self.superblock.header
    }

    fn generation(&self) -> Generation {
        self.superblock.generation.next()
    }

    fn write_node(&mut self, _: bool, _: impl FnOnce(&mut [u8])) -> Result<(PageId, u64)> {
        self.nodes += 1;
        self.written += 1;
        Ok((PageId(0), 0))
    }

    /// Assumes the worst: that no two free pages are neighbours.
    fn write_extent(&mut self, _: &[u8]) -> Result<Extent> {
        self.extent_pages += 1;
        Ok(Extent { first: PageId(0), pages: 1, checksum: 0 })
    }

    fn free(&mut self, _: PageRange, born: Generation, key: CacheKey) {
        // The builder holds back up to three pages at each level.
        let ahead = 3 * (i64::from(self.superblock.data.level) + 1);
        if matches!(key, CacheKey::Node(..)) && Some(born) > self.pinned {
            self.nodes = (self.nodes - 1).max(-ahead);
        }
    }

    fn is_spent(&self) -> bool {
        false
    }
}
