//! Compaction: a store is copied into well-filled pages of a new file, which then takes its name. The old
//! file stays locked until it has, so no commit can fall between the two.

mod copy;
mod diff;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use self::copy::{Copied, Files, copy_tree};
use self::diff::Diff;
use super::filling::{Filling, build_snapshot_table, fill_store, with_room};
use super::inspect::open_pager;
use crate::clock::SystemClock;
use crate::disk::{Careful, FileDisk, NewFile};
use crate::format::{Header, RegionKind, Root, Superblock, belongs_to_cluster, default_ring_bytes, manifest};
use crate::model::{Error, Layout, Options, ReadMode, Result, Revision, Shares, check_layout};
use crate::storage::Storage;
use crate::storage::offline::{Bitmap, Pager, advise_repair, needs_repair, read_manifest, read_snapshots};

const REPORT_EVERY_KEYS: u64 = 256;

/// How to compact a store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CompactOptions {
    /// The new size in bytes. Default: the size that it has.
    pub size: Option<u64>,
}

/// Rewrites the store at `path` into well-filled pages. It needs room for a second file beside it, and after
/// any failure the store holds what it did.
///
/// Revisions, snapshots, retry tokens, the clock, and the file's owner, mode, access list and extended
/// attributes are kept. A watch cannot resume from before the last revision. `progress` counts keys, those of snapshots too.
pub fn compact(
    path: impl AsRef<Path>,
    options: &CompactOptions,
    mut progress: impl FnMut(u64, u64),
) -> Result<()> {
    let path = path.as_ref();
    replace(path, options, &mut progress).map_err(|error| error.about(path.display()))
}

fn replace(path: &Path, options: &CompactOptions, progress: &mut dyn FnMut(u64, u64)) -> Result<()> {
    let disk = Arc::new(FileDisk::open(path, ReadMode::Pread)?);
    let (mut pager, mut front) = open_pager(disk.clone())?;
    if front.superblock.member.is_some() {
        return Err(belongs_to_cluster());
    }
    let original = path.metadata().map_err(|cause| Error::io("open the file", &cause))?;
    if original.nlink() > 1 {
        let problem = "the file has other hard links, which would keep the old store; remove them first";
        return Err(Error::bad_request(problem));
    }
    let layout = layout_like(&front.superblock, options.size);
    let resized = match options.size {
        Some(_) => Some(check_layout(&layout).and_then(|()| Header::plan(&layout, pager.header().identity))?),
        None => None,
    };
    let (file_pages, ring) = (front.superblock.file_pages, front.superblock.ring.clone());
    if !front.superblock.clean || front.superblock.backlog.top.is_some() {
        merge_everything(disk.clone())?;
        (pager, front) = open_pager(disk.clone())?;
    }
    let old = &front.superblock;
    manifest::check_features(&read_manifest(&pager, old).map_err(advise_repair)?, true)?;
    if old.unmerged.is_some() || old.backlog.top.is_some() {
        return Err(needs_repair());
    }

    let shape = match resized {
        Some(header) => Superblock::blank(Header { minor: old.header.minor, ..header }),
        None => Superblock { file_pages, ring, ..Superblock::blank(old.header) },
    };
    let blank = Superblock {
        epoch: old.epoch,
        tail: old.tail,
        log_head: old.tail.position,
        revision_floor: old.revision_floor,
        history_position: old.tail.position,
        history_revision: old.tail.revision,
        time_ms: old.time_ms,
        clock_offset: old.clock_offset,
        ..shape
    };
    let file = NewFile::in_place_of(&disk, path)?;
    fill_store(&file, blank, &layout, |new, filling| {
        copy_store(Files { old: &pager, new }, old, filling, progress)
    })
    .map_err(advise_repair)?;
    file.publish()
}

/// Leaves the log and the backlog empty. If they have no room in the tree, the file grows until they do.
fn merge_everything(disk: Arc<FileDisk>) -> Result<()> {
    let storage = Storage::open(Arc::new(Careful(disk)), Arc::new(SystemClock), Options::default())?;
    with_room(&storage, || storage.checkpoint())?;
    storage.close()
}

/// The layout that the store was made with, as nearly as its regions tell, at `size` if one is given.
fn layout_like(store: &Superblock, size: Option<u64>) -> Layout {
    let (header, made) = (&store.header, Superblock::blank(store.header));
    let regions = made.regions();
    let percent = |kind| {
        let pages: u64 = regions.of(kind).map(|pages| pages.end - pages.start).sum();
        (pages * 100).div_ceil(made.file_pages) as u8
    };
    let default_ring = default_ring_bytes(made.file_bytes()) / header.page_size as u64;
    Layout {
        size: size.unwrap_or(store.file_bytes()),
        page_size: header.page_size as u32,
        inline_threshold: Some(header.inline_threshold as u32),
        shares: Shares {
            wal: (made.ring_pages().abs_diff(default_ring) > 1).then(|| percent(RegionKind::Wal)),
            metadata: percent(RegionKind::Metadata),
            bitmap: percent(RegionKind::Bitmap),
            snapshots: percent(RegionKind::Snapshots),
            reserved: percent(RegionKind::Reserved),
        },
    }
}

/// Every tree's pages are of the first generation, so that any snapshot may share any of them.
fn copy_store(
    files: Files<'_>,
    old: &Superblock,
    filling: &mut Filling<'_, '_>,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<()> {
    let mut snapshots = read_snapshots(files.old, old)?;
    snapshots.sort_by_key(|(_, record)| Reverse(record.generation));
    let total = old.data.keys() + snapshots.iter().map(|(_, record)| record.data.keys()).sum::<u64>();
    let mut done = 0_u64;

    filling.next.region = RegionKind::Metadata;
    filling.next.superblock.metadata =
        copy_tree(files, filling, &Copied::default(), old.metadata, &mut || ())?.new;
    filling.next.region = RegionKind::Data;
    let live = copy_tree(files, filling, &Copied::default(), old.data, &mut || {
        done += 1;
        if done.is_multiple_of(REPORT_EVERY_KEYS) {
            progress(done, total);
        }
    })?;
    filling.next.superblock.data = live.new;

    // A rollback raises the floor and begins a new line of descent. Of each line, the tree copied last.
    let mut lines = BTreeMap::from([(old.revision_floor, live)]);
    for (_, record) in &mut snapshots {
        if filling.lacking > 0 {
            // Packed anew, what the snapshots alone hold can straddle twice as many pages.
            let used = Bitmap::load(files.old, old)?.used.count(0..old.file_pages);
            filling.lacking += 2 * used.saturating_sub(old.ring_pages() + old.data.pages());
            return Ok(());
        }
        let like = most_like(files.old, &lines, &record.data)?;
        let copied = copy_tree(files, filling, &like, record.data, &mut || ())?;
        lines.insert(record.revision_floor, copied);
        record.data = copied.new;
        done += copied.new.keys();
        progress(done, total);
    }
    filling.next.superblock.generation = old.generation.next();
    filling.next.region = RegionKind::Snapshots;
    filling.next.superblock.snapshots = build_snapshot_table(filling, &mut snapshots)?;
    progress(total, total);
    Ok(())
}

fn most_like(pager: &Pager, lines: &BTreeMap<Revision, Copied>, tree: &Root) -> Result<Copied> {
    let (mut best, mut fewest) = (Copied::default(), u64::MAX);
    for candidate in lines.values() {
        let differences =
            if lines.len() == 1 { 0 } else { Diff::new(pager, &candidate.old, tree).count(fewest)? };
        if differences < fewest {
            (best, fewest) = (*candidate, differences);
        }
    }
    Ok(best)
}
