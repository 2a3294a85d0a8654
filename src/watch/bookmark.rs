//! Tells whether a watch resumes in the history that it left. Revisions cannot: another store has the same
//! ones, and so has an older copy of this file once it is written to. But each group's checksum is seeded
//! with the one before, so a place in the log and its checksum stand for all the commits up to there.
//!
//! The members of a cluster each have a log of their own, but only one history. There the cluster's id stands for it.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::format::LogMark;
use crate::model::{Error, ErrorKind, Result};
use crate::storage::Storage;

const BYTES: usize = 20;
/// The position in the bookmarks of a cluster.
const ANYWHERE: u64 = u64::MAX;

/// The store, the position, and a digest of the checksum, which might itself give the log's salt away.
pub fn make(storage: &Storage, mark: LogMark) -> [u8; BYTES] {
    let superblock = &storage.version().superblock;
    let of_cluster =
        superblock.member.as_ref().map(|it| LogMark { position: ANYWHERE, checksum: it.cluster, ..mark });
    encode(&superblock.header.identity.uuid, of_cluster.unwrap_or(mark))
}

fn encode(uuid: &[u8; 16], mark: LogMark) -> [u8; BYTES] {
    let mut bytes = [0; BYTES];
    bytes[..8].copy_from_slice(&uuid[..8]);
    bytes[8..16].copy_from_slice(&mark.position.to_le_bytes());
    bytes[16..].copy_from_slice(&(xxh3_64_with_seed(uuid, mark.checksum) as u32).to_le_bytes());
    bytes
}

pub fn check(storage: &Storage, bookmark: &[u8]) -> Result<()> {
    let position = bookmark.get(8..).and_then(<[u8]>::first_chunk).map_or(0, |it| u64::from_le_bytes(*it));
    let (own, uuid) = (make(storage, LogMark::default()), storage.version().superblock.header.identity.uuid);
    let problem =
        if bookmark.len() != BYTES || bookmark[..8] != own[..8] || position == ANYWHERE && bookmark != own {
            "another store has taken the place of the one that was watched"
        } else if position != ANYWHERE
            && !storage.history().may_have_passed(position, |mark| encode(&uuid, mark) == bookmark)?
        {
            "the store no longer has commits that the watch has seen, as when an older copy is put back"
        } else {
            return Ok(());
        };
    let message = format!("{problem}; read the keys again and watch from there");
    Err(Error::new(ErrorKind::HistoryGone, message)
        .with_oldest_revision(storage.history().oldest_revision()?))
}
