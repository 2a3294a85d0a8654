//! Adding a feature to the manifest. A store gains one only when it first uses it, so that until then an
//! older release can open the file.

use super::publisher::Publisher;
use crate::format::Superblock;
use crate::format::manifest::{self, KnownFeature};
use crate::model::Result;
use crate::storage::version::read_manifest;

/// Adds or removes `feature` in one switch with `change`, unless the manifest is as wanted already. It takes no more
/// room than dropping a snapshot does, so a full store can do it.
pub fn set_feature(
    publisher: &mut Publisher,
    (feature, has_it): (KnownFeature, bool),
    change: impl FnOnce(&mut Superblock),
) -> Result<()> {
    let pager = &publisher.base().pager;
    let found = read_manifest(pager, &publisher.version().superblock)?;
    let Some(manifest) = manifest::with_feature(pager.header(), &found, feature, has_it) else {
        return Ok(());
    };
    publisher.amend(change, |next, old| {
        next.put_manifest(old.superblock.metadata, &manifest).map(|root| next.superblock.metadata = root)
    })
}

/// Makes the clock's present offset last, if the superblocks have an earlier one.
pub fn record_clock_offset(publisher: &mut Publisher) -> Result<()> {
    let offset = publisher.base().time.offset();
    let announced =
        if offset.ms == 0 { Ok(()) } else { set_feature(publisher, (manifest::CLOCK_OFFSET, true), |_| ()) };
    // Deadlines depend on the offset, so it is recorded even if damage keeps the manifest as it is.
    if publisher.version().superblock.clock_offset < offset {
        publisher.record_time()?;
    }
    announced
}
