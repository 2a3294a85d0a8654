//! Setting space aside for a file, so that no later write finds the file system full.
//!
//! XFS wants as much free room as the range that it is asked for, even where that has its space already. So
//! a file is lengthened by asking for the added part alone, and holes are filled in small slices.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statfs::fstatfs;
use nix::sys::statvfs::fstatvfs;

use super::interrupts::uninterrupted;

const SLICE_BYTES: u64 = 4 << 20;
const ZFS_MAGIC: u32 = 0x2FC1_2FC1;

/// Lengthens `file` to at least `len`. After a failure it is as long as it was.
pub fn extend(file: &File, len: u64) -> io::Result<()> {
    extend_with(file, len, |range| allocate(file, range))
}

/// How much of its first `len` bytes a file lacks space for, as a sparse copy does.
pub fn missing_bytes(file: &File, len: u64) -> u64 {
    // ZFS sets nothing aside, and counts what it stores after compression.
    if fstatfs(file).is_ok_and(|found| found.filesystem_type().0 as u32 == ZFS_MAGIC) {
        return 0;
    }
    file.metadata().map_or(0, |found| len.min(found.len()).saturating_sub(found.blocks().saturating_mul(512)))
}

/// Gives the holes in the first `len` bytes their space, where the file system can.
pub fn fill_holes(file: &File, len: u64) -> io::Result<()> {
    fill_holes_with(file, len, |range| allocate(file, range))
}

fn fill_holes_with(
    file: &File,
    len: u64,
    mut allocate: impl FnMut(Range<u64>) -> io::Result<()>,
) -> io::Result<()> {
    let missing = missing_bytes(file, len);
    if missing == 0 {
        return Ok(());
    }
    // The first byte is in no hole, so this only tells whether space can be set aside at all.
    if allocate(0..1).is_err_and(|cause| cause.kind() == io::ErrorKind::Unsupported) {
        return Ok(());
    }
    check_room(file, missing)?;
    (0..len).step_by(SLICE_BYTES as usize).try_for_each(|start| allocate(start..len.min(start + SLICE_BYTES)))
}

fn extend_with(
    file: &File,
    len: u64,
    mut allocate: impl FnMut(Range<u64>) -> io::Result<()>,
) -> io::Result<()> {
    let before = file.metadata()?.len();
    // The file may be longer than its store, and that part may be a hole.
    fill_holes_with(file, len.min(before), &mut allocate)?;
    if len <= before {
        return Ok(());
    }
    check_room(file, len - before)?;
    let outcome = match allocate(before..len) {
        Err(cause) if cause.kind() == io::ErrorKind::Unsupported => append_zeros(file, before, len),
        outcome => outcome,
    };
    if outcome.is_err() {
        // If this fails too, the file looks as it does after an interrupted growth.
        let _ = file.set_len(before);
    }
    outcome
}

/// Failing midway would fill the file system, to the harm of other programs.
fn check_room(file: &File, bytes: u64) -> io::Result<()> {
    match fstatvfs(file) {
        Ok(space)
            if space.blocks() > 0 && space.blocks_free().saturating_mul(space.fragment_size()) < bytes =>
        {
            Err(Errno::ENOSPC.into())
        }
        _ => Ok(()),
    }
}

fn allocate(file: &File, range: Range<u64>) -> io::Result<()> {
    let (offset, len) = (range.start as i64, (range.end - range.start) as i64);
    uninterrupted(|| Ok(fallocate(file, FallocateFlags::empty(), offset, len)?))
}

fn append_zeros(file: &File, from: u64, to: u64) -> io::Result<()> {
    let zeros = vec![0; 1 << 20];
    (from..to)
        .step_by(zeros.len())
        .try_for_each(|offset| file.write_all_at(&zeros[..zeros.len().min((to - offset) as usize)], offset))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Refuses as XFS does with `free` bytes left.
    fn xfs(file: &File, free: u64) -> impl FnMut(Range<u64>) -> io::Result<()> {
        move |range| {
            if range.end - range.start > free { Err(Errno::ENOSPC.into()) } else { allocate(file, range) }
        }
    }

    #[test]
    fn without_fallocate_zeros_are_written() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"kept", 0).unwrap();
        let len = (3 << 20) + 4096;
        extend_with(&file, len, |_| Err(Errno::EOPNOTSUPP.into())).unwrap();

        let metadata = file.metadata().unwrap();
        assert_eq!(metadata.len(), len);
        assert!(metadata.blocks() * 512 >= len, "the file is not sparse");
        let mut start = [1; 6];
        file.read_exact_at(&mut start, 0).unwrap();
        assert_eq!(&start, b"kept\0\0");
    }

    #[test]
    fn running_out_of_room_midway_gives_the_space_back() {
        let file = tempfile::tempfile().unwrap();
        extend(&file, 4096).unwrap();
        let half_done = |_| file.set_len(1 << 19).and(Err(Errno::ENOSPC.into()));
        assert_eq!(extend_with(&file, 1 << 20, half_done).unwrap_err().kind(), io::ErrorKind::StorageFull);
        assert_eq!(file.metadata().unwrap().len(), 4096);
    }

    #[test]
    fn only_what_is_added_needs_room() {
        let file = tempfile::tempfile().unwrap();
        extend(&file, 16 << 20).unwrap();
        file.set_len(17 << 20).unwrap();
        extend_with(&file, 20 << 20, xfs(&file, 8 << 20)).unwrap();
        assert!(file.metadata().unwrap().blocks() * 512 >= 20 << 20);
    }

    #[test]
    fn holes_that_cannot_all_be_filled_are_left() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"first", 0).unwrap();
        file.set_len(15 << 40).unwrap();
        assert_eq!(fill_holes(&file, 15 << 40).unwrap_err().kind(), io::ErrorKind::StorageFull);
        assert!(file.metadata().unwrap().blocks() * 512 < 1 << 20);
    }
}
