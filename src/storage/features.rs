//! Adding a feature to the manifest. A store gains one only when it first uses it, so that until then an
//! older release can open the file.

use std::sync::Arc;

use super::cell::{ChangeList, Entry, Kind};
use super::checkpointer::Checkpointer;
use super::draft::Draft;
use super::pager::Pager;
use super::pending::{Layer, Sorted};
use super::span::Span;
use super::tree::{Merge, Pages, Progress, Sharing};
use super::version::{MANIFEST_KEY, read_manifest};
use crate::format::manifest::{self, KnownFeature};
use crate::format::{RegionKind, Root};
use crate::model::{Result, Revision};

impl Checkpointer<'_> {
    /// Takes no more room than dropping a snapshot does, so a full store can do it.
    pub fn add_feature(&mut self, feature: KnownFeature) -> Result<()> {
        let (pager, version) = (&self.storage.pager, self.storage.version());
        let found = read_manifest(pager, &version.superblock)?;
        drop(version);
        let Some(manifest) = manifest::with_feature(&pager.header, &found, feature) else { return Ok(()) };
        self.amend(
            |_| (),
            |draft, base| {
                draft.superblock.metadata = put_manifest(pager, draft, base.superblock.metadata, &manifest)?;
                Ok(())
            },
        )
    }

    /// Makes the clock's present offset last, if the superblocks have an earlier one.
    pub fn record_clock_offset(&mut self) -> Result<()> {
        let offset = self.storage.time.offset();
        let announced = if offset.ms == 0 { Ok(()) } else { self.add_feature(manifest::CLOCK_OFFSET) };
        // Deadlines depend on the offset, so it is recorded even if damage keeps the manifest as it is.
        if self.storage.version().superblock.clock_offset < offset {
            self.amend(|_| (), |_, _| Ok(()))?;
        }
        announced
    }
}

/// Returns the metadata tree with `manifest` in it.
pub fn put_manifest(
    pager: &Pager,
    draft: &mut Draft<'_>,
    mut metadata: Root,
    manifest: &[u8],
) -> Result<Root> {
    // A merge lets the higher revision win, and generations serve here as revisions.
    let revision = Revision(draft.generation().0);
    let mut changes = ChangeList::default();
    changes.push(&Entry { revision, ..Entry::new(MANIFEST_KEY, Kind::Bytes, manifest) });
    let changes = Sorted::new(Arc::new(Layer::of(&changes)));
    draft.region = RegionKind::Metadata;
    Merge::new(draft, &Sharing::new(pager, []), None, &changes, &mut Progress::default())
        .run(&mut metadata, Span::SYSTEM)?;
    Ok(metadata)
}
