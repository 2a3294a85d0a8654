//! Finds and changes the pages of a file, knowing only what `docs/file-format.md` says.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh64::xxh64;

use super::specimen::Specimen;

pub const PAGE: usize = 4096;
pub const NODE: u8 = 1;
pub const BITMAP: u8 = 2;
pub const BITMAP_DIRECTORY: u8 = 3;
pub const BACKLOG_NODE: u8 = 4;

pub fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap())
}

pub fn u16_at(bytes: &[u8], at: usize) -> usize {
    u16::from_le_bytes([bytes[at], bytes[at + 1]]).into()
}

pub fn position(page: &[u8], wanted: &[u8]) -> Option<usize> {
    page.windows(wanted.len()).position(|window| window[0] == wanted[0] && window == wanted)
}

/// Where each cell of a node begins and ends.
pub fn cells(node: &[u8]) -> Vec<std::ops::Range<usize>> {
    let count = u16_at(node, 26);
    let mut start = 32 + 6 * count;
    let ends = (0..count).map(|index| u16_at(node, 32 + 4 * count + 2 * index));
    ends.map(|end| std::mem::replace(&mut start, end)..end).collect()
}

pub fn keys_in(node: &[u8]) -> Vec<String> {
    let key = |start| &node[start + 2..][..u16_at(node, start) & 0x7FF];
    cells(node).into_iter().map(|cell| String::from_utf8_lossy(key(cell.start)).into_owned()).collect()
}

/// The pages that a branch refers to.
pub fn children(branch: &[u8]) -> Vec<u64> {
    cells(branch).into_iter().map(|cell| u64_at(branch, cell.end - 24) & 0xFFFF_FFFF_FFFF).collect()
}

/// The checksum that ends a header or a superblock.
pub fn seal_tail(bytes: &mut [u8]) {
    let (body, sum) = bytes.split_last_chunk_mut().unwrap();
    *sum = xxh64(body, 0).to_le_bytes();
}

impl Specimen {
    pub fn page(&self, id: u64) -> Vec<u8> {
        let mut page = vec![0; PAGE];
        File::open(&self.path).unwrap().read_exact_at(&mut page, id * PAGE as u64).unwrap();
        page
    }

    /// Leaves every checksum as it is.
    pub fn damage(&self, id: u64, edit: impl FnOnce(&mut [u8])) {
        let mut page = self.page(id);
        edit(&mut page);
        OpenOptions::new()
            .write(true)
            .open(&self.path)
            .unwrap()
            .write_all_at(&page, id * PAGE as u64)
            .unwrap();
    }

    pub fn flip(&self, id: u64, byte: usize) {
        self.damage(id, |page| page[byte] ^= 0x10);
    }

    pub fn wipe(&self, id: u64) {
        self.damage(id, |page| page.fill(0));
    }

    /// Changes a page as a fault in the writer would: every checksum on the way to it is made right.
    pub fn forge(&self, id: u64, edit: &dyn Fn(&mut [u8])) {
        let old = self.page(id)[..8].to_vec();
        self.damage(id, |page| {
            edit(page);
            let sum = xxh64(&page[8..], 0);
            page[..8].copy_from_slice(&sum.to_le_bytes());
        });
        let new = self.page(id)[..8].to_vec();
        let parents = self.sealed_pages().into_iter();
        for (parent, page) in parents.chain([1, 2].map(|slot| (slot, self.page(slot)))) {
            match position(&page, &old) {
                Some(at) if parent > 2 => self.forge(parent, &|page| page[at..at + 8].copy_from_slice(&new)),
                Some(at) => self.damage(parent, |page| {
                    page[at..at + 8].copy_from_slice(&new);
                    seal_tail(page);
                }),
                None => {}
            }
        }
    }

    /// The newest page of a tree or of the bitmap that `wanted` accepts.
    pub fn newest(&self, page_type: u8, wanted: impl Fn(&[u8]) -> bool) -> u64 {
        let found = self.sealed_pages().into_iter().filter(|(_, page)| page[24] == page_type && wanted(page));
        found.max_by_key(|(_, page)| u64_at(page, 16)).unwrap().0
    }

    pub fn leaf_of(&self, key: &str) -> u64 {
        self.newest(NODE, |page| page[25] == 0 && keys_in(page).iter().any(|own| own == key))
    }

    pub fn parent_of(&self, child: u64) -> u64 {
        self.newest(NODE, |page| page[25] > 0 && children(page).contains(&child))
    }

    pub fn manifest_leaf(&self) -> u64 {
        self.leaf_of("\u{FFFD}manifest")
    }

    /// The last page of the file that begins with `text`.
    pub fn extent_of(&self, text: &str) -> u64 {
        self.bytes().chunks(PAGE).rposition(|page| page.starts_with(text.as_bytes())).unwrap() as u64
    }

    pub fn sealed_pages(&self) -> Vec<(u64, Vec<u8>)> {
        let bytes = self.bytes();
        let pages = (0..).zip(bytes.chunks(PAGE)).skip(3);
        pages.filter(|(id, page)| u64_at(page, 8) == *id).map(|(id, page)| (id, page.to_vec())).collect()
    }
}
