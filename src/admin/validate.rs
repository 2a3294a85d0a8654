//! Validation, of a file at rest and of a store that is running. It never writes.

use std::path::Path;
use std::sync::Arc;

use super::inspect::{
    Findings, Inspection, check_front, check_log, check_written_log, open_pager, pager_for,
};
use crate::disk::{Disk, FileDisk};
use crate::format::{Front, RegionKind, manifest};
use crate::model::{Error, ErrorKind, Manifest, Result, Validation};
use crate::storage::Storage;
use crate::storage::offline::read_manifest;

const MAX_LISTED_FAULTS: usize = 10_000;

/// What the file at `path` says about itself. It never writes.
pub fn manifest(path: impl AsRef<Path>) -> Result<Manifest> {
    let path = path.as_ref();
    let read = || {
        let (pager, front) = open_pager(Arc::new(FileDisk::open_read_only(path)?))?;
        let found = read_manifest(&pager, &front.superblock)?;
        manifest::check_features(&found, false).map(|()| found)
    };
    read().map_err(|error| error.about(path.display()))
}

/// Checks every checksum and every rule of the format, and never writes. Damage is listed in the result;
/// an error means that the file could not be checked at all.
pub fn validate(path: impl AsRef<Path>, mut progress: impl FnMut(u64, u64)) -> Result<Validation> {
    let path = path.as_ref();
    FileDisk::open_read_only(path)
        .and_then(|disk| validate_disk(Arc::new(disk), &mut progress))
        .map_err(|error| error.about(path.display()))
}

pub fn validate_disk(disk: Arc<dyn Disk>, progress: &mut dyn FnMut(u64, u64)) -> Result<Validation> {
    let (pager, front) = open_pager(disk)?;
    let mut findings = Findings::new(&front.superblock, MAX_LISTED_FAULTS);
    check_front(&pager, &front, &mut findings)?;
    if let Err(error) = check_log(&pager, &front.superblock, &mut findings) {
        findings.add_in(RegionKind::Wal, &error);
    }
    Ok(Inspection::run(&pager, &front.superblock, findings, progress)?.into())
}

/// Checks a checkpoint that it holds as a long reader, so commits go on.
pub fn validate_running(storage: &Storage) -> Result<Validation> {
    let (device, (pin, _opened)) = (storage.device(), storage.pin_version()?);
    let version = pin.version();
    let pager = pager_for(device.careful(), &version.superblock);
    let mut findings = Findings::new(&version.superblock, MAX_LISTED_FAULTS);
    storage.between_checkpoints(|present, written| {
        match storage.between_ballots(|| Front::read(pager.device())) {
            // A switch that failed may have reached the file all the same.
            Ok(front)
                if front.superblock.with_ballot_of(present) != *present && device.failure().is_none() =>
            {
                let problem = "neither superblock holds the store's present state, so writes were lost";
                findings.add_in(RegionKind::SuperblockA, &Error::corrupt(problem).at_page(1));
            }
            Ok(front) => check_front(&pager, &front, &mut findings)?,
            Err(error) if error.kind() == ErrorKind::Io => return Err(error),
            Err(error) => findings.add_in(RegionKind::SuperblockA, &error),
        }
        if let Err(error) = check_written_log(&pager, present, written) {
            findings.add_in(RegionKind::Wal, &error);
        }
        Ok(())
    })?;
    if let Some(cause) = device.failure() {
        findings.notes.push(format!("the store has stopped writing: {cause}"));
    }
    let validation = Inspection::run(&pager, &version.superblock, findings, &mut |_, _| ())?.into();
    // Once the file is released, another process may have changed what was read.
    storage.check_open().map(|()| validation)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::clock::SystemClock;
    use crate::format::{FIXED_PAGES, Header, Identity};
    use crate::model::{Durability, Layout, Options, ReadMode, Revision};
    use crate::storage::{Entry, Kind, Ticket, Waiting, create};

    #[test]
    fn a_store_that_has_stopped_is_checked_with_its_log() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let disk = Arc::new(FileDisk::open(file.path(), ReadMode::Mmap).unwrap());
        let layout = Layout { size: 1 << 20, ..Layout::default() };
        let header = Header::plan(&layout, Identity::random(0).unwrap()).unwrap();
        create(disk.clone(), header).unwrap();
        let storage = Storage::open(disk, Arc::new(SystemClock), Options::default()).unwrap();
        let set = [Entry::new(b"key", Kind::Bytes, b"value")];
        let committed = storage.commit(&set, Revision(0), Durability::Durable, &mut Waiting::default());
        storage.wait(Ticket::of_revision(committed.unwrap().unwrap())).unwrap();
        storage.stop(Error::new(ErrorKind::Io, "the disk failed"));

        let validation = validate_running(&storage).unwrap();
        assert!(validation.faults.is_empty() && validation.notes[0].contains("the disk failed"));
        file.as_file().write_all_at(b"damage", header.offset(FIXED_PAGES) + 100).unwrap();
        let faults = validate_running(&storage).unwrap().faults;
        assert!(faults.len() == 1 && faults[0].region == "wal" && faults[0].page == Some(FIXED_PAGES));
    }
}
