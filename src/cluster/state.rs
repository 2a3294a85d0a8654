//! What all members keep in common besides the data: who they are, and the latest command about snapshots.

use flatbuffers::FlatBufferBuilder;

use crate::format::MemberId;
use crate::generated::cluster as fb;
use crate::model::{Error, ErrorKind, Result, Revision};
use crate::storage::{Storage, Version};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub members: Vec<Listed>,
    pub next_id: MemberId,
    pub command: Option<SnapshotCommand>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub id: MemberId,
    pub addr: String,
    pub is_voter: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SnapshotAction {
    Create,
    Drop,
    Rollback,
}

/// Each member carries it out once its entry is committed, and takes no further change until it has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotCommand {
    pub action: SnapshotAction,
    pub name: String,
    pub revision: Revision,
}

impl State {
    pub fn member(&self, id: MemberId) -> Option<&Listed> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn member_at(&self, addr: &str) -> Option<&Listed> {
        self.members.iter().find(|member| member.addr == addr)
    }

    pub fn voters(&self) -> impl Iterator<Item = &Listed> + Clone {
        self.members.iter().filter(|member| member.is_voter)
    }

    /// An id that is merely unknown may be that of a member who joined later.
    pub fn has_removed(&self, id: MemberId) -> bool {
        id < self.next_id && self.member(id).is_none()
    }

    pub fn encode(&self) -> Vec<u8> {
        let builder = &mut FlatBufferBuilder::new();
        let mut members = Vec::new();
        for Listed { id, addr, is_voter } in &self.members {
            let addr = Some(builder.create_string(addr));
            members
                .push(fb::Member::create(builder, &fb::MemberArgs { id: id.0, addr, is_voter: *is_voter }));
        }
        let command = self.command.as_ref().map(|SnapshotCommand { action, name, revision }| {
            let action = match action {
                SnapshotAction::Create => fb::SnapshotAction::Create,
                SnapshotAction::Drop => fb::SnapshotAction::Drop,
                SnapshotAction::Rollback => fb::SnapshotAction::Rollback,
            };
            let name = Some(builder.create_string(name));
            fb::SnapshotCommand::create(
                builder,
                &fb::SnapshotCommandArgs { action, name, revision: revision.0 },
            )
        });
        let fields = fb::StateArgs {
            members: Some(builder.create_vector(&members)),
            next_id: self.next_id.0,
            command,
        };
        let table = fb::State::create(builder, &fields);
        builder.finish_minimal(table);
        builder.finished_data().to_vec()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let malformed = || Error::corrupt("the list of the cluster's members is malformed");
        let table = flatbuffers::root::<fb::State<'_>>(bytes).map_err(|_| malformed())?;
        let listed = |it: fb::Member<'_>| Listed {
            id: MemberId(it.id()),
            addr: it.addr().into(),
            is_voter: it.is_voter(),
        };
        let command = |it: fb::SnapshotCommand<'_>| {
            let action = match it.action() {
                fb::SnapshotAction::Create => SnapshotAction::Create,
                fb::SnapshotAction::Drop => SnapshotAction::Drop,
                fb::SnapshotAction::Rollback => SnapshotAction::Rollback,
                _ => return Err(unknown_entry()),
            };
            Ok(SnapshotCommand { action, name: it.name().into(), revision: Revision(it.revision()) })
        };
        let state = Self {
            members: table.members().iter().map(listed).collect(),
            next_id: MemberId(table.next_id()),
            command: table.command().map(command).transpose()?,
        };
        let ids = state.members.iter().map(|member| member.id);
        let is_sound = [MemberId(0)].into_iter().chain(ids).chain([state.next_id]).is_sorted_by(|a, b| a < b)
            && state.next_id.0 < u64::MAX
            && state.voters().next().is_some();
        if is_sound { Ok(state) } else { Err(malformed()) }
    }

    /// Carries out the command of the last confirmed entry, unless that has been done.
    pub fn carry_out_command(storage: &Storage) -> Result<()> {
        let Some(confirmed) = storage.cluster_state() else { return Ok(()) };
        let command =
            Self::decode(&confirmed)?.command.filter(|command| !command.is_done(&storage.version()));
        let Some(SnapshotCommand { action, name, revision }) = command else { return Ok(()) };
        // With the tail past its entry, no restart can take an earlier command for the latest, and do that again.
        storage.routine_checkpoint()?;
        if storage.version().superblock.member.as_ref().is_none_or(|member| member.applied.state != confirmed)
        {
            return Err(Error::new(ErrorKind::Full, "its checkpoint has no room; run \"jubectl grow\""));
        }
        rare!(SnapshotCommandDone);
        match action {
            SnapshotAction::Create => storage.create_snapshot_as(&name, revision),
            SnapshotAction::Drop => storage.drop_snapshot(&name),
            SnapshotAction::Rollback => storage.rollback_as(&name, revision),
        }
    }
}

impl SnapshotCommand {
    /// The leader gives only a command that changes something, and nothing else touches a member's snapshots.
    pub fn is_done(&self, version: &Version) -> bool {
        match self.action {
            SnapshotAction::Create => version.snapshot(&self.name).is_ok(),
            SnapshotAction::Drop => version.snapshot(&self.name).is_err(),
            SnapshotAction::Rollback => version.superblock.revision_floor >= self.revision,
        }
    }
}

pub fn unknown_entry() -> Error {
    Error::new(
        ErrorKind::Unsupported,
        "the cluster's log has an entry that this release does not know; upgrade Jube",
    )
}
