//! Filling a new store bottom up, as restore and compact do. If the data does not fit, the pages that it
//! lacks are counted, so that the error can name a size that would do.

use std::sync::Arc;

use crate::disk::NewFile;
use crate::format::{Generation, Header, PageId, PageRange, RegionKind, Root, SnapshotRecord, Superblock};
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, Layout, ReadMode, Result, Revision};
use crate::storage::offline::{
    Builder, CacheKey, Extent, NextVersion, Pager, Pages, create_with, reserve_pages,
};
use crate::storage::{Entry, Kind, Storage};

pub struct Filling<'d, 'a> {
    pub next: &'d mut NextVersion<'a>,
    /// The pages that found no room. Once there are any, the trees lead nowhere.
    pub lacking: u64,
}

/// Makes `file` the store `blank` with the trees that `fill` builds. `layout` says how a larger one would be
/// divided.
pub fn fill_store(
    file: &NewFile,
    blank: Superblock,
    layout: &Layout,
    fill: impl FnOnce(&Pager, &mut Filling<'_, '_>) -> Result<()>,
) -> Result<()> {
    create_with(Arc::new(file.disk(ReadMode::Pread)?), blank, |next| {
        let available = |next: &NextVersion<'_>| {
            next.allocator.available(RegionKind::Data) + next.allocator.available(RegionKind::Reserved)
        };
        let before = available(next);
        let mut filling = Filling { next, lacking: 0 };
        fill(filling.next.pager(), &mut filling)?;
        let (pages, made) = (before - available(filling.next) + filling.lacking, &filling.next.superblock);
        if filling.lacking == 0 && holds(made, pages, made.data.level) {
            return Ok(());
        }
        let advice = match sufficient_size(made, layout, pages) {
            Some(size) => format!("a size of {}MiB would do", size >> 20),
            None => "no size would do".to_owned(),
        };
        Err(Error::new(
            ErrorKind::Full,
            format!("the data does not fit in {}; {advice}", Size(made.file_bytes())),
        ))
    })
}

/// Whether a store of that shape holds `pages` of data and still has room for its checkpoints.
fn holds(store: &Superblock, pages: u64, level: u8) -> bool {
    let regions = store.regions();
    let size = |kind| regions.of(kind).map(|pages| pages.end - pages.start).sum::<u64>();
    // A page of the bitmap covers more than seven pages for each of its bytes, and a checkpoint needs two copies.
    let bitmap = store.file_pages / (7 * store.header.page_size as u64) + 2;
    let spilled = (2 * bitmap).saturating_sub(size(RegionKind::Bitmap));
    pages + spilled + reserve_pages(level, spilled) <= size(RegionKind::Data) + size(RegionKind::Reserved)
}

/// In whole MiB, and with some room to spare.
fn sufficient_size(too_small: &Superblock, layout: &Layout, pages: u64) -> Option<u64> {
    let mut size = too_small.file_bytes();
    loop {
        size = (size + size / 32).next_multiple_of(1 << 20);
        let header = Header::plan(&Layout { size, ..layout.clone() }, too_small.header.identity).ok()?;
        if holds(&Superblock::blank(header), pages + pages / 16, too_small.data.level) {
            return Some(size);
        }
    }
}

pub fn build_snapshot_table(
    pages: &mut impl Pages,
    snapshots: &mut [(String, SnapshotRecord)],
) -> Result<Root> {
    // Later edits carry their generation as a revision, and so win over these rows.
    let revision = Revision(pages.generation().0);
    let mut builder = Builder::new(pages, Root::default());
    snapshots.sort_by(|left, right| left.0.cmp(&right.0));
    for (name, record) in snapshots {
        builder
            .push_entry(Entry { revision, ..Entry::new(name.as_bytes(), Kind::Bytes, &record.encode()) })?;
    }
    builder.finish()
}

impl Filling<'_, '_> {
    fn or_count<T>(&mut self, written: Result<T>, pages: usize, stand_in: T) -> Result<T> {
        match written {
            Err(error) if error.kind() == ErrorKind::Full => {
                self.lacking += pages as u64;
                Ok(stand_in)
            }
            written => written,
        }
    }
}

impl Pages for Filling<'_, '_> {
    fn header(&self) -> &Header {
        self.next.header()
    }

    fn generation(&self) -> Generation {
        self.next.generation()
    }

    fn write_node(&mut self, _: bool, lay_out: impl FnOnce(&mut [u8])) -> Result<(PageId, u64)> {
        let written = self.next.write_node(false, lay_out);
        self.or_count(written, 1, (PageId(0), 0))
    }

    fn write_extent(&mut self, bytes: &[u8]) -> Result<Extent> {
        let (written, pages) = (self.next.write_extent(bytes), bytes.len().div_ceil(self.header().page_size));
        self.or_count(written, pages, Extent { first: PageId(0), pages: pages as u16, checksum: 0 })
    }

    fn free(&mut self, pages: PageRange, key: CacheKey) {
        self.next.free(pages, key);
    }

    fn is_spent(&self) -> bool {
        false
    }
}

/// Grows the file until `work` fits.
pub fn with_room<T>(storage: &Storage, work: impl Fn() -> Result<T>) -> Result<T> {
    loop {
        match work() {
            Err(error) if error.kind() == ErrorKind::Full => {
                let size = storage.version().superblock.file_bytes();
                storage.grow(size + size / 8)?;
            }
            outcome => return outcome,
        }
    }
}
