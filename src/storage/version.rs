//! The file as of one superblock switch. While a version is held, none of its pages is reused.

use std::sync::Arc;
use std::time::Duration;

use super::alloc::{Bitmap, Bits};
use super::cell::{ChangeList, Entry, OwnedCell};
use super::extent::ExtentList;
use super::pager::{Fetch, Pager};
use super::pending::Layer;
use super::span::Span;
use super::tree::{Sharing, Tree};
use crate::format::{Generation, RegionKind, Root, SnapshotRecord, Superblock, manifest};
use crate::model::{Error, ErrorKind, Manifest, Quoted, Result, Revision};

/// In the metadata tree.
pub const MANIFEST_KEY: &[u8] = b"\xFFmanifest";

pub type Snapshots = Vec<(String, SnapshotRecord)>;

/// For each kind of region.
type FreePages = [u64; RegionKind::ALL.len()];

pub struct Version {
    pub superblock: Superblock,
    pub bitmap: Bitmap,
    pub(super) free_pages: FreePages,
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

    pub fn generation(&self) -> Generation {
        self.superblock.generation
    }
}

/// Users' data as it was at one revision.
#[derive(Clone)]
pub struct View {
    pub version: Arc<Version>,
    pub(super) data: Root,
    pub(super) unmerged: Option<Arc<Layer>>,
    pub(super) floor: Revision,
    revision: Revision,
    /// Dropped last, so the store never takes a view that is gone for a passing reader.
    pin: Option<Arc<()>>,
}

impl View {
    /// Of a named snapshot, or of the version's own data tree, without its backlog.
    pub fn new(version: Arc<Version>, snapshot: Option<&str>) -> Result<Self> {
        let superblock = &version.superblock;
        let (data, unmerged, floor, revision) =
            match snapshot.map(|name| version.snapshot(name)).transpose()? {
                Some(record) => (record.data, None, record.revision_floor, record.revision),
                None => (
                    superblock.data,
                    version.unmerged.clone(),
                    superblock.revision_floor,
                    superblock.tail.revision,
                ),
            };
        Ok(Self { version, data, unmerged, floor, revision, pin: None })
    }

    /// Marks it as one that may be held for long.
    pub(super) fn pin(&mut self, uptime: Duration) -> Pin {
        let holders = Arc::downgrade(self.pin.insert(Arc::new(())));
        Pin { version: Arc::downgrade(&self.version), holders, since: uptime }
    }

    pub fn revision(&self) -> Revision {
        self.revision
    }

    pub fn keys(&self) -> u64 {
        self.data.keys()
    }
}

/// The store's note of a view that may be held for long.
pub struct Pin {
    version: std::sync::Weak<Version>,
    holders: std::sync::Weak<()>,
    since: Duration,
}

impl Pin {
    /// The uptime at which the view was opened, while it is open.
    pub fn open_since(&self) -> Option<Duration> {
        (self.holders.strong_count() > 0).then_some(self.since)
    }

    pub fn version(&self) -> Option<Arc<Version>> {
        self.version.upgrade().filter(|_| self.holders.strong_count() > 0)
    }
}

pub(super) fn free_pages(superblock: &Superblock, taken: &Bits) -> FreePages {
    let regions = superblock.regions();
    RegionKind::ALL.map(|kind| regions.of(kind).map(|pages| taken.count_absent(pages)).sum())
}

/// For what cannot be done while damage keeps changes out of the data tree.
pub fn needs_repair() -> Error {
    Error::corrupt("the store has damaged pages; run \"jubectl repair\" first")
}

/// The bytes of an entry's value, wherever they are.
#[inline]
pub fn value_of<'a>(pager: &Pager, entry: &Entry<'a>, fetch: Fetch) -> Result<std::borrow::Cow<'a, [u8]>> {
    if entry.kind.is_large() {
        return Ok(ExtentList::decode(entry.body, pager)?.read(pager, fetch)?.into());
    }
    Ok(entry.body.into())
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
