//! Changes that belong in damaged pages. They are kept aside in the file, stay readable above the trees,
//! and get another try in each checkpoint, until a repair lets them in.

use std::sync::Arc;

use super::Storage;
use super::cell::ChangeList;
use super::draft::Draft;
use super::extent::ExtentList;
use super::pager::Fetch;
use super::pending::{Layer, Sorted};
use super::tree::{Changes, Pages};
use super::version::Version;
use crate::format::RegionKind;
use crate::model::{Error, Result};

/// `layer`, with the changes that `version` keeps aside beneath it.
pub fn beneath(layer: Arc<Layer>, version: &Version) -> Arc<Layer> {
    let Some(unmerged) = &version.unmerged else { return layer };
    let mut both = Layer::default();
    [unmerged, &layer].iter().for_each(|layer| layer.apply_to(&mut both));
    Arc::new(both)
}

/// Adds deleted ranges that the data tree could not take. They would hide later changes that went to the
/// backlog, so those are kept with them.
pub fn add_ranges(unmerged: &mut ChangeList, ranges: &ChangeList, changes: &Sorted) {
    if ranges.is_empty() {
        return;
    }
    let hidden = Layer::of(ranges);
    let cells = (0..).map_while(|index| changes.cell(index));
    for cell in ranges.iter().chain(cells.filter(|cell| hidden.deleted().at(cell.key()).is_some())) {
        unmerged.push(&cell.entry());
    }
}

/// Makes `changes` the ones that are kept aside.
pub fn keep(storage: &Storage, draft: &mut Draft<'_>, changes: &ChangeList) -> Result<()> {
    if let Some(list) = draft.superblock.unmerged.take() {
        let list = ExtentList::decode(&list, &storage.pager)?;
        list.extents(&storage.pager, Fetch::Last)?
            .iter()
            .for_each(|extent| draft.allocator.free(extent.range()));
    }
    if changes.bytes().len() > storage.pending_budget() / 4 {
        return Err(Error::corrupt("too many changes belong in damaged pages; run \"jubectl repair\""));
    }
    if !changes.is_empty() {
        tracing::warn!("some changes belong in damaged pages and are kept aside; run \"jubectl validate\"");
        draft.region = RegionKind::Metadata;
        draft.superblock.unmerged = Some(draft.write_large(changes.bytes())?.0);
    }
    Ok(())
}
