//! A layer's keys in order. Commits do not pay for it: it is made when a scan or a checkpoint asks, as
//! sorted runs that a few merges keep few.

use crate::storage::record::Span;

/// Keys are numbered as they first appear.
pub type Slot = u32;

/// Gives the key in a slot.
pub trait Keys<'k>: Fn(Slot) -> &'k [u8] + Copy {}

impl<'k, F: Fn(Slot) -> &'k [u8] + Copy> Keys<'k> for F {}

/// Commits wait while a scan sorts, so it sorts and merges no more than this at a time.
const MAX_SORTED_AT_ONCE: usize = 1 << 13;
const MAX_MERGED: usize = 1 << 16;

#[derive(Default)]
pub struct Order {
    runs: Vec<Vec<Slot>>,
    /// The slots below this are in the runs.
    ordered: usize,
}

impl Order {
    /// Every slot of a layer, in key order.
    pub fn sorted<'k>(len: usize, key: impl Keys<'k>) -> Vec<Slot> {
        sort(key, 0..len)
    }

    pub fn complete(slots: Vec<Slot>) -> Self {
        Self { ordered: slots.len(), runs: vec![slots] }
    }

    /// Sorts some of the keys that are new. Returns whether that was all of them.
    pub fn catch_up<'k>(&mut self, len: usize, key: impl Keys<'k>) -> bool {
        let end = len.min(self.ordered + MAX_SORTED_AT_ONCE);
        if self.ordered < end {
            let mut run = sort(key, self.ordered..end);
            while let Some(earlier) = self
                .runs
                .pop_if(|earlier| earlier.len() <= 4 * run.len() && earlier.len() + run.len() <= MAX_MERGED)
            {
                run = merge(key, &earlier, &run);
            }
            self.runs.push(run);
            self.ordered = end;
        }
        self.ordered == len
    }

    /// For each run that has a key in `span`, its slots from the start of `span` on or, in reverse, up to its end.
    pub fn runs_from<'a, 'k>(
        &'a self,
        key: impl Keys<'k>,
        span: Span<'_>,
        reverse: bool,
    ) -> impl Iterator<Item = &'a [Slot]> {
        let bound = if reverse { span.end } else { span.start };
        self.runs.iter().filter_map(move |run| {
            let (below, rest) = run.split_at(run.partition_point(|&slot| key(slot) < bound));
            let (slots, nearest) = if reverse { (below, below.last()?) } else { (rest, rest.first()?) };
            span.contains(key(*nearest)).then_some(slots)
        })
    }
}

fn sort<'k>(key: impl Keys<'k>, slots: std::ops::Range<usize>) -> Vec<Slot> {
    let mut keyed: Vec<_> = slots.map(|slot| (0, slot as Slot)).collect();
    sort_from(key, &mut keyed, 0);
    keyed.iter().map(|&(_, slot)| slot).collect()
}

/// Sorts keys that agree in their first `depth` bytes, eight bytes at a time, so that comparing
/// touches no key.
fn sort_from<'k>(key: impl Keys<'k>, keyed: &mut [(u64, Slot)], depth: usize) {
    const FEW: usize = 4;
    let mut any_longer = false;
    if keyed.len() > FEW {
        for (digit, slot) in keyed.iter_mut() {
            let rest = key(*slot).get(depth..).unwrap_or_default();
            any_longer |= !rest.is_empty();
            *digit = u64::from_be_bytes(rest.first_chunk().copied().unwrap_or_else(|| {
                let mut padded = [0; 8];
                padded[..rest.len()].copy_from_slice(rest);
                padded
            }));
        }
    }
    if !any_longer {
        return keyed.sort_unstable_by_key(|&(_, slot)| key(slot));
    }
    keyed.sort_unstable_by_key(|&(digit, _)| digit);
    for tied in keyed.chunk_by_mut(|left, right| left.0 == right.0).filter(|tied| tied.len() > 1) {
        sort_from(key, tied, depth + 8);
    }
}

fn merge<'a, 'k>(key: impl Keys<'k>, mut left: &'a [Slot], mut right: &'a [Slot]) -> Vec<Slot> {
    let mut merged = Vec::with_capacity(left.len() + right.len());
    while let (Some(&first), Some(&second)) = (left.first(), right.first()) {
        let lesser = if key(first) < key(second) { &mut left } else { &mut right };
        merged.extend(lesser.split_off_first());
    }
    merged.extend(left.iter().chain(right));
    merged
}
