//! What a link between two members carries. The `raft` crate's messages travel as FlatBuffers, so that protobuf
//! parses nothing from a peer, and an entry's batch lies in its `context`, which the crate never reads.

use flatbuffers::{FlatBufferBuilder, WIPOffset};
use raft::eraftpb::{Entry, EntryType, Message, MessageType};

use super::call::malformed;
use super::state::unknown_entry;
use crate::clock::ClockOffset;
use crate::format::{MAX_STATE_BYTES, Superblock};
use crate::generated::cluster as fb;
use crate::model::{Result, Revision};
use crate::storage::{ChangeList, EntryId, Group, Proposal, Room};

/// The latest format of a batch that this release knows.
const FORMAT: u16 = 1;
const MAX_PROBLEM_CHARS: usize = 300;
const KEPT_BUILDER_BYTES: usize = 1 << 20;

/// No other kind is sent. Above all, a follower never forwards a proposal.
const KINDS: [(MessageType, fb::RaftKind); 9] = [
    (MessageType::MsgAppend, fb::RaftKind::Append),
    (MessageType::MsgAppendResponse, fb::RaftKind::AppendResponse),
    (MessageType::MsgHeartbeat, fb::RaftKind::Heartbeat),
    (MessageType::MsgHeartbeatResponse, fb::RaftKind::HeartbeatResponse),
    (MessageType::MsgRequestPreVote, fb::RaftKind::PreVote),
    (MessageType::MsgRequestPreVoteResponse, fb::RaftKind::PreVoteResponse),
    (MessageType::MsgRequestVote, fb::RaftKind::Vote),
    (MessageType::MsgRequestVoteResponse, fb::RaftKind::VoteResponse),
    (MessageType::MsgTimeoutNow, fb::RaftKind::TimeoutNow),
];

/// `schemas/cluster.fbs` explains the fields of this and the next two.
pub struct Envelope {
    pub report: Report,
    pub remembered: Claim,
    pub message: Option<Message>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Claim {
    pub term: u64,
    pub has_voted: bool,
    pub index: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Report {
    pub claim: Claim,
    pub in_doubt: bool,
    pub start: EntryId,
    pub last: EntryId,
    pub commit: u64,
    pub revision: Revision,
    pub time_ms: u64,
    pub clock_offset: ClockOffset,
    pub wall_gap_ms: i64,
    pub room: Room,
    pub wanted_room: u64,
    pub problem: Option<String>,
    pub retry_window_ms: u64,
}

#[derive(Default)]
pub struct Sealer(FlatBufferBuilder<'static>);

impl Sealer {
    /// Passes the envelope's bytes to `send`.
    pub fn seal(
        &mut self,
        report: &Report,
        remembered: Claim,
        message: Option<&Message>,
        send: impl FnOnce(&[u8]),
    ) {
        let builder = &mut self.0;
        let fields = fb::EnvelopeArgs {
            raft: message.and_then(|message| build_message(builder, message)),
            report: Some(build_report(builder, report)),
            remembered: Some(build_claim(builder, remembered)),
        };
        let table = fb::Envelope::create(builder, &fields);
        builder.finish_minimal(table);
        send(builder.finished_data());
        if builder.finished_data().len() > KEPT_BUILDER_BYTES {
            *self = Self::default()
        } else {
            builder.reset()
        }
    }
}

impl Envelope {
    /// The message has neither sender nor receiver yet.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let table = flatbuffers::root::<fb::Envelope<'_>>(bytes).map_err(|_| malformed())?;
        let it = table.report();
        let report = Report {
            claim: read_claim(it.claim()),
            in_doubt: it.in_doubt(),
            start: EntryId { term: it.start_term(), index: it.start_index() },
            last: EntryId { term: it.last_term(), index: it.last_index() },
            commit: it.commit(),
            revision: Revision(it.revision()),
            time_ms: it.time_ms(),
            clock_offset: ClockOffset { changes: it.clock_changes(), ms: it.clock_offset_ms() },
            wall_gap_ms: it.wall_gap_ms(),
            room: Room {
                pages: it.room(),
                is_exact: it.is_room_exact(),
                max_change_bytes: it.max_change_bytes(),
            },
            wanted_room: it.wanted_room(),
            retry_window_ms: it.retry_window_ms(),
            problem: it.problem().map(|problem| problem.chars().take(MAX_PROBLEM_CHARS).collect()),
        };
        if !are_possible([report.start.index, report.last.index, report.commit, report.room.pages]) {
            return Err(malformed());
        }
        let message = table.raft().map(|table| read_message(table).ok_or_else(malformed)).transpose()?;
        Ok(Self { report, remembered: read_claim(table.remembered()), message })
    }
}

/// The entry that a group is.
pub fn entry_of(group: &Group) -> Entry {
    let stamp = group.stamp.as_ref().expect("a member's groups are stamped");
    let builder = &mut FlatBufferBuilder::with_capacity(group.changes.bytes().len() + 128);
    let fields = fb::BatchArgs {
        format: FORMAT,
        revision: group.revision.0,
        time_ms: group.time_ms,
        clock_offset_ms: group.clock_offset.ms,
        clock_changes: group.clock_offset.changes,
        changes: Some(builder.create_vector(group.changes.bytes())),
        state: stamp.state.as_ref().map(|state| builder.create_vector(state)),
    };
    let table = fb::Batch::create(builder, &fields);
    builder.finish_minimal(table);
    entry(EntryId { term: stamp.term, index: stamp.index }, stamp.state.is_some(), builder.finished_data())
}

pub fn proposal_of(entry: &Entry) -> Result<Proposal> {
    let batch = flatbuffers::root::<fb::Batch<'_>>(&entry.context).map_err(|_| malformed())?;
    if batch.format() > FORMAT {
        return Err(unknown_entry());
    }
    let changes = ChangeList::check(batch.changes().map_or(Vec::new(), |it| it.bytes().into()))
        .ok_or_else(malformed)?;
    let (revision, state) = (Revision(batch.revision()), batch.state().map(|state| state.bytes().to_vec()));
    let is_sound = are_possible([revision.0.saturating_mul(2)])
        && state.as_ref().is_none_or(|state| state.len() <= MAX_STATE_BYTES && changes.is_empty());
    let clock_offset = ClockOffset { changes: batch.clock_changes(), ms: batch.clock_offset_ms() };
    is_sound
        .then_some(Proposal { changes, revision, time_ms: batch.time_ms(), clock_offset, state })
        .ok_or_else(malformed)
}

fn entry(EntryId { term, index }: EntryId, changes_state: bool, batch: &[u8]) -> Entry {
    let entry_type = if changes_state { EntryType::EntryConfChange } else { EntryType::EntryNormal };
    Entry { entry_type, term, index, context: batch.to_vec().into(), ..Entry::default() }
}

fn are_possible<const N: usize>(counters: [u64; N]) -> bool {
    counters.iter().all(|&counter| counter < Superblock::MAX_COUNTER / 2)
}

fn build_claim<'a>(builder: &mut FlatBufferBuilder<'a>, claim: Claim) -> WIPOffset<fb::Claim<'a>> {
    fb::Claim::create(
        builder,
        &fb::ClaimArgs { term: claim.term, has_voted: claim.has_voted, index: claim.index },
    )
}

fn read_claim(table: fb::Claim<'_>) -> Claim {
    Claim { term: table.term(), has_voted: table.has_voted(), index: table.index() }
}

fn build_report<'a>(builder: &mut FlatBufferBuilder<'a>, report: &Report) -> WIPOffset<fb::Report<'a>> {
    let fields = fb::ReportArgs {
        format: FORMAT,
        claim: Some(build_claim(builder, report.claim)),
        in_doubt: report.in_doubt,
        start_index: report.start.index,
        start_term: report.start.term,
        last_index: report.last.index,
        last_term: report.last.term,
        commit: report.commit,
        revision: report.revision.0,
        time_ms: report.time_ms,
        clock_offset_ms: report.clock_offset.ms,
        clock_changes: report.clock_offset.changes,
        wall_gap_ms: report.wall_gap_ms,
        room: report.room.pages,
        is_room_exact: report.room.is_exact,
        max_change_bytes: report.room.max_change_bytes,
        wanted_room: report.wanted_room,
        retry_window_ms: report.retry_window_ms,
        problem: report.problem.as_ref().map(|problem| builder.create_string(problem)),
    };
    fb::Report::create(builder, &fields)
}

fn build_message<'a>(
    builder: &mut FlatBufferBuilder<'a>,
    message: &Message,
) -> Option<WIPOffset<fb::Raft<'a>>> {
    let &(_, kind) = KINDS.iter().find(|(own, _)| *own == message.msg_type)?;
    let mut entries = Vec::with_capacity(message.entries.len());
    for entry in &message.entries {
        let (changes_state, batch) =
            (entry.entry_type != EntryType::EntryNormal, builder.create_vector(&entry.context));
        entries.push(fb::Entry::create(
            builder,
            &fb::EntryArgs { term: entry.term, changes_state, batch: Some(batch) },
        ));
    }
    let fields = fb::RaftArgs {
        kind,
        term: message.term,
        log_term: message.log_term,
        index: message.index,
        commit: message.commit,
        commit_term: message.commit_term,
        reject: message.reject,
        reject_hint: message.reject_hint,
        context: Some(builder.create_vector(&message.context)),
        entries: Some(builder.create_vector(&entries)),
    };
    Some(fb::Raft::create(builder, &fields))
}

/// The crate takes a term of 0 for one of its own messages, or for any entry that it lacks.
fn read_message(table: fb::Raft<'_>) -> Option<Message> {
    let &(msg_type, _) = KINDS.iter().find(|(_, kind)| *kind == table.kind())?;
    let (term, index) = (table.term(), table.index());
    if term == 0
        || !are_possible([term, index])
        || msg_type == MessageType::MsgAppend && table.log_term() == 0
    {
        return None;
    }
    let entries = table.entries().into_iter().flatten().zip(index + 1..).map(|(it, index)| {
        let id = EntryId { term: it.term(), index };
        (1..=term).contains(&id.term).then(|| entry(id, it.changes_state(), it.batch().bytes()))
    });
    Some(Message {
        msg_type,
        term,
        log_term: table.log_term(),
        index,
        commit: table.commit(),
        commit_term: table.commit_term(),
        reject: table.reject(),
        reject_hint: table.reject_hint(),
        context: table.context().map_or(Vec::new(), |context| context.bytes().into()).into(),
        entries: entries.collect::<Option<Vec<_>>>()?.into(),
        ..Message::default()
    })
}
