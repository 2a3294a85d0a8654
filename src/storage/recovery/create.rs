//! Making a store on an empty disk. Its header is written last, so one that is cut short is no store.

use std::sync::Arc;

use crate::disk::{Disk, WriteHandle};
use crate::format::{Front, Header, RegionKind, Root, Superblock, manifest};
use crate::model::Result;
use crate::storage::pages::{Bitmap, Bits, Pager};
use crate::storage::record::{Entry, Kind};
use crate::storage::tree::Builder;
use crate::storage::version::{MANIFEST_KEY, NextVersion, write_zeros};

pub fn create(disk: Arc<dyn Disk>, header: Header) -> Result<()> {
    create_with(disk, Superblock::blank(header), |next| {
        next.superblock.metadata = build_metadata(next)?;
        Ok(())
    })
}

/// The metadata tree of a new store.
pub fn build_metadata(next: &mut NextVersion<'_>) -> Result<Root> {
    next.region = RegionKind::Metadata;
    let manifest = manifest::encode(&next.superblock);
    let mut builder = Builder::new(next, Root::default());
    builder.push_entry(Entry::new(MANIFEST_KEY, Kind::Bytes, &manifest))?;
    builder.finish()
}

/// Makes a store with the trees that `fill` builds. The metadata tree must hold the manifest.
pub fn create_with(
    disk: Arc<dyn Disk>,
    blank: Superblock,
    fill: impl FnOnce(&mut NextVersion<'_>) -> Result<()>,
) -> Result<()> {
    let handle = WriteHandle::new(disk);
    let pager = Pager::new(handle.device().clone(), &blank, 0);
    handle.extend(blank.file_bytes())?;
    // A synced write is much faster where something was written before.
    write_zeros(&handle, &blank.header, blank.ring.clone())?;
    let mut next =
        NextVersion::new(&pager, &handle, blank.clone(), Bitmap::blank(&blank), Bits::default(), 0);
    fill(&mut next)?;
    Front::without_header(next.switch()?.superblock).mend(&handle)
}
