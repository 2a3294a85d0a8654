//! Where a layer keeps its cells: one after another in blocks, each behind its u32 length. A large one
//! has a block of its own, which readers share instead of copying it.

use std::sync::Arc;

use crate::storage::record::{Block, Cell, HUGE_PAGE_BYTES, OwnedCell, prefetch};

const LENGTH_BYTES: usize = size_of::<u32>();
const FIRST_BLOCK_BYTES: usize = 4096;
const LARGE_FROM_BYTES: usize = 128 << 10;
const PREFETCHED_BYTES: usize = 192;

/// A block and a byte in it or, with the top bit set, one of the large cells.
#[derive(Clone, Copy)]
pub struct Place(u32);

impl Place {
    const LARGE: u32 = 1 << 31;

    #[inline]
    fn large(self) -> Option<usize> {
        (self.0 & Self::LARGE != 0).then_some((self.0 & !Self::LARGE) as usize)
    }

    #[inline]
    fn block_and_offset(self) -> (usize, usize) {
        (self.0 as usize / HUGE_PAGE_BYTES, self.0 as usize % HUGE_PAGE_BYTES)
    }
}

#[derive(Default)]
pub struct Cells {
    blocks: Vec<Block>,
    /// The bytes taken of the last block.
    filled: usize,
    large: Vec<Arc<Block>>,
    bytes: usize,
}

impl Cells {
    /// The memory taken.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn get(&self, place: Place) -> Cell<'_> {
        if let Some(index) = place.large() {
            return Cell::trusted(&self.large[index]);
        }
        let (block, offset) = place.block_and_offset();
        let (len, rest) =
            self.blocks[block][offset..].split_first_chunk().expect("a length was written there");
        Cell::trusted(&rest[..u32::from_le_bytes(*len) as usize])
    }

    /// Has the processor fetch the start of a cell that will soon be read.
    #[inline]
    pub fn prefetch(&self, place: Place) {
        if place.large().is_none() {
            let (block, offset) = place.block_and_offset();
            let rest = &self.blocks[block][offset..];
            prefetch(&rest[..rest.len().min(PREFETCHED_BYTES)]);
        }
    }

    #[inline]
    pub fn get_owned(&self, place: Place) -> OwnedCell {
        place
            .large()
            .map_or_else(|| self.get(place).into(), |index| OwnedCell::Shared(self.large[index].clone()))
    }

    #[inline]
    pub fn push(&mut self, cell: &[u8]) -> Place {
        if cell.len() >= LARGE_FROM_BYTES {
            self.large.push(own_block(cell));
            self.bytes += cell.len();
            return Place((self.large.len() - 1) as u32 | Place::LARGE);
        }
        let needed = LENGTH_BYTES + cell.len();
        if self.blocks.last().is_none_or(|block| self.filled + needed > block.len()) {
            // Blocks grow with the layer, so that a small one wastes little.
            let len = (self.bytes / 8)
                .max(2 * needed)
                .next_power_of_two()
                .clamp(FIRST_BLOCK_BYTES, HUGE_PAGE_BYTES);
            self.blocks.push(Block::zeroed(len));
            (self.bytes, self.filled) = (self.bytes + len, 0);
        }
        let place = Place(((self.blocks.len() - 1) * HUGE_PAGE_BYTES + self.filled) as u32);
        self.filled += needed;
        self.write(place, cell);
        place
    }

    /// Reuses the old cell's space where it can, so that a hot key takes little memory.
    pub fn replace(&mut self, old: Place, cell: &[u8]) -> Place {
        let old_len = self.get(old).bytes().len();
        match old.large() {
            Some(index) => {
                self.large[index] = own_block(cell);
                self.bytes = self.bytes + cell.len() - old_len;
            }
            None if cell.len() <= old_len => self.write(old, cell),
            None => return self.push(cell),
        }
        old
    }

    #[inline]
    fn write(&mut self, place: Place, cell: &[u8]) {
        let (block, offset) = place.block_and_offset();
        let (len, rest) = self.blocks[block][offset..].split_at_mut(LENGTH_BYTES);
        len.copy_from_slice(&(cell.len() as u32).to_le_bytes());
        rest[..cell.len()].copy_from_slice(cell);
    }
}

fn own_block(cell: &[u8]) -> Arc<Block> {
    let mut block = Block::zeroed(cell.len());
    block.copy_from_slice(cell);
    Arc::new(block)
}
