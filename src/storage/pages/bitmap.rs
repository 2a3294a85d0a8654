//! The bitmap as the file holds it: pages of bits, and a chain of directory pages that link to them.
//! They are copied on write like a tree's, and are themselves marked as in use.

use super::Bits;
use super::page::{self, HEADER_BYTES, PageType};
use super::pager::Pager;
use crate::format::bytes::{Put, Reader};
use crate::format::{FIXED_PAGES, PageId, Superblock};
use crate::model::Result;

const LINK_BYTES: usize = 16;

/// A page and its checksum. A page of bits that are all clear is left out, and has page 0.
pub type Link = (PageId, u64);

#[derive(Clone, Debug)]
pub struct Bitmap {
    pub used: Bits,
    pub(super) chunks: Vec<Link>,
    pub(super) directory: Vec<PageId>,
}

impl Bitmap {
    /// A bitmap that is not stored yet, in which only the fixed pages and the ring are in use.
    pub fn blank(superblock: &Superblock) -> Self {
        let mut used = Bits::new(superblock.file_pages);
        used.insert(0..FIXED_PAGES);
        used.insert(superblock.ring.clone());
        Self { used, chunks: Vec::new(), directory: Vec::new() }
    }

    pub fn load(pager: &Pager, superblock: &Superblock) -> Result<Self> {
        let read = |(id, checksum): Link, page_type| {
            let bytes = pager.read(id, 1)?;
            page::verify(&bytes, id, checksum, page_type).map(|()| bytes)
        };
        let mut bitmap =
            Self { used: Bits::new(superblock.file_pages), chunks: Vec::new(), directory: Vec::new() };
        let mut chunks = bitmap.used.words.chunks_mut(words_per_chunk(pager.page_size())).peekable();
        let mut next = (superblock.bitmap_page, superblock.bitmap_checksum);
        while chunks.peek().is_some() {
            let directory = read(next, PageType::BitmapDirectory)?;
            bitmap.directory.push(next.0);
            let mut reader = Reader(&directory[HEADER_BYTES..]);
            let mut links = std::iter::from_fn(|| Some((PageId(reader.u64()?), reader.u64()?)));
            next = links.next().unwrap_or_default();
            for (link, words) in links.zip(&mut chunks) {
                if link.0 != PageId(0) {
                    let bits = read(link, PageType::Bitmap)?;
                    let stored = bits[HEADER_BYTES..].as_chunks().0;
                    words.iter_mut().zip(stored).for_each(|(word, bytes)| *word = u64::from_le_bytes(*bytes));
                }
                bitmap.chunks.push(link);
            }
        }
        Ok(bitmap)
    }

    /// The pages that hold the bitmap.
    pub fn own_pages(&self) -> impl Iterator<Item = PageId> {
        let chunks = self.chunks.iter().map(|(id, _)| *id).filter(|id| *id != PageId(0));
        chunks.chain(self.directory.iter().copied())
    }

    /// The most pages that storing it can take.
    pub fn most_pages(&self) -> u64 {
        (self.chunks.len() + self.directory.len()) as u64
    }
}

pub(super) fn words_per_chunk(page_size: usize) -> usize {
    (page_size - HEADER_BYTES) / size_of::<u64>()
}

/// The first link of a directory page leads to the next one.
pub(super) fn chunks_per_directory_page(page_size: usize) -> usize {
    (page_size - HEADER_BYTES) / LINK_BYTES - 1
}

pub(super) fn encode_directory(next: Link, chunks: &[Link]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (id, checksum) in std::iter::once(&next).chain(chunks) {
        bytes.put_u64(id.0);
        bytes.put_u64(*checksum);
    }
    bytes
}
