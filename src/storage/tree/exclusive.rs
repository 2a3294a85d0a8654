//! The pages that each snapshot alone holds, found without comparing every snapshot with every other.
//!
//! In order of time, the snapshots that hold a page form runs. The page is exclusive if the live tree lacks
//! it, and there is one run, of one snapshot. A page that has left the live tree comes back only by a
//! rollback, so until there has been one, the neighbours tell all. After that, runs are counted by their starts.

use super::sharing::Sharing;
use crate::format::{Generation, Root, Superblock};
use crate::model::{Result, Revision};
use crate::storage::pages::{Bits, Pager};

/// `snapshots` are oldest first.
pub fn exclusive_pages(
    pager: &Pager,
    live: &Superblock,
    snapshots: &[(Generation, Root)],
) -> Result<Vec<u64>> {
    let live_or = |others: [Option<usize>; 2]| {
        let others = others.into_iter().filter_map(|index| snapshots.get(index?).copied());
        Sharing::new(pager, others.chain([(live.generation, live.data)]))
    };
    let mut in_several_runs = Bits::new(live.file_pages);
    if live.revision_floor > Revision(0) && snapshots.len() > 2 {
        let mut in_a_run = Bits::new(live.file_pages);
        for (index, (_, root)) in snapshots.iter().enumerate() {
            live_or([index.checked_sub(1), None]).release_tree(root, &mut |pages, _| {
                if in_a_run.count(pages.clone()) > 0 { &mut in_several_runs } else { &mut in_a_run }
                    .insert(pages);
            })?;
        }
    }
    let count = |(index, (_, root)): (usize, &(Generation, Root))| {
        let mut alone = 0;
        live_or([index.checked_sub(1), Some(index + 1)])
            .release_tree(root, &mut |pages, _| alone += in_several_runs.count_absent(pages))?;
        Ok(alone)
    };
    snapshots.iter().enumerate().map(count).collect()
}
