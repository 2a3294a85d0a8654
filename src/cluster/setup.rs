//! The two ways for a file to become a member's: a store founds a cluster, or an empty one is made to join.

use std::sync::Arc;

use super::State;
use super::changes::check_addr;
use super::state::Listed;
use super::time::GAP_MARGIN_MS;
use crate::disk::Disk;
use crate::format::{Applied, Ballot, Header, MemberId, Membership, Superblock};
use crate::model::Result;
use crate::storage::Storage;
use crate::storage::offline::{build_metadata, create_with};

/// Makes `storage` the only member of a new cluster. It must then be closed, and opened as a member.
pub fn found(storage: &Storage, cluster: u64, addr: &str) -> Result<()> {
    check_addr(addr)?;
    let id = MemberId(1);
    let members = vec![Listed { id, addr: addr.into(), is_voter: true }];
    let state = State { members, next_id: MemberId(2), command: None }.encode();
    let wall_gap_ms = storage.time().wall_gap_ms().saturating_add(GAP_MARGIN_MS);
    // No ring ever holds the first entry, so whoever joins begins with a copy.
    let (applied, ballot) =
        (Applied { index: 1, term: 1, state }, Ballot { term: 1, wall_gap_ms, ..Ballot::default() });
    storage.enlist(Membership { cluster, id, applied, ballot, ..Membership::default() })
}

/// Makes the file of a member that has just been admitted. It has no entry, and a copy will take its place.
pub fn create_joiner(
    disk: Arc<dyn Disk>,
    header: Header,
    cluster: u64,
    id: MemberId,
    state: Vec<u8>,
) -> Result<()> {
    State::decode(&state)?;
    let member = Some(Membership {
        cluster,
        id,
        applied: Applied { index: 0, term: 0, state },
        ..Membership::default()
    });
    create_with(disk, Superblock { member, ..Superblock::blank(header) }, |next| {
        next.superblock.metadata = build_metadata(next)?;
        Ok(())
    })
}
