//! A group's bytes: a header, `record` entries that carry its changes, and a `commit` entry. Each
//! entry's checksum is seeded with the one before, so the last vouches for the whole group.

use flatbuffers::FlatBufferBuilder;
use xxhash_rust::xxh64::xxh64;

use crate::clock::ClockOffset;
use crate::format::bytes::{Put, Reader};
use crate::format::{LogMark, MAX_STATE_BYTES, Superblock, WAL_SCHEMA, checksum};
use crate::generated::wal;
use crate::model::{Result, Revision};
use crate::storage::record::ChangeList;

const RECORD: u16 = 1;
const COMMIT: u16 = 2;
const MAX_RECORD_CHANGES: usize = 256 << 10;
/// An entry's header and footer, and at least what FlatBuffers and padding add to its payload.
const ENTRY_OVERHEAD: usize = 40 + 12 + 56;

/// At least what a stamp adds to a group. One that has a state has no changes, and takes one page.
pub const STAMP_BYTES: usize = 64;

/// The pages of a group with this many bytes of changes.
#[inline]
pub fn pages_for(change_bytes: usize, page_size: usize) -> u64 {
    let entries = change_bytes.div_ceil(MAX_RECORD_CHANGES) + 1;
    let bytes = GroupHeader::BYTES + entries * ENTRY_OVERHEAD + change_bytes;
    ((bytes + page_size - 1) >> page_size.trailing_zeros()) as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupHeader {
    pub epoch: u64,
    /// The end of the group before, which is where this one starts.
    pub start: LogMark,
    pub pages: u64,
}

impl GroupHeader {
    pub const BYTES: usize = 48;

    pub fn encode(&self, salt: u64, out: &mut Vec<u8>) -> u64 {
        let at = out.len();
        for field in [self.epoch, self.start.position, self.pages, self.start.checksum, self.start.revision.0]
        {
            out.put_u64(field);
        }
        let sum = xxh64(&out[at..], salt);
        out.put_u64(sum);
        sum
    }

    /// The header that `bytes` begin with, and its checksum.
    pub fn decode(bytes: &[u8], salt: u64) -> Option<(Self, u64)> {
        let mut reader = Reader(bytes);
        let (epoch, position, pages) = (reader.u64()?, reader.u64()?, reader.u64()?);
        let start = LogMark { position, checksum: reader.u64()?, revision: Revision(reader.u64()?) };
        let sum = reader.u64()?;
        let sound = pages > 0 && sum == xxh64(&bytes[..Self::BYTES - size_of::<u64>()], salt);
        sound.then_some((Self { epoch, start, pages }, sum))
    }
}

/// The transactions that share one sync. A group without any persists only the time.
#[derive(Clone, Debug)]
pub struct Group {
    pub header: GroupHeader,
    pub changes: ChangeList,
    /// The last revision issued, and the store's time, when it was closed.
    pub revision: Revision,
    pub time_ms: u64,
    pub clock_offset: ClockOffset,
    pub stamp: Option<Stamp>,
    /// Known once it is encoded.
    pub checksum: u64,
}

/// What makes a group an entry of a cluster's log. `schemas/wal.fbs` explains the fields.
#[derive(Clone, Debug, Default)]
pub struct Stamp {
    pub index: u64,
    pub term: u64,
    pub committed: u64,
    pub synced: u64,
    pub state: Option<Vec<u8>>,
}

impl Group {
    pub fn end(&self) -> LogMark {
        LogMark {
            position: self.header.start.position + self.header.pages,
            checksum: self.checksum,
            revision: self.revision,
        }
    }

    /// Passes the group's bytes, short of the last page's padding, to `emit` in pieces.
    pub fn encode(
        &mut self,
        salt: u64,
        builder: &mut FlatBufferBuilder<'static>,
        frame: &mut Vec<u8>,
        mut emit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        frame.clear();
        let mut chained = self.header.encode(salt, frame);
        let batch = self.header.start.position;
        let records = self.changes.bytes().chunks(MAX_RECORD_CHANGES).map(Some);
        for (sequence, changes) in records.chain([None]).enumerate() {
            builder.reset();
            if let Some(changes) = changes {
                let changes = Some(builder.create_vector(changes));
                let record = wal::Record::create(builder, &wal::RecordArgs { batch, changes });
                builder.finish_minimal(record);
            } else {
                let ClockOffset { changes: clock_changes, ms: clock_offset_ms } = self.clock_offset;
                let Stamp { index, term, committed, synced, state } = self.stamp.clone().unwrap_or_default();
                let fields = wal::CommitArgs {
                    batch,
                    last_revision: self.revision.0,
                    clock_offset_ms,
                    clock_changes,
                    index,
                    term,
                    committed,
                    synced,
                    state: state.map(|state| builder.create_vector(&state)),
                };
                let commit = wal::Commit::create(builder, &fields);
                builder.finish_minimal(commit);
            }
            let payload = builder.finished_data();
            let payload_checksum = checksum(payload);
            let at = frame.len();
            frame.put_u16(if changes.is_some() { RECORD } else { COMMIT });
            frame.put_u16(WAL_SCHEMA);
            frame.put_u32(payload.len() as u32);
            [sequence as u64, self.time_ms, payload_checksum]
                .into_iter()
                .for_each(|field| frame.put_u64(field));
            chained = xxh64(&frame[at..], chained);
            frame.put_u64(chained);
            emit(frame)?;
            emit(payload)?;
            frame.clear();
            frame.put_u32(payload.len() as u32);
            frame.put_u64(payload_checksum);
        }
        self.checksum = chained;
        emit(frame)
    }

    /// `None` unless `bytes` hold a whole group, closed by its commit entry.
    pub fn decode(bytes: &[u8], salt: u64) -> Option<Self> {
        let (header, mut chained) = GroupHeader::decode(bytes, salt)?;
        let mut reader = Reader(&bytes[GroupHeader::BYTES..]);
        let mut changes = Vec::with_capacity(bytes.len());
        loop {
            let entry_header = reader.take(32)?;
            chained = xxh64(entry_header, chained);
            let mut fields = Reader(entry_header);
            let (entry_type, version, len) = (fields.u16()?, fields.u16()?, fields.u32()?);
            let (_sequence, time_ms, payload_checksum) = (fields.u64()?, fields.u64()?, fields.u64()?);
            if reader.u64()? != chained || version != WAL_SCHEMA {
                return None;
            }
            let payload = reader.take(len as usize)?;
            if checksum(payload) != payload_checksum
                || (reader.u32()?, reader.u64()?) != (len, payload_checksum)
            {
                return None;
            }
            match entry_type {
                RECORD => changes
                    .extend_from_slice(flatbuffers::root::<wal::Record<'_>>(payload).ok()?.changes().bytes()),
                COMMIT => {
                    let commit = flatbuffers::root::<wal::Commit<'_>>(payload).ok()?;
                    let revision = Revision(commit.last_revision());
                    let clock_offset =
                        ClockOffset { changes: commit.clock_changes(), ms: commit.clock_offset_ms() };
                    let changes =
                        ChangeList::check(changes).filter(|_| revision.0 < Superblock::MAX_COUNTER)?;
                    let stamp = (commit.index() != 0).then(|| Stamp {
                        index: commit.index(),
                        term: commit.term(),
                        committed: commit.committed(),
                        synced: commit.synced(),
                        state: commit.state().map(|state| state.bytes().into()),
                    });
                    if commit.state().is_some_and(|state| state.len() > MAX_STATE_BYTES) {
                        return None;
                    }
                    return Some(Self {
                        header,
                        changes,
                        revision,
                        time_ms,
                        clock_offset,
                        stamp,
                        checksum: chained,
                    });
                }
                _ => return None,
            }
        }
    }
}
