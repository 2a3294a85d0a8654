//! The two superblocks. They hold the same state, and each holds a copy of the header, so that losing
//! any one of the three pages loses nothing. One is never written unless the other is sound.

use flatbuffers::FlatBufferBuilder;

use super::bytes::{MAX_U48, Put, Reader};
use super::header::PAGE_SIZES;
use super::regions::MIN_RING_PAGES;
use super::{
    FIXED_PAGES, Generation, Header, MAX_FILE_BYTES, Membership, PageId, PageRange, Regions, Root, checksum,
};
use crate::clock::ClockOffset;
use crate::disk::{Aligned, Device, EMPTY_FILE_ADVICE, WriteHandle};
use crate::generated::disk;
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, Result, Revision};

/// A place between two groups of the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogMark {
    /// Pages written since the log began. It never wraps or restarts.
    pub position: u64,
    /// The checksum of the group before.
    pub checksum: u64,
    /// The last revision issued before.
    pub revision: Revision,
}

/// `schemas/disk.fbs` explains the fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub header: Header,
    pub generation: Generation,
    pub file_pages: u64,
    pub ring: PageRange,
    pub epoch: u64,
    pub tail: LogMark,
    pub log_head: u64,
    pub revision_floor: Revision,
    pub history_position: u64,
    pub history_revision: Revision,
    pub time_ms: u64,
    pub clock_offset: ClockOffset,
    pub clean: bool,
    pub data: Root,
    pub backlog: Root,
    pub metadata: Root,
    pub snapshots: Root,
    pub bitmap_page: PageId,
    pub bitmap_checksum: u64,
    pub unmerged: Option<Vec<u8>>,
    pub merges_locally: bool,
    pub member: Option<Membership>,
}

impl Superblock {
    /// Leaves room to count on from any revision or position that a file may hold.
    pub const MAX_COUNTER: u64 = 1 << 62;

    /// The state of a file that holds nothing yet, not even a manifest or a bitmap.
    pub fn blank(header: Header) -> Self {
        Self {
            header,
            generation: Generation(0),
            file_pages: header.shape.pages(),
            ring: header.shape.ring(),
            epoch: 0,
            tail: LogMark::default(),
            log_head: 0,
            revision_floor: Revision(0),
            history_position: 0,
            history_revision: Revision(0),
            time_ms: header.identity.created_at_ms,
            clock_offset: ClockOffset::default(),
            clean: true,
            data: Root::default(),
            backlog: Root::default(),
            metadata: Root::default(),
            snapshots: Root::default(),
            bitmap_page: PageId(0),
            bitmap_checksum: 0,
            unmerged: None,
            merges_locally: false,
            member: None,
        }
    }

    pub fn regions(&self) -> Regions {
        Regions::new(&self.header.shape, &self.ring, self.file_pages)
    }

    pub fn file_bytes(&self) -> u64 {
        self.header.offset(self.file_pages)
    }

    pub fn ring_pages(&self) -> u64 {
        self.ring.end - self.ring.start
    }

    /// Of two superblocks of one file, the one for which this is greater was written later.
    pub fn rank(&self) -> (Generation, u64) {
        (self.generation, self.member.as_ref().map_or(0, |member| member.ballot.serial))
    }

    /// Begins an epoch at `start`. No group behind that, of those written so far, is ever replayed.
    pub fn begin_epoch(&mut self, start: LogMark) {
        (self.epoch, self.clean) = (self.epoch + 1, false);
        if let Some(member) = &mut self.member {
            (member.epoch_start, member.epoch_start_checksum) = (start.position, start.checksum);
        }
    }

    /// This superblock with the ballot of `other`, if both are a member's.
    pub fn with_ballot_of(&self, other: &Self) -> Self {
        let mut own = self.clone();
        if let (Some(own), Some(other)) = (&mut own.member, &other.member) {
            own.ballot = other.ballot;
        }
        own
    }

    /// Moves on to `revision`, which no record reads as older than and no watch can start before.
    pub fn break_history(&mut self, revision: Revision) {
        (self.tail.revision, self.revision_floor) = (revision.max(self.tail.revision), revision);
        (self.history_position, self.history_revision) = (self.tail.position, revision);
    }

    /// Makes this the file's state. Every page that it refers to must be synced already.
    pub fn switch(&self, handle: &WriteHandle) -> Result<()> {
        let page = self.encode();
        (1..FIXED_PAGES).try_for_each(|slot| handle.write_durably(self.header.offset(slot), &page))
    }

    pub fn encode(&self) -> Aligned {
        let mut builder = FlatBufferBuilder::new();
        let fields = disk::SuperblockArgs {
            generation: self.generation.0,
            file_pages: self.file_pages,
            ring_start: self.ring.start,
            ring_pages: self.ring_pages(),
            epoch: self.epoch,
            log_tail: self.tail.position,
            tail_checksum: self.tail.checksum,
            log_head: self.log_head,
            revision: self.tail.revision.0,
            revision_floor: self.revision_floor.0,
            history_position: self.history_position,
            history_revision: self.history_revision.0,
            time_ms: self.time_ms,
            clock_offset_ms: self.clock_offset.ms,
            clock_changes: self.clock_offset.changes,
            clean: self.clean,
            merges_locally: self.merges_locally,
            data: Some(self.data.build(&mut builder)),
            backlog: Some(self.backlog.build(&mut builder)),
            metadata: Some(self.metadata.build(&mut builder)),
            snapshots: Some(self.snapshots.build(&mut builder)),
            bitmap_page: self.bitmap_page.0,
            bitmap_checksum: self.bitmap_checksum,
            unmerged: self.unmerged.as_ref().map(|extents| builder.create_vector(extents)),
            member: self.member.as_ref().map(|member| member.build(&mut builder)),
        };
        let table = disk::Superblock::create(&mut builder, &fields);
        builder.finish_minimal(table);

        let mut bytes = self.header.encode();
        bytes.put_u64(builder.finished_data().len() as u64);
        bytes.extend_from_slice(builder.finished_data());
        bytes.resize(self.header.page_size - size_of::<u64>(), 0);
        bytes.put_u64(checksum(&bytes));
        page_of(&self.header, &bytes)
    }

    pub fn decode(page: &[u8]) -> Result<Self> {
        let header = Header::decode(page)?;
        match page.split_last_chunk() {
            Some((body, sum))
                if page.len() == header.page_size && checksum(body) == u64::from_le_bytes(*sum) =>
            {
                Self::fields(header, Reader(&body[Header::BYTES..]))
                    .filter(Self::is_possible)
                    .ok_or_else(|| Error::corrupt("the superblock describes an impossible file"))
            }
            _ => Err(Error::corrupt("the superblock's checksum is wrong")),
        }
    }

    fn fields(header: Header, mut reader: Reader<'_>) -> Option<Self> {
        let len = reader.u64()? as usize;
        let table = flatbuffers::root::<disk::Superblock<'_>>(reader.take(len)?).ok()?;
        let revision = Revision(table.revision());
        Some(Self {
            header,
            generation: Generation(table.generation()),
            file_pages: table.file_pages(),
            ring: table.ring_start()..table.ring_start().checked_add(table.ring_pages())?,
            epoch: table.epoch(),
            tail: LogMark { position: table.log_tail(), checksum: table.tail_checksum(), revision },
            log_head: table.log_head(),
            revision_floor: Revision(table.revision_floor()),
            history_position: table.history_position(),
            history_revision: Revision(table.history_revision()),
            time_ms: table.time_ms(),
            clock_offset: ClockOffset { changes: table.clock_changes(), ms: table.clock_offset_ms() },
            clean: table.clean(),
            merges_locally: table.merges_locally(),
            data: Root::read(table.data())?,
            backlog: Root::read(table.backlog())?,
            metadata: Root::read(table.metadata())?,
            snapshots: Root::read(table.snapshots())?,
            bitmap_page: PageId(table.bitmap_page()),
            bitmap_checksum: table.bitmap_checksum(),
            unmerged: table.unmerged().map(|extents| extents.bytes().to_vec()),
            member: table.member().map_or(Some(None), |member| Membership::read(member).map(Some))?,
        })
    }

    fn is_possible(&self) -> bool {
        let shape = &self.header.shape;
        let ring_moved = self.ring.start >= shape.pages() && self.ring.end <= self.file_pages;
        let counters = [self.epoch, self.tail.position, self.log_head, self.tail.revision.0];
        (shape.pages()..=MAX_FILE_BYTES / self.header.page_size as u64).contains(&self.file_pages)
            && (self.ring == shape.ring() || ring_moved && self.ring_pages() >= MIN_RING_PAGES)
            && counters.iter().all(|&counter| counter < Self::MAX_COUNTER)
            && self.generation.0 < MAX_U48
            && self.history_position <= self.tail.position
    }
}

fn is_just_before(earlier: &Superblock, later: &Superblock) -> bool {
    let (generation, serial) = earlier.rank();
    later.generation == generation.next() || later.rank() == (generation, serial + 1)
}

fn page_of(header: &Header, bytes: &[u8]) -> Aligned {
    let mut page = Aligned::zeroed(header.page_size);
    page[..bytes.len()].copy_from_slice(bytes);
    page
}

/// How one of the three fixed pages compares with the file's state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Soundness {
    Sound,
    /// A superblock that an interrupted switch did not reach.
    Behind,
    Damaged(String),
}

/// What the front of a file says.
#[derive(Clone, Debug)]
pub struct Front {
    pub superblock: Superblock,
    /// The header, superblock A and superblock B.
    pub copies: [Soundness; 3],
}

impl Front {
    /// Never writes. Refuses a file that is foreign, truncated, newer, or has no sound superblock.
    pub fn read(device: &Device) -> Result<Self> {
        let file_bytes = device.len()?;
        if file_bytes == 0 {
            let message = format!("not a Jube store: the file is empty; {EMPTY_FILE_ADVICE}");
            return Err(Error::new(ErrorKind::NotAStore, message));
        }
        let mut front = vec![0; file_bytes.min(FIXED_PAGES * PAGE_SIZES[2] as u64) as usize];
        device.read_unmapped(0, &mut front)?;
        let page = |size: usize, slot: usize| front.get(slot * size..(slot + 1) * size).unwrap_or_default();

        // Without the header the page size is unknown, so every size is tried.
        let header = Header::decode(&front);
        let sizes =
            PAGE_SIZES.into_iter().filter(|&size| header.as_ref().map_or(true, |own| own.page_size == size));
        let slots = |size| [1, 2].map(|slot| Superblock::decode(page(size, slot)));
        let candidates: Vec<_> = sizes.flat_map(slots).collect();
        let errors = || {
            header.as_ref().err().into_iter().chain(candidates.iter().filter_map(|slot| slot.as_ref().err()))
        };
        if let Some(newer) = errors().find(|error| error.kind() == ErrorKind::Unsupported) {
            return Err(newer.clone());
        }
        let ours = |found: &&Superblock| header.as_ref().map_or(true, |own| *own == found.header);
        let newest = candidates.iter().flatten().filter(ours).max_by_key(|found| found.rank());
        let expected_bytes = match (newest, &header) {
            (Some(superblock), _) => superblock.file_bytes(),
            (None, Ok(header)) => header.offset(header.shape.pages()),
            (None, Err(error)) if errors().all(|error| error.kind() == ErrorKind::NotAStore) => {
                return Err(error.clone());
            }
            (None, Err(_)) => 0,
        };
        if file_bytes < expected_bytes {
            return Err(Error::corrupt(format!(
                "the file is truncated: it has {file_bytes} of its {expected_bytes} bytes ({}); restore a backup",
                Size(expected_bytes)
            )));
        }
        let superblock = newest.cloned().ok_or_else(|| {
            Error::corrupt("both superblocks (pages 1 and 2) are damaged or missing; restore a backup")
        })?;

        let size = superblock.header.page_size;
        let [a, b] = slots(size).map(|slot| match slot {
            Ok(found) if found == superblock => Soundness::Sound,
            Ok(found) if found.header == superblock.header && is_just_before(&found, &superblock) => {
                Soundness::Behind
            }
            Ok(_) => Soundness::Damaged("the superblock is out of date, or another store's".into()),
            Err(_) => Soundness::Damaged("the superblock's checksum is wrong".into()),
        });
        let first = if page(size, 0) == &*page_of(&superblock.header, &superblock.header.encode()) {
            Soundness::Sound
        } else {
            Soundness::Damaged("the header differs from the superblocks' copy of it".into())
        };
        Ok(Self { superblock, copies: [first, a, b] })
    }

    /// The front of a file that `superblock` has just been switched into, and that has no header yet.
    pub fn without_header(superblock: Superblock) -> Self {
        Self { superblock, copies: [Soundness::Behind, Soundness::Sound, Soundness::Sound] }
    }

    /// Rewrites the copies that are not sound from the one that is.
    pub fn mend(&self, handle: &WriteHandle) -> Result<()> {
        // What a killed process wrote may be in the cache only.
        handle.sync()?;
        let header = &self.superblock.header;
        for (slot, _) in self.copies.iter().enumerate().filter(|(_, copy)| **copy != Soundness::Sound) {
            let page = if slot == 0 { page_of(header, &header.encode()) } else { self.superblock.encode() };
            handle.write_durably(header.offset(slot as u64), &page)?;
        }
        Ok(())
    }
}
