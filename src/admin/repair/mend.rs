//! Makes a tree anew without its damage. Only the pages on the way to a fault are rewritten.

use std::collections::HashSet;

use super::salvage::Salvage;
use crate::admin::inspect::{Harm, Inspection, Owner, Place};
use crate::format::{PageId, Root};
use crate::model::Result;
use crate::storage::offline::{Bits, Builder, Fetch, NextVersion, Pager, Pages};
use crate::storage::{Entry, Kind};

/// All that is to be left out or rewritten. Nothing else is, so a repair loses only what its plan names.
#[derive(Default)]
pub struct Damage {
    pub salvage: Salvage,
    /// Each with its level, and the first key that belongs in it.
    holes: HashSet<(Owner, PageId, u8, Vec<u8>)>,
    records: HashSet<(Owner, PageId, usize)>,
    tainted: Bits,
    has_snapshots: bool,
    /// Records whose deadline is no later than this go too.
    expired_by: u64,
}

impl Damage {
    pub fn assess(inspection: &mut Inspection<'_>) -> Self {
        let salvage = Salvage::run(inspection);
        let walker = &inspection.walker;
        let (tainted, has_snapshots) = (walker.tainted.clone(), !walker.snapshots.is_empty());
        let mut damage = Self { salvage, tainted, has_snapshots, ..Self::default() };
        for (_, harm) in &walker.findings.listed {
            if let Some(hole) = harm.hole() {
                damage.holes.insert((
                    hole.owner.clone(),
                    hole.reference.page,
                    hole.level,
                    hole.start.clone(),
                ));
            } else if let Harm::Record { owner, leaf, index, .. } = harm {
                damage.records.insert((owner.clone(), *leaf, *index));
            }
        }
        damage
    }

    pub fn expired_by(time_ms: u64) -> Self {
        Self { expired_by: time_ms, ..Self::default() }
    }

    /// The counts of the root that it returns are yet to be made right.
    pub fn mend(
        &self,
        pager: &Pager,
        next: &mut NextVersion<'_>,
        owner: &Owner,
        root: &Root,
    ) -> Result<Root> {
        let Some(top) = Place::top(owner, root, next.generation()) else { return Ok(*root) };
        next.region = owner.region();
        let mut builder = Builder::new(next, *root);
        self.subtree(pager, &mut builder, top, false)?;
        builder.finish()
    }

    fn subtree(
        &self,
        pager: &Pager,
        builder: &mut Builder<'_, NextVersion<'_>>,
        place: Place<'_>,
        must_copy: bool,
    ) -> Result<()> {
        let Place { owner, reference, level, separator, span, .. } = place;
        if self.holes.contains(&(owner.clone(), reference.page, level, span.start.to_vec())) {
            // A leaf's separator went with its parent, and a leaf that trees share must have the same in all.
            let pieces = self.salvage.places(owner, &reference, span).into_iter();
            // A page that stood at the wrong level is found as a piece of its own hole.
            return pieces.filter(|piece| piece.level < level).try_for_each(|piece| {
                self.subtree(pager, builder, piece, piece.level == 0 && self.has_snapshots)
            });
        }
        if !must_copy && !self.tainted.contains(reference.page.0) && reference.deadline > self.expired_by {
            return builder.push_subtree(separator, &reference, level);
        }
        let node = pager.node(&reference, level, Fetch::FromDisk)?;
        if level > 0 {
            return (0..node.count())
                .try_for_each(|index| self.subtree(pager, builder, place.child(&node, index), false));
        }
        builder.begin_leaf(separator);
        for (index, cell) in node.cells().enumerate() {
            let is_damaged = self.records.contains(&(owner.clone(), reference.page, index));
            let entry = cell.entry();
            if !is_damaged && !entry.is_expired(self.expired_by) {
                builder.push_cell(cell)?;
            } else if *owner == Owner::Backlog {
                // Otherwise the value that it replaced would come back.
                builder.push_entry(Entry {
                    revision: entry.revision,
                    ..Entry::new(entry.key, Kind::Deleted, &[])
                })?;
            }
        }
        Ok(())
    }
}
