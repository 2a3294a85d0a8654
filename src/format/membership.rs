//! What the superblock of a cluster's member holds besides. `schemas/disk.fbs` explains the fields.

use flatbuffers::{FlatBufferBuilder, WIPOffset};

use super::Superblock;
use crate::generated::disk;
use crate::model::{Error, ErrorKind};

/// The cluster's state must fit in a superblock, and in one page of the log.
pub const MAX_STATE_BYTES: usize = 2560;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberId(pub u64);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    pub cluster: u64,
    pub id: MemberId,
    /// As of the log's tail.
    pub applied: Applied,
    pub epoch_start: u64,
    pub epoch_start_checksum: u64,
    pub ballot: Ballot,
}

/// A committed entry, and the cluster's state from there on, which the engine only carries.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Applied {
    pub index: u64,
    pub term: u64,
    pub state: Vec<u8>,
}

/// What changes without a checkpoint. The writer has the present one, and puts it in every superblock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ballot {
    pub serial: u64,
    pub term: u64,
    pub vote: MemberId,
    pub in_doubt: bool,
    pub retired: bool,
    pub wall_gap_ms: i64,
}

impl Membership {
    pub(super) fn build<'a>(&self, builder: &mut FlatBufferBuilder<'a>) -> WIPOffset<disk::Membership<'a>> {
        let Ballot { serial, term, vote, in_doubt, retired, wall_gap_ms } = self.ballot;
        let fields = disk::MembershipArgs {
            cluster: self.cluster,
            id: self.id.0,
            index: self.applied.index,
            index_term: self.applied.term,
            state: Some(builder.create_vector(&self.applied.state)),
            epoch_start: self.epoch_start,
            epoch_start_checksum: self.epoch_start_checksum,
            serial,
            term,
            vote: vote.0,
            in_doubt,
            retired,
            wall_gap_ms,
        };
        disk::Membership::create(builder, &fields)
    }

    pub(super) fn read(table: disk::Membership<'_>) -> Option<Self> {
        let counters = [table.index(), table.index_term(), table.epoch_start(), table.serial(), table.term()];
        let is_possible = table.id() != 0
            && table.state().len() <= MAX_STATE_BYTES
            && counters.iter().all(|&counter| counter < Superblock::MAX_COUNTER);
        is_possible.then(|| Self {
            cluster: table.cluster(),
            id: MemberId(table.id()),
            applied: Applied {
                index: table.index(),
                term: table.index_term(),
                state: table.state().bytes().into(),
            },
            epoch_start: table.epoch_start(),
            epoch_start_checksum: table.epoch_start_checksum(),
            ballot: Ballot {
                serial: table.serial(),
                term: table.term(),
                vote: MemberId(table.vote()),
                in_doubt: table.in_doubt(),
                retired: table.retired(),
                wall_gap_ms: table.wall_gap_ms(),
            },
        })
    }
}

/// For whatever would change a member's data behind the cluster's back.
pub fn belongs_to_cluster() -> Error {
    let message = "the file is a member of a cluster, and only jubed may change it; \
                   to make it a plain store, run \"jubectl cluster detach\" on it";
    Error::new(ErrorKind::ReadOnly, message)
}
