//! Hands out pages for the next version of the file. A page that is freed stays out of reach until
//! every version that used it is gone: the one on disk, and those that readers still hold.

use super::bitmap::{Link, chunks_per_directory_page, encode_directory, words_per_chunk};
use super::page::PageType;
use super::{Bitmap, Bits};
use crate::format::{PageId, PageRange, RegionKind, Regions};
use crate::model::{Error, ErrorKind, Result};

pub struct Allocator {
    bitmap: Bitmap,
    /// In use now, or by a version that is still held.
    taken: Bits,
    changed_chunks: Vec<bool>,
    page_size: usize,
    regions: Regions,
    /// For each kind of region, the stretches that have not been searched yet, last first.
    unsearched: [Vec<PageRange>; RegionKind::ALL.len()],
    /// Where pages go, in this order, once their own region is full.
    overflow: &'static [RegionKind],
}

impl Allocator {
    /// Data is placed from `cursor` on, and round. That keeps writes in long runs, since the pages
    /// ahead have had the longest time to become free.
    pub fn new(mut bitmap: Bitmap, mut taken: Bits, regions: Regions, page_size: usize, cursor: u64) -> Self {
        let file_pages = regions.iter().last().map_or(0, |(_, pages)| pages.end);
        bitmap.used.grow(file_pages);
        taken.grow(file_pages);
        taken.insert_all(&bitmap.used);
        let chunks = bitmap.used.words.chunks(words_per_chunk(page_size));
        let unstored = |(index, words): (usize, &[u64])| {
            index >= bitmap.chunks.len() && words.iter().any(|&word| word != 0)
        };
        let changed_chunks: Vec<_> = chunks.enumerate().map(unstored).collect();
        bitmap.chunks.resize(changed_chunks.len(), Link::default());
        let unsearched = RegionKind::ALL.map(|kind| {
            let cursor = if kind == RegionKind::Data { cursor } else { 0 };
            let ahead = regions.of(kind).map(|pages| pages.start.max(cursor)..pages.end);
            let behind = regions.of(kind).map(|pages| pages.start..pages.end.min(cursor));
            let mut stretches: Vec<_> = ahead.chain(behind).collect();
            stretches.reverse();
            stretches
        });
        Self {
            bitmap,
            taken,
            changed_chunks,
            page_size,
            regions,
            unsearched,
            overflow: &[RegionKind::Data, RegionKind::Reserved],
        }
    }

    /// Lets data go to the regions that spill into it, as a last resort. A step that moves pages out of those
    /// leaves its room there, and the space budget counts on getting it back.
    pub fn use_every_region(&mut self) {
        self.overflow =
            &[RegionKind::Data, RegionKind::Reserved, RegionKind::Metadata, RegionKind::Snapshots];
    }

    pub fn used(&self) -> &Bits {
        &self.bitmap.used
    }

    pub fn cursor(&self) -> u64 {
        self.unsearched[RegionKind::Data as usize].last().map_or(0, |stretch| stretch.start)
    }

    /// Pages of one kind of region that can be had now.
    pub fn available(&self, kind: RegionKind) -> u64 {
        self.regions.of(kind).map(|pages| self.taken.count_absent(pages)).sum()
    }

    pub fn available_for_data(&self) -> u64 {
        self.available(RegionKind::Data) + self.available(RegionKind::Reserved)
    }

    /// From one to `most` pages in a row. A full region spills into data, and data into the reserved one.
    pub fn allocate(&mut self, preferred: RegionKind, most: u64) -> Result<PageRange> {
        for kind in [preferred].into_iter().chain(self.overflow.iter().copied()) {
            let stretches = &mut self.unsearched[kind as usize];
            while let Some(stretch) = stretches.last_mut() {
                let Some(first) = self.taken.first_absent(stretch.clone()) else {
                    stretches.pop();
                    continue;
                };
                let limit = stretch.end.min(first + most);
                stretch.start = (first..limit).find(|&page| self.taken.contains(page)).unwrap_or(limit);
                let pages = first..stretch.start;
                rare!(ReservedRegionUsed if kind == RegionKind::Reserved);
                self.claim(pages.clone());
                return Ok(pages);
            }
        }
        Err(Error::new(ErrorKind::Full, "the file has no free page left"))
    }

    pub fn claim(&mut self, pages: PageRange) {
        self.taken.insert(pages.clone());
        self.bitmap.used.insert(pages.clone());
        self.note_change(pages);
    }

    pub fn free(&mut self, pages: PageRange) {
        if planted!(PageReusedEarly) {
            self.taken.remove(pages.clone());
        }
        self.bitmap.used.remove(pages.clone());
        self.note_change(pages);
    }

    /// Writes what changed of the bitmap. `write` stores a page's contents and returns its checksum. The link
    /// to the directory is `None` if nothing changed, and then no free page is needed.
    pub fn store(
        mut self,
        mut write: impl FnMut(PageId, PageType, &[u8]) -> Result<u64>,
    ) -> Result<(Bitmap, Option<Link>)> {
        let per_page = chunks_per_directory_page(self.page_size);
        let is_listed = self.bitmap.directory.len() == self.bitmap.chunks.len().div_ceil(per_page);
        if is_listed && !self.changed_chunks.contains(&true) {
            return Ok((self.bitmap, None));
        }
        for old in std::mem::take(&mut self.bitmap.directory) {
            self.free(old.0..old.0 + 1);
        }
        for _ in 0..self.bitmap.chunks.len().div_ceil(per_page) {
            let page = self.allocate(RegionKind::Bitmap, 1)?.start;
            self.bitmap.directory.push(PageId(page));
        }
        // Moving a chunk changes bits too, perhaps in another chunk. Each moves once at most.
        let mut moved = vec![false; self.changed_chunks.len()];
        while moved != self.changed_chunks {
            for (index, moved) in moved.iter_mut().enumerate() {
                if self.changed_chunks[index] && !std::mem::replace(moved, true) {
                    let new = PageId(self.allocate(RegionKind::Bitmap, 1)?.start);
                    let old = std::mem::replace(&mut self.bitmap.chunks[index].0, new);
                    if old != PageId(0) {
                        self.free(old.0..old.0 + 1);
                    }
                }
            }
        }

        let mut bitmap = self.bitmap;
        let contents = bitmap.used.words.chunks(words_per_chunk(self.page_size));
        for ((link, words), _) in
            bitmap.chunks.iter_mut().zip(contents).zip(moved).filter(|(_, moved)| *moved)
        {
            let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
            link.1 = write(link.0, PageType::Bitmap, &bytes)?;
        }
        let mut next = Link::default();
        for (&id, chunks) in bitmap.directory.iter().zip(bitmap.chunks.chunks(per_page)).rev() {
            next = (id, write(id, PageType::BitmapDirectory, &encode_directory(next, chunks))?);
        }
        Ok((bitmap, Some(next)))
    }

    fn note_change(&mut self, pages: PageRange) {
        let per_chunk = 64 * words_per_chunk(self.page_size) as u64;
        self.changed_chunks[(pages.start / per_chunk) as usize..pages.end.div_ceil(per_chunk) as usize]
            .fill(true);
    }
}
