//! A version that the file has been switched to, with the small tables that are kept in memory.

use std::sync::Arc;

use crate::format::{Generation, PageRange, RegionKind, SnapshotRecord, Superblock, manifest};
use crate::model::{Error, ErrorKind, Manifest, Quoted, Result};
use crate::storage::pages::{Bitmap, Bits, ExtentList, Fetch, Pager, value_of};
use crate::storage::pending::Layer;
use crate::storage::record::{ChangeList, OwnedCell, Span};
use crate::storage::tree::{Sharing, Tree};

/// In the metadata tree.
pub const MANIFEST_KEY: &[u8] = b"\xFFmanifest";

pub type Snapshots = Vec<(String, SnapshotRecord)>;

/// For each kind of region.
pub type FreePages = [u64; RegionKind::ALL.len()];

#[derive(Clone)]
pub struct Version {
    pub superblock: Superblock,
    pub bitmap: Bitmap,
    free_pages: FreePages,
    /// In the order of their names.
    pub snapshots: Arc<Snapshots>,
    /// Changes that belong in damaged pages. They stay above the tree until a repair.
    pub unmerged: Option<Arc<Layer>>,
}

impl Version {
    /// Reads what it does not have in common with `previous`.
    pub fn load(
        pager: &Pager,
        superblock: Superblock,
        bitmap: Bitmap,
        previous: Option<&Self>,
    ) -> Result<Self> {
        let snapshots =
            match previous.filter(|previous| previous.superblock.snapshots == superblock.snapshots) {
                Some(previous) => previous.snapshots.clone(),
                None => Arc::new(read_snapshots(pager, &superblock)?),
            };
        let unmerged = match previous.filter(|previous| previous.superblock.unmerged == superblock.unmerged) {
            Some(previous) => previous.unmerged.clone(),
            None => read_unmerged(pager, &superblock)?.map(|changes| Arc::new(Layer::of(&changes))),
        };
        let free_pages = free_pages(&superblock, &bitmap.used);
        Ok(Self { superblock, bitmap, free_pages, snapshots, unmerged })
    }

    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.superblock.backlog.top.is_some()
    }

    /// The record that the trees hold for `key`.
    #[inline]
    pub fn get(&self, pager: &Pager, key: &[u8], fetch: Fetch) -> Result<Option<OwnedCell>> {
        let get = |root| Tree { pager, root }.get(key, fetch);
        if Span::is_system(key) {
            return get(&self.superblock.metadata);
        }
        if self.has_backlog()
            && let Some(change) = get(&self.superblock.backlog)?
        {
            return Ok(Some(change).filter(|change| !change.cell().kind().is_deletion()));
        }
        get(&self.superblock.data)
    }

    pub fn snapshot(&self, name: &str) -> Result<&SnapshotRecord> {
        match self.snapshots.binary_search_by(|(other, _)| other.as_str().cmp(name)) {
            Ok(index) => Ok(&self.snapshots[index].1),
            Err(_) => Err(Error::new(
                ErrorKind::NoSuchSnapshot,
                format!("no snapshot is named {}", Quoted(name.as_bytes())),
            )),
        }
    }

    /// What the live tree shares pages with.
    pub fn sharing_with_live<'a>(&self, pager: &'a Pager) -> Sharing<'a> {
        Sharing::new(pager, self.snapshots.iter().map(|(_, record)| (record.generation, record.data)))
    }

    /// What one snapshot shares pages with.
    pub fn sharing_with_snapshot<'a>(&self, pager: &'a Pager, name: &str) -> Sharing<'a> {
        let others = self.snapshots.iter().filter(|(other, _)| other != name);
        let live = (self.superblock.generation, self.superblock.data);
        Sharing::new(pager, others.map(|(_, record)| (record.generation, record.data)).chain([live]))
    }

    /// The pages that neither this nor any of `others` uses.
    pub fn free_pages_beside(&self, others: &[Arc<Self>]) -> FreePages {
        let mut earlier = others.iter().filter(|other| other.generation() != self.generation()).peekable();
        if earlier.peek().is_none() {
            return self.free_pages;
        }
        let mut taken = self.bitmap.used.clone();
        earlier.for_each(|other| taken.insert_all(&other.bitmap.used));
        free_pages(&self.superblock, &taken)
    }

    /// For a reader of this version that also holds `pages`, which lie within `file_pages`.
    pub fn with_pages(&self, pages: impl Iterator<Item = PageRange>, file_pages: u64) -> Self {
        let mut version = self.clone();
        version.bitmap.used.grow(file_pages);
        pages.for_each(|pages| version.bitmap.used.insert(pages));
        version
    }

    pub fn generation(&self) -> Generation {
        self.superblock.generation
    }
}

fn free_pages(superblock: &Superblock, taken: &Bits) -> FreePages {
    let regions = superblock.regions();
    RegionKind::ALL.map(|kind| regions.of(kind).map(|pages| taken.count_absent(pages)).sum())
}

/// For what cannot be done while damage keeps changes out of the data tree.
pub fn needs_repair() -> Error {
    Error::corrupt("the store has damaged pages; run \"jubectl repair\" first")
}

pub fn read_manifest(pager: &Pager, superblock: &Superblock) -> Result<Manifest> {
    let found = Tree { pager, root: &superblock.metadata }.get(MANIFEST_KEY, Fetch::Last)?;
    let found = found.ok_or_else(|| Error::corrupt("the manifest is missing"))?;
    manifest::decode(&value_of(pager, &found.cell().entry(), Fetch::Last)?, superblock)
}

pub fn read_snapshots(pager: &Pager, superblock: &Superblock) -> Result<Snapshots> {
    let mut snapshots = Vec::new();
    Tree { pager, root: &superblock.snapshots }.scan(Span::ALL, false, &mut |cell| {
        let record = SnapshotRecord::decode(&value_of(pager, &cell.entry(), Fetch::Last)?);
        let malformed =
            || Error::corrupt(format!("the record of the snapshot {} is malformed", Quoted(cell.key())));
        snapshots.push(String::from_utf8(cell.key().to_vec()).ok().zip(record).ok_or_else(malformed)?);
        Ok(true)
    })?;
    Ok(snapshots)
}

pub fn read_unmerged(pager: &Pager, superblock: &Superblock) -> Result<Option<ChangeList>> {
    let read = |list: &Vec<u8>| {
        let bytes = ExtentList::decode(list, pager)?.read(pager, Fetch::Last)?;
        ChangeList::check(bytes)
            .ok_or_else(|| Error::corrupt("the changes that await a repair are malformed"))
    };
    superblock.unmerged.as_ref().map(read).transpose()
}
