//! The changes of one group that fall in watched ranges. Each is looked up once and copied at most once,
//! however many ranges hold it.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use crate::format::LogMark;
use crate::range_index::RangeIndex;
use crate::storage::{Cell, ChangeList, Group, Kind, Span};

/// Past this many in one group, a range is left to pick its own changes from all that matched.
const MAX_PICKS: usize = 1 << 18;

struct Matches {
    start: LogMark,
    end: LogMark,
    /// Where their cells lie: in the copy or, without one, in the group's changes.
    cells: Vec<Range<u32>>,
    copy: Option<Vec<u8>>,
}

/// What one group holds for one range.
pub struct Batch {
    matches: Arc<Matches>,
    /// Indexes into the matches' cells.
    picks: Option<Vec<u32>>,
}

/// Gives a batch for each value of `index` whose range the group touches, and the memory that they take.
/// The changes are copied unless they are more than `most_copied` bytes.
pub fn find(group: &Group, index: &RangeIndex<u64>, most_copied: usize) -> (Vec<(u64, Batch)>, usize) {
    let mut picked = HashMap::<u64, Option<Vec<u32>>>::default();
    let (mut cells, mut picks, mut offset) = (Vec::new(), 0, 0);
    for cell in group.changes.iter() {
        let start = offset + ChangeList::PER_CHANGE as u32;
        offset = start + cell.bytes().len() as u32;
        let before = picks;
        let pick = |id: &u64| {
            picks += 1;
            match picked.entry(*id).or_insert(Some(Vec::new())) {
                Some(own) if picks <= MAX_PICKS => own.push(cells.len() as u32),
                own => *own = None,
            }
        };
        if cell.kind() == Kind::RangeDeleted {
            index.overlapping(cell.key(), cell.entry().body, pick);
        } else if !Span::is_system(cell.key()) {
            index.containing(cell.key(), pick);
        }
        cells.extend((picks > before).then_some(start..offset));
    }
    if cells.is_empty() {
        return (Vec::new(), 0);
    }
    let size: usize = cells.iter().map(ExactSizeIterator::len).sum();
    let copy = (size <= most_copied).then(|| gather(group.changes.bytes(), &mut cells, size));
    let bytes = size_of::<Matches>()
        + size_of_val(&cells[..])
        + copy.as_ref().map_or(0, Vec::len)
        + picks.min(MAX_PICKS) * size_of::<u32>()
        + picked.len() * 3 * size_of::<Batch>();
    let matches = Arc::new(Matches { start: group.header.start, end: group.end(), cells, copy });
    (picked.into_iter().map(|(id, picks)| (id, Batch { matches: matches.clone(), picks })).collect(), bytes)
}

/// Copies the cells, and points `cells` at the copy.
fn gather(changes: &[u8], cells: &mut [Range<u32>], size: usize) -> Vec<u8> {
    let mut copy = Vec::with_capacity(size);
    for cell in cells {
        let start = copy.len() as u32;
        copy.extend_from_slice(&changes[cell.start as usize..cell.end as usize]);
        *cell = start..copy.len() as u32;
    }
    copy
}

impl Batch {
    pub fn start(&self) -> LogMark {
        self.matches.start
    }

    pub fn end(&self) -> LogMark {
        self.matches.end
    }

    pub fn copy(&self) -> Option<&[u8]> {
        self.matches.copy.as_deref()
    }

    /// `source` is the copy or, if there is none, the group's changes. Other ranges' cells may be among these.
    pub fn cells<'a>(&'a self, source: &'a [u8]) -> impl Iterator<Item = Cell<'a>> {
        let cells = &self.matches.cells;
        let all = if self.picks.is_none() { &cells[..] } else { &[] };
        let picked = self.picks.iter().flatten().map(|&index| &cells[index as usize]);
        picked.chain(all).map(|cell| Cell::trusted(&source[cell.start as usize..cell.end as usize]))
    }
}
