//! Builds a tree bottom up, from cells and whole subtrees given in key order. Pages are filled to the
//! brim, except that the last two of a run share what is left. A merge that must keep the borders between
//! nodes says where each ends, and then no cell crosses a border unless two whole nodes fit in one page.

use crate::format::{Generation, Header, PageId, PageRange, Reference, Root};
use crate::model::{Result, common_prefix};
use crate::storage::pages::page::HEADER_BYTES;
use crate::storage::pages::{CacheKey, Node, SLOT_BYTES};
use crate::storage::record::{Cell, Entry, Extent, write_extents};

/// A run of rewritten leaves ends in a part-filled one. Where leaves are packed, a run that has come to
/// take more pages than it had is at least this long.
pub const PACKED_RUN_LEAVES: u64 = 32;

/// Where new pages go, and where old ones are given back.
pub trait Pages {
    fn header(&self) -> &Header;

    fn generation(&self) -> Generation;

    /// Stores the node that `lay_out` puts in a zeroed page. Returns its place and checksum.
    fn write_node(&mut self, wanted_soon: bool, lay_out: impl FnOnce(&mut [u8])) -> Result<(PageId, u64)>;

    /// Stores some first part of `bytes`.
    fn write_extent(&mut self, bytes: &[u8]) -> Result<Extent>;

    fn free(&mut self, pages: PageRange, key: CacheKey);

    /// Whether a merge should stop at the next leaf.
    fn is_spent(&self) -> bool;

    /// A merge rewrites all the leaves of a branch, which never takes more pages, if it has a change for
    /// every so many of them. 0 for never.
    fn leaves_per_change_to_repack(&self) -> usize {
        0
    }

    /// Stores a large value, and returns its list of extents.
    fn write_large(&mut self, value: &[u8]) -> Result<(Vec<u8>, u64)> {
        let (page_size, generation) = (self.header().page_size, self.generation());
        let mut pages = 0;
        let write =
            |bytes: &[u8]| self.write_extent(bytes).inspect(|extent| pages += u64::from(extent.pages));
        Ok((write_extents(value, page_size, generation, write)?, pages))
    }
}

/// Cells that await their page: a leaf's at level 0, and references at the levels above.
#[derive(Default)]
struct Level {
    cells: Vec<u8>,
    ends: Vec<usize>,
    /// This many cells at the front are a finished node, which waits in case the next fits in its page too.
    finished: usize,
}

impl Level {
    fn size_of_first(&self, count: usize) -> usize {
        count.checked_sub(1).map_or(0, |last| self.ends[last] + SLOT_BYTES * count)
    }

    fn size(&self) -> usize {
        self.cells.len() + SLOT_BYTES * self.ends.len()
    }

    /// How many cells from the front fit in `room`.
    fn fitting(&self, room: usize) -> usize {
        (1..=self.ends.len()).take_while(|&count| self.size_of_first(count) <= room).count()
    }

    /// How many pages of `room` the cells take.
    fn pages(&self, room: usize) -> u64 {
        let (mut pages, mut page_end) = (0, 0);
        for count in 1..=self.ends.len() {
            if self.size_of_first(count) > page_end {
                (pages, page_end) = (pages + 1, self.size_of_first(count - 1) + room);
            }
        }
        pages
    }

    fn cell(&self, index: usize) -> Cell<'_> {
        Cell::trusted(&self.cells[if index == 0 { 0 } else { self.ends[index - 1] }..self.ends[index]])
    }
}

/// The leaves that have been taken apart in a row, and those written for them so far.
#[derive(Default)]
struct Run {
    replaced: u64,
    written: u64,
}

pub struct Builder<'p, P> {
    pub pages: &'p mut P,
    /// The counts of the tree being built. A merge takes off what it replaces.
    pub root: Root,
    /// Whether the leaves now being written are worth a place in the cache.
    pub leaves_wanted: bool,
    /// How many leaves were added because the cells of one did not fit in a page.
    pub splits: u64,
    /// At most as many leaves as have lost all their cells.
    pub emptied: u64,
    /// How many cells and subtrees it has been given.
    pub pushed: u64,
    capacity: usize,
    levels: Vec<Level>,
    /// The separator of the leaf that the waiting cells begin.
    separator: Vec<u8>,
    /// The leaf of that separator has lost all its cells, so the next leaf may take the separator over.
    is_separator_spare: bool,
    run: Run,
}

impl<'p, P: Pages> Builder<'p, P> {
    /// `counts` is the tree that this one succeeds, or the default.
    pub fn new(pages: &'p mut P, counts: Root) -> Self {
        let capacity = pages.header().page_size - HEADER_BYTES;
        Self {
            pages,
            root: counts,
            leaves_wanted: false,
            splits: 0,
            emptied: 0,
            pushed: 0,
            capacity,
            levels: vec![Level::default()],
            separator: Vec::new(),
            is_separator_spare: false,
            run: Run::default(),
        }
    }

    /// Says that the cells to come replace a leaf that had this separator.
    pub fn begin_leaf(&mut self, separator: &[u8]) {
        self.run.replaced += 1;
        if self.levels[0].ends.is_empty() && !self.has_shorter_separator_than(separator) {
            separator.clone_into(&mut self.separator);
        }
        self.is_separator_spare = false;
    }

    /// Says that the cells of an old node at `level` end here, and that this border must stay. If it was
    /// `appended` to, more may follow, so its pages are filled instead of shared evenly.
    pub fn end_node(&mut self, level: u8, appended: bool) -> Result<()> {
        let level = usize::from(level);
        (0..level).try_for_each(|below| self.flush(below, true))?;
        let Some(waiting) = self.levels.get(level) else { return Ok(()) };
        if level == 0 && waiting.ends.is_empty() {
            (self.is_separator_spare, self.emptied) = (true, self.emptied + 1);
        }
        while self.levels[level].size() > self.capacity {
            self.emit(level, self.next_cut(level, !appended))?;
        }
        if self.levels[level].size() >= self.capacity / 3 {
            return self.flush(level, true);
        }
        self.levels[level].finished = self.levels[level].ends.len();
        Ok(())
    }

    /// Whether the subtree with this separator should be rewritten to take a shorter one. Otherwise its own
    /// would rise to the branches in place of that of an emptied leaf, and could overflow them.
    pub fn has_shorter_separator_than(&self, separator: &[u8]) -> bool {
        self.is_separator_spare && self.separator.len() < separator.len()
    }

    /// Adds a new record, and moves its value to extents if it is large.
    #[inline]
    pub fn push_new(&mut self, cell: Cell<'_>) -> Result<()> {
        let threshold = self.pages.header().inline_threshold;
        if cell.bytes().len() > threshold && !cell.kind().is_large() && cell.entry().body.len() > threshold {
            return self.push_entry(cell.entry());
        }
        self.note_size(cell.key().len(), cell.bytes().len());
        self.push_cell(cell)
    }

    /// As `push_new`, for a record that is not encoded yet.
    pub fn push_entry(&mut self, entry: Entry<'_>) -> Result<()> {
        let mut cell = Vec::new();
        if entry.body.len() > self.pages.header().inline_threshold {
            let (list, pages) = self.pages.write_large(entry.body)?;
            self.root.extent_pages += pages;
            Entry { kind: entry.kind.large(), body: &list, ..entry }.encode(&mut cell);
        } else {
            entry.encode(&mut cell);
        }
        self.note_size(entry.key.len(), cell.len());
        self.push_cell(Cell::trusted(&cell))
    }

    /// Adds a cell of an old leaf as it is.
    #[inline]
    pub fn push_cell(&mut self, cell: Cell<'_>) -> Result<()> {
        self.pushed += 1;
        let leaf = &mut self.levels[0];
        // Only the leftmost leaf is given keys below its separator.
        if leaf.ends.is_empty() && cell.key() < &*self.separator {
            self.separator.clear();
        }
        leaf.cells.extend_from_slice(cell.bytes());
        self.end_cell(0)
    }

    /// Adds a subtree whose top is at `level`, as it is.
    pub fn push_subtree(&mut self, separator: &[u8], reference: &Reference, level: u8) -> Result<()> {
        (0..=usize::from(level)).try_for_each(|below| self.flush(below, true))?;
        (self.is_separator_spare, self.pushed) = (false, self.pushed + 1);
        self.push_child(usize::from(level) + 1, separator, reference)
    }

    /// Whether a subtree at `level` should be taken apart, because what comes before it would make a
    /// page that is too empty. This is how pages merge after deletes.
    pub fn wants_neighbour(&mut self, level: u8) -> Result<bool> {
        for below in 0..=usize::from(level) {
            let Some(waiting) = self.levels.get(below).filter(|waiting| !waiting.ends.is_empty()) else {
                continue;
            };
            if waiting.size() < self.capacity / 3 || below > 0 && waiting.ends.len() == 1 {
                return Ok(true);
            }
            self.flush(below, true)?;
        }
        Ok(false)
    }

    /// Whether the run has gained a page, and has replaced fewer than `leaves`.
    pub fn has_grown_within(&self, leaves: u64) -> bool {
        let Run { replaced, written } = self.run;
        (1..leaves).contains(&replaced) && written + self.levels[0].pages(self.capacity) > replaced
    }

    pub fn finish(mut self) -> Result<Root> {
        let mut level = 0;
        while let Some(waiting) = self.levels.get(level) {
            let is_highest = self.levels[level + 1..].iter().all(|above| above.ends.is_empty());
            if level > 0 && is_highest && waiting.ends.len() == 1 {
                return Ok(Root {
                    top: Some(Node::child_of(&waiting.cells)),
                    level: level as u8 - 1,
                    ..self.root
                });
            }
            // Keys are often appended at the right edge, so the pages before it stay full.
            self.flush(level, false)?;
            level += 1;
        }
        Ok(Root::default())
    }

    #[inline]
    pub fn note_size(&mut self, key_len: usize, cell_len: usize) {
        self.root.longest_key = self.root.longest_key.max(key_len as u32);
        self.root.largest_cell = self.root.largest_cell.max(cell_len as u32);
    }

    fn push_child(&mut self, level: usize, separator: &[u8], reference: &Reference) -> Result<()> {
        if self.levels.len() <= level {
            self.levels.resize_with(level + 1, Level::default);
        }
        Node::encode_child(separator, reference, &mut self.levels[level].cells);
        self.end_cell(level)
    }

    #[inline]
    fn end_cell(&mut self, level: usize) -> Result<()> {
        let waiting = &mut self.levels[level];
        waiting.ends.push(waiting.cells.len());
        if waiting.finished > 0 && waiting.size() > self.capacity {
            self.emit(level, self.levels[level].finished)?;
        }
        // More than a page is held back, for `flush` to share out.
        while self.levels[level].size() > 2 * self.capacity {
            self.emit(level, self.levels[level].fitting(self.capacity))?;
        }
        Ok(())
    }

    fn flush(&mut self, level: usize, share: bool) -> Result<()> {
        while self.levels.get(level).is_some_and(|waiting| !waiting.ends.is_empty()) {
            self.emit(level, self.next_cut(level, share))?;
        }
        if level == 0 {
            self.run = Run::default();
        }
        Ok(())
    }

    /// How many waiting cells go in the next page: all that fit, unless the last two pages are to `share`.
    fn next_cut(&self, level: usize, share: bool) -> usize {
        let waiting = &self.levels[level];
        let full = waiting.fitting(self.capacity);
        let rest = |count| waiting.size() - waiting.size_of_first(count);
        (1..=full)
            .filter(|&count| share && full < waiting.ends.len() && rest(count) <= self.capacity)
            .min_by_key(|&count| waiting.size_of_first(count).abs_diff(rest(count)))
            .unwrap_or(full)
    }

    /// Writes the first `count` waiting cells as a page.
    fn emit(&mut self, level: usize, count: usize) -> Result<()> {
        let waiting = &mut self.levels[level];
        let is_split = std::mem::take(&mut waiting.finished) == 0 && count < waiting.ends.len();
        self.splits += u64::from(level == 0 && is_split);
        let len = waiting.ends[count - 1];
        let lay_out =
            |page: &mut [u8]| Node::lay_out(page, level as u8, &waiting.cells[..len], &waiting.ends[..count]);
        let (page, checksum) = self.pages.write_node(level > 0 || self.leaves_wanted, lay_out)?;

        let generation = self.pages.generation();
        let mut reference =
            Reference { page, checksum, generation, deadline: Reference::NO_DEADLINE, keys: 0 };
        let cells = (0..count).map(|index| waiting.cell(index));
        let separator = if level == 0 {
            self.root.leaves += 1;
            self.run.written += 1;
            reference.keys = count as u64;
            reference.deadline = cells.filter_map(Cell::deadline).fold(reference.deadline, u64::min);
            let last = waiting.cell(count - 1).key();
            let next = if count < waiting.ends.len() { waiting.cell(count).key() } else { &[] };
            let shortest = &next[..next.len().min(common_prefix(last, next) + 1)];
            std::mem::replace(&mut self.separator, shortest.to_vec())
        } else {
            self.root.branches += 1;
            for child in cells.map(|cell| Node::child_of(cell.bytes())) {
                reference.keys += child.keys;
                reference.deadline = reference.deadline.min(child.deadline);
            }
            waiting.cell(0).key().to_vec()
        };

        waiting.cells.drain(..len);
        waiting.ends.drain(..count);
        waiting.ends.iter_mut().for_each(|end| *end -= len);
        self.push_child(level + 1, &separator, &reference)
    }
}
