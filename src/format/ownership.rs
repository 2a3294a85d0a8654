//! Taking a file as a store's own, and telling its superblocks from those that someone else puts there.

use std::path::Path;
use std::sync::Arc;

use super::{FIXED_PAGES, Front, Header, Superblock};
use crate::disk::{Device, Disk, FileDisk, Guarded};
use crate::model::{Error, Options, Result};

/// Opens a store's file for writing, with all of its space set aside, and guarded unless `options` say not to.
pub fn open_for_writing(path: &Path, options: &Options) -> Result<Arc<dyn Disk>> {
    let disk = Arc::new(FileDisk::open(path, options.read_mode)?);
    let superblock = Front::read(&Device::new(disk.clone()))?.superblock;
    let (len, front_bytes) = (superblock.file_bytes(), superblock.header.offset(FIXED_PAGES));
    disk.fill_holes(len)?;
    if !options.guard_file {
        return Ok(disk);
    }
    let guarded = Guarded::new(disk, path, len, front_bytes, is_foreign);
    Ok(Arc::new(guarded.map_err(|cause| Error::io("read the superblocks", &cause))?))
}

/// Damage is not foreign. Nor is one earlier superblock beside a present one, which a lost write leaves.
fn is_foreign(own: &[u8], found: &[u8]) -> bool {
    let page_size = own.len() / FIXED_PAGES as usize;
    let slots =
        |front: &[u8]| [1, 2].map(|slot| Superblock::decode(&front[slot * page_size..][..page_size]).ok());
    let (own, found_slots) = (slots(own), slots(found));
    let Some(newest) = own.iter().flatten().max_by_key(|superblock| superblock.rank()) else {
        return false;
    };
    let has_own =
        found_slots.iter().flatten().any(|superblock| own.iter().flatten().any(|it| it == superblock));
    let is_explained = |superblock: &Superblock| {
        has_own && superblock.header == newest.header && superblock.rank() < newest.rank()
    };
    let mut changed = found_slots.iter().zip(&own).filter(|(found, own)| found != own);
    // A store with pages of another size shows only by its header.
    !has_own && Header::decode(found).is_ok_and(|header| header != newest.header)
        || changed.any(|(found, _)| found.as_ref().is_some_and(|superblock| !is_explained(superblock)))
}
