//! Finding the stored keys that have expired, through the earliest deadline that every reference carries.

use crate::format::{Generation, Superblock};
use crate::model::Result;
use crate::storage::pages::Pager;
use crate::storage::tree::Tree;

/// The first `most` of them from `start` on, in order, and whether those are all. Data up to `pinned` is left out.
pub fn due_keys(
    pager: &Pager,
    superblock: &Superblock,
    start: &[u8],
    now_ms: u64,
    pinned: Option<Generation>,
    most: usize,
) -> Result<(Vec<Vec<u8>>, bool)> {
    let (mut keys, mut are_all) = (Vec::new(), true);
    for (root, pinned) in
        [(&superblock.data, pinned), (&superblock.backlog, None), (&superblock.metadata, None)]
    {
        let enough = keys.len() + most;
        are_all &= Tree { pager, root }.scan_due(start, now_ms, pinned, &mut |cell| {
            keys.push(cell.key().to_vec());
            Ok(keys.len() < enough)
        })?;
    }
    // Each tree has given its first keys, so the first of them all are among these.
    keys.sort();
    keys.dedup();
    are_all &= keys.len() <= most;
    keys.truncate(most);
    Ok((keys, are_all))
}
