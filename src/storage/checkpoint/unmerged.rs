//! Changes that belong in damaged pages. They are kept aside in the file, stay readable above the trees,
//! and get another try in each checkpoint, until a repair lets them in.

use std::sync::Arc;

use crate::format::RegionKind;
use crate::model::{Error, Result};
use crate::storage::base::Base;
use crate::storage::pages::{ExtentList, Fetch};
use crate::storage::pending::{Layer, Sorted};
use crate::storage::record::{ChangeList, Changes};
use crate::storage::tree::Pages;
use crate::storage::version::{NextVersion, Version};

/// `layer`, with the changes that `version` keeps aside beneath it.
pub fn beneath(layer: Arc<Layer>, version: &Version) -> Arc<Layer> {
    let Some(unmerged) = &version.unmerged else { return layer };
    Arc::new(Layer::joined([&**unmerged, &*layer]))
}

/// Adds deleted ranges that the data tree could not take. They would hide later changes that went to the
/// backlog, so those are kept with them.
pub fn add_ranges(unmerged: &mut ChangeList, ranges: &ChangeList, changes: &Sorted) {
    if ranges.is_empty() {
        return;
    }
    let hidden = Layer::of(ranges);
    let cells = (0..).map_while(|index| changes.cell(index));
    for cell in ranges.iter().chain(cells.filter(|cell| hidden.deleted().latest().at(cell.key()).is_some())) {
        unmerged.push(&cell.entry());
    }
}

/// Makes `changes` the ones that are kept aside.
pub fn keep(base: &Base, next: &mut NextVersion<'_>, changes: &ChangeList) -> Result<()> {
    if let Some(list) = next.superblock.unmerged.take() {
        let list = ExtentList::decode(&list, &base.pager)?;
        list.extents(&base.pager, Fetch::Last)?.iter().for_each(|extent| next.allocator.free(extent.range()));
    }
    if changes.bytes().len() > base.options.max_pending_bytes() / 4 {
        return Err(Error::corrupt("too many changes belong in damaged pages; run \"jubectl repair\""));
    }
    if !changes.is_empty() {
        tracing::warn!("some changes belong in damaged pages and are kept aside; run \"jubectl validate\"");
        next.region = RegionKind::Metadata;
        next.superblock.unmerged = Some(next.write_large(changes.bytes())?.0);
    }
    Ok(())
}
