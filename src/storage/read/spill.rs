//! What views need of a layer that a checkpoint has merged, written to free pages so that its memory can go. It is
//! a row of blocks, in the order of keys and then of revisions. No superblock leads to them, so a crash frees them.

use crate::model::{Result, Revision};
use crate::storage::pages::{ExtentList, Fetch, Pager};
use crate::storage::pending::{Deleted, Found, Layer};
use crate::storage::record::{Cell, ChangeList, Entry, MAX_LIST_BYTES, Span, most_extent_pages};
use crate::storage::tree::Pages;

pub struct Spill {
    blocks: Vec<Block>,
    /// These stay in memory.
    pub deleted: Deleted,
}

struct Block {
    /// The key and the revision of its first cell.
    key: Box<[u8]>,
    revision: Revision,
    extents: Box<[u8]>,
}

/// The most that a spill takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct SpillSize {
    pub pages: u64,
    pub memory: usize,
}

impl SpillSize {
    /// Apart from its deleted ranges. `cell_bytes` counts a large value as its list of extents, and `extent_pages` are
    /// what those lists lead to.
    pub fn of(cell_bytes: u64, extent_pages: u64, longest_key: usize, page_size: usize) -> Self {
        // A cell fits in a page, so a block is closed with less than a page to spare.
        let blocks = cell_bytes.div_ceil((block_bytes(page_size) - page_size) as u64);
        Self {
            pages: blocks * most_extent_pages(block_bytes(page_size), page_size) + extent_pages,
            memory: blocks as usize * (size_of::<Block>() + longest_key + MAX_LIST_BYTES),
        }
    }
}

fn block_bytes(page_size: usize) -> usize {
    (2 * page_size).max(16 << 10)
}

impl Spill {
    /// Writes the changes to users' keys that one of `views` sees. Those are revisions, in ascending order.
    pub fn write(pages: &mut impl Pages, layer: &Layer, views: &[Revision]) -> Result<Self> {
        let (page_size, inline_threshold) = (pages.header().page_size, pages.header().inline_threshold);
        let deleted = views.last().map(|&newest| layer.deleted().seen_by(newest)).unwrap_or_default();
        let mut spill = Self { blocks: Vec::new(), deleted };
        let mut block = ChangeList::default();
        for cell in layer.seen_by(views).filter(|cell| !Span::is_system(cell.key())) {
            let entry = cell.entry();
            let is_large = entry.body.len() > inline_threshold;
            let list = is_large.then(|| pages.write_large(entry.body)).transpose()?;
            let entry = list.as_ref().map_or(entry, |(list, _)| Entry {
                kind: entry.kind.large(),
                body: list,
                ..entry
            });
            if block.bytes().len() + ChangeList::PER_CHANGE + entry.size() > block_bytes(page_size) {
                spill.add_block(pages, &mut block)?;
            }
            block.push(&entry);
        }
        spill.add_block(pages, &mut block)?;
        spill.blocks.shrink_to_fit();
        Ok(spill)
    }

    /// The memory that it still takes.
    pub fn bytes(&self) -> usize {
        let blocks =
            self.blocks.iter().map(|block| size_of::<Block>() + block.key.len() + block.extents.len());
        blocks.sum::<usize>() + self.deleted.bytes()
    }

    pub fn get(&self, pager: &Pager, key: &[u8], as_of: Revision) -> Result<Option<Found>> {
        let before = self.blocks.partition_point(|block| (&*block.key, block.revision) <= (key, as_of));
        let block = self.blocks[..before].last().map(|block| block.read(pager, Fetch::Keep)).transpose()?;
        let cells = block.iter().flat_map(ChangeList::iter).take_while(|cell| cell.key() <= key);
        let cell = cells.filter(|cell| cell.key() == key && cell.entry().revision <= as_of).last();
        Ok(Found::of(cell, self.deleted.at(key, as_of), Cell::into))
    }

    /// Visits the cells in `span`, of which a key may have several, until `visit` returns false.
    pub fn scan(
        &self,
        pager: &Pager,
        span: Span<'_>,
        reverse: bool,
        mut visit: impl FnMut(Cell<'_>) -> bool,
    ) -> Result<()> {
        let below = |bound: &[u8]| self.blocks.partition_point(|block| *block.key < *bound);
        let mut blocks = self.blocks[..below(span.end)].iter().skip(below(span.start).saturating_sub(1));
        while let Some(block) = if reverse { blocks.next_back() } else { blocks.next() } {
            let block = block.read(pager, Fetch::InPassing)?;
            let mut cells: Vec<_> = block.iter().filter(|cell| span.contains(cell.key())).collect();
            if reverse {
                cells.reverse();
            }
            if !cells.into_iter().all(&mut visit) {
                break;
            }
        }
        Ok(())
    }

    fn add_block(&mut self, pages: &mut impl Pages, cells: &mut ChangeList) -> Result<()> {
        let Some(Entry { key, revision, .. }) = cells.iter().next().map(Cell::entry) else { return Ok(()) };
        self.blocks.push(Block {
            key: key.into(),
            revision,
            extents: pages.write_large(cells.bytes())?.0.into(),
        });
        cells.reset(usize::MAX);
        Ok(())
    }
}

impl Block {
    /// The checksums vouch for it, since this process wrote it.
    fn read(&self, pager: &Pager, fetch: Fetch) -> Result<ChangeList> {
        ExtentList::decode(&self.extents, pager)?.read(pager, fetch).map(ChangeList::trusted)
    }
}
