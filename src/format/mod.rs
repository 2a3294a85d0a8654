//! The fixed parts of the file: header, superblocks, regions and manifest. Bytes from the disk become
//! checked types here. `docs/file-format.md` describes the same for people.

pub mod bytes;
mod header;
pub mod manifest;
mod membership;
mod ownership;
mod reference;
mod regions;
mod snapshot;
mod superblock;

pub use header::{Header, Identity};
pub use membership::{Applied, Ballot, MAX_STATE_BYTES, MemberId, Membership, belongs_to_cluster};
pub use ownership::open_for_writing;
pub use reference::{Generation, PageId, Reference, Root};
pub use regions::{FIXED_PAGES, MAX_FILE_BYTES, PageRange, RegionKind, Regions, default_ring_bytes};
pub use snapshot::SnapshotRecord;
pub use superblock::{Front, LogMark, Soundness, Superblock};

pub const FORMAT_MAJOR: u16 = 1;
pub const FORMAT_MINOR: u16 = 0;
pub const DISK_SCHEMA: u16 = 1;
pub const WAL_SCHEMA: u16 = 1;
pub const WIRE_SCHEMA: u16 = 1;

pub fn checksum(bytes: &[u8]) -> u64 {
    xxhash_rust::xxh64::xxh64(bytes, 0)
}
