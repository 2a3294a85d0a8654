//! Finds the sound subtrees below a damaged branch. What is left of the branch may still vouch for a
//! child, by holding its checksum. The others are searched for among the pages that are in use and that no
//! tree reaches; nothing proves that such a page is current, so one that is in doubt is left out.

use std::collections::{BTreeMap, HashMap};

use crate::admin::inspect::{Harm, Hole, Inspection, Owner, Place};
use crate::format::bytes::Reader;
use crate::format::{PageId, PageRange, Reference};
use crate::storage::offline::page::PageType;
use crate::storage::offline::{Bits, Fetch, MAX_EXTENT_BYTES, Node, Pager, page};
use crate::storage::{Cell, Span};

/// A subtree whose top page is sound.
#[derive(Clone, Debug)]
pub struct Piece {
    pub reference: Reference,
    pub level: u8,
    pub is_vouched_for: bool,
    is_in_backlog: bool,
    first: Vec<u8>,
    last: Vec<u8>,
}

/// For each damaged branch, by its page and the checksum that it should have: its pieces, in key order.
#[derive(Default)]
pub struct Salvage(HashMap<(PageId, u64), Vec<Piece>>);

impl Salvage {
    /// Also inspects what it finds, which may bring more damage to light.
    pub fn run(inspection: &mut Inspection<'_>) -> Self {
        let (mut salvage, mut done) = (Self::default(), 0);
        // The holes of each round lie lower than those of the round before, or in newly found snapshots.
        while done < inspection.walker.findings.listed.len() {
            let listed = &inspection.walker.findings.listed;
            let holes = listed[done..].iter().filter_map(|(_, harm)| harm.hole());
            let holes: Vec<Hole> = holes.filter(|hole| hole.level > 0).cloned().collect();
            done = listed.len();
            salvage.search(&holes, inspection);
            for hole in &holes {
                for place in salvage.places(&hole.owner, &hole.reference, hole.span()) {
                    inspection.walker.subtree(place);
                }
            }
            inspection.check_new_snapshots();
        }
        salvage
    }

    pub fn pieces(&self, damaged: &Reference) -> &[Piece] {
        self.0.get(&(damaged.page, damaged.checksum)).map_or(&[], Vec::as_slice)
    }

    /// Where the pieces stand once they fill the hole, whose keys are `span`.
    pub fn places<'a>(&'a self, owner: &'a Owner, damaged: &Reference, span: Span<'a>) -> Vec<Place<'a>> {
        let pieces = self.pieces(damaged);
        let place = |(index, piece): (usize, &'a Piece)| Place {
            owner,
            reference: piece.reference,
            level: piece.level,
            separator: &piece.first,
            span: Span {
                start: &piece.first,
                end: pieces.get(index + 1).map_or(span.end, |next| &next.first),
            }
            .within(span),
            newest: damaged.generation,
        };
        pieces.iter().enumerate().map(place).collect()
    }

    fn search(&mut self, holes: &[Hole], inspection: &Inspection<'_>) {
        let walker = &inspection.walker;
        let used = inspection.bitmap.as_ref().map(|bitmap| &bitmap.used);
        let mut searches = Vec::new();
        for hole in holes {
            self.0.entry((hole.reference.page, hole.reference.checksum)).or_insert_with(|| {
                searches.push(Search::begin(walker.pager, hole, used));
                Vec::new()
            });
        }
        // The pages of a lost snapshot would pass for current ones.
        let snapshots_lost = walker.findings.listed.iter().any(|(_, harm)| match harm {
            Harm::Subtree(Hole { owner, .. }) | Harm::Record { owner, .. } => *owner == Owner::SnapshotTable,
            _ => false,
        });
        if let Some(used) = used.filter(|_| !snapshots_lost) {
            let mut known = walker.reached.clone();
            known.insert_all(&walker.suspect);
            let open = searches.iter().filter(|search| search.keys() != search.hole.reference.keys);
            for level in (0..open.map(|search| search.hole.level).max().unwrap_or(0)).rev() {
                let orphans = used.without(&known).flatten();
                offer(orphans.filter_map(|id| Piece::read(walker.pager, PageId(id), level)), &mut searches);
            }
        }
        for search in searches {
            let Reference { page, checksum, .. } = search.hole.reference;
            self.0.insert((page, checksum), search.finish(walker.pager, &walker.reached));
        }
    }
}

/// Gives each orphan to the one search that it fits, unless another orphan claims some of the same keys.
fn offer(orphans: impl Iterator<Item = Piece>, searches: &mut [Search<'_>]) {
    let mut offered = vec![Vec::new(); searches.len()];
    for orphan in orphans {
        let mut fitting = searches.iter().enumerate().filter(|(_, search)| search.could_hold(&orphan));
        if let (Some((index, search)), None) = (fitting.next(), fitting.next())
            && search.has_room_for(&orphan)
        {
            offered[index].push(orphan);
        }
    }
    searches.iter_mut().zip(offered).for_each(|(search, pieces)| search.add(pieces));
}

struct Search<'h> {
    hole: &'h Hole,
    /// By their first keys.
    pieces: BTreeMap<Vec<u8>, Piece>,
}

impl<'h> Search<'h> {
    fn begin(pager: &Pager, hole: &'h Hole, used: Option<&Bits>) -> Self {
        let mut search = Self { hole, pieces: BTreeMap::new() };
        let expected = &hole.reference;
        let Ok(remains) = pager.read(expected.page, 1) else { return search };
        let stated = page::stated_checksum(&remains);
        // An intact page that is not the expected one vouches for the children of another time.
        if stated == expected.checksum
            || !page::is_intact(&remains) && page::generation(&remains) == expected.generation
        {
            let child = |window: &[u8]| {
                let stated = Reference::decode(&mut Reader(window))?;
                used.is_none_or(|used| used.contains(stated.page.0)).then_some(())?;
                let piece = Piece::read(pager, stated.page, hole.level - 1)?;
                (piece.reference.checksum == stated.checksum)
                    .then_some(Piece { is_vouched_for: true, ..piece })
            };
            let children = remains.windows(Reference::BYTES).filter_map(child);
            search.add(children.filter(|piece| search.could_hold(piece)).collect());
        }
        search
    }

    fn keys(&self) -> u64 {
        self.pieces.values().map(|piece| piece.reference.keys).sum()
    }

    fn could_hold(&self, piece: &Piece) -> bool {
        let (hole, span) = (self.hole, self.hole.span());
        // The leftmost branch of a tree may begin with an empty separator.
        let is_leftmost = piece.first.is_empty() && span.start <= hole.owner.span().start;
        piece.level < hole.level
            && piece.is_in_backlog == (hole.owner == Owner::Backlog)
            && piece.reference.generation <= hole.reference.generation
            && span.contains(&piece.last)
            && (is_leftmost || span.contains(&piece.first))
    }

    fn has_room_for(&self, piece: &Piece) -> bool {
        self.pieces
            .range(..=piece.last.clone())
            .next_back()
            .is_none_or(|(_, before)| before.last < piece.first)
    }

    /// Adds those that overlap no other.
    fn add(&mut self, mut pieces: Vec<Piece>) {
        pieces.sort_by(|left, right| left.first.cmp(&right.first));
        let mut covered_to = None;
        for (index, piece) in pieces.iter().enumerate() {
            if covered_to < Some(&piece.first)
                && pieces.get(index + 1).is_none_or(|next| piece.last < next.first)
            {
                self.pieces.insert(piece.first.clone(), piece.clone());
            }
            covered_to = covered_to.max(Some(&piece.last));
        }
    }

    /// If the write of the branch was lost, the pages written with it may hold older nodes that look sound.
    /// Those of the branch's own generation cannot be such, nor can those beyond the reach of one write.
    fn finish(self, pager: &Pager, reached: &Bits) -> Vec<Piece> {
        let (expected, keys) = (self.hole.reference, self.keys());
        let near = reach_of_write(pager, reached, &expected);
        let is_current = |piece: &Piece| piece.reference.generation == expected.generation;
        let adds_up = keys == expected.keys && self.pieces.values().any(is_current);
        let in_doubt = |piece: &Piece| {
            keys > expected.keys || !adds_up && near.contains(&piece.reference.page.0) && !is_current(piece)
        };
        self.pieces.into_values().filter(|piece| piece.is_vouched_for || !in_doubt(piece)).collect()
    }
}

/// The pages that can have been written together with `written`. One write is to pages in a row, so it cannot
/// have passed over a node that was in use before it and still is.
fn reach_of_write(pager: &Pager, reached: &Bits, written: &Reference) -> PageRange {
    let (at, most) = (written.page.0, (MAX_EXTENT_BYTES / pager.page_size()) as u64);
    let is_older_node = |&id: &u64| {
        reached.contains(id)
            && pager.read(PageId(id), 1).is_ok_and(|bytes| {
                page::verify(&bytes, PageId(id), page::stated_checksum(&bytes), PageType::Node).is_ok()
                    && page::generation(&bytes) < written.generation
            })
    };
    let (start, end) = (at.saturating_sub(most - 1), at.saturating_add(most));
    let start = (start..at).rev().find(is_older_node).map_or(start, |older| older + 1);
    start..(at..end).find(is_older_node).unwrap_or(end)
}

impl Piece {
    /// The page, if it is sound by its own account and stands at `level`.
    fn read(pager: &Pager, id: PageId, level: u8) -> Option<Self> {
        let bytes = pager.read(id, 1).ok()?;
        let (checksum, generation) = (page::stated_checksum(&bytes), page::generation(&bytes));
        let mut reference =
            Reference { page: id, checksum, generation, deadline: Reference::NO_DEADLINE, keys: 0 };
        Node::check(&bytes, &reference, pager.header()).ok()?;
        let node = Some(Node::trusted(bytes)).filter(|node| node.level() == level)?;
        let summarize = |cell: Cell<'_>| match level {
            0 => (1, cell.deadline().unwrap_or(Reference::NO_DEADLINE)),
            _ => (Node::child_of(cell.bytes()).keys, Node::child_of(cell.bytes()).deadline),
        };
        for (keys, deadline) in node.cells().map(summarize) {
            (reference.keys, reference.deadline) = (reference.keys + keys, reference.deadline.min(deadline));
        }
        let mut edge = node.clone();
        while let Some(below) = edge.level().checked_sub(1)
            && let Ok(child) = pager.node(&edge.child(edge.count() - 1), below, Fetch::FromDisk)
        {
            edge = child;
        }
        let (first, last) = (node.key(0).to_vec(), edge.key(edge.count() - 1).to_vec());
        let is_in_backlog = page::is_in_backlog(node.bytes());
        Some(Self { reference, level, is_vouched_for: false, is_in_backlog, first, last })
    }
}
