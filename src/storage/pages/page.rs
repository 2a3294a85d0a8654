//! What every page of a tree or of the bitmap begins with: its checksum, number, generation and type.

use crate::format::bytes::Reader;
use crate::format::{Generation, PageId, checksum};
use crate::model::{Error, Result};

pub const HEADER_BYTES: usize = 32;
const TYPE_AT: usize = 24;
/// From here to the end of the header, each type keeps fields of its own.
pub const FIELDS_AT: usize = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageType {
    Node = 1,
    Bitmap = 2,
    BitmapDirectory = 3,
    /// A node whose leaves may hold deletions.
    BacklogNode = 4,
}

/// Completes a page's header. Returns the checksum, which covers all the page after it.
pub fn seal(page: &mut [u8], id: PageId, generation: Generation, page_type: PageType) -> u64 {
    page[8..16].copy_from_slice(&id.0.to_le_bytes());
    page[16..TYPE_AT].copy_from_slice(&generation.0.to_le_bytes());
    page[TYPE_AT] = page_type as u8;
    let sum = checksum(&page[8..]);
    page[..8].copy_from_slice(&sum.to_le_bytes());
    sum
}

/// Checks that a page is the one that a reference expects.
pub fn verify(page: &[u8], id: PageId, expected: u64, page_type: PageType) -> Result<()> {
    let mut header = Reader(page);
    let (stored, own_id) = (header.u64(), header.u64());
    let actual = checksum(&page[8..]);
    if stored != Some(actual) {
        Err(damaged(id, "its checksum is wrong"))
    } else if actual != expected && !planted!(LostWriteBelieved)
        || own_id != Some(id.0)
        || page[TYPE_AT] != page_type as u8
    {
        Err(damaged(id, "it is not the page that was written there, so a write was lost or misplaced"))
    } else {
        Ok(())
    }
}

#[inline]
pub fn is_in_backlog(page: &[u8]) -> bool {
    page[TYPE_AT] == PageType::BacklogNode as u8
}

pub fn stated_checksum(page: &[u8]) -> u64 {
    Reader(page).u64().unwrap_or_default()
}

/// Whether it is as it was once sealed, here or elsewhere.
pub fn is_intact(page: &[u8]) -> bool {
    stated_checksum(page) == checksum(&page[8..])
}

/// The generation that a page says it was written in.
pub fn generation(page: &[u8]) -> Generation {
    Generation(Reader(&page[16..]).u64().unwrap_or_default())
}

pub fn damaged(id: PageId, problem: &str) -> Error {
    Error::corrupt(format!("{id} is damaged: {problem}")).at_page(id.0)
}
