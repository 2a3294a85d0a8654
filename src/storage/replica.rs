//! The ring as the log of a cluster's member: one group is one entry. It knows nothing of elections or peers.
//!
//! An entry is *staged* once its changes are pending, then *written*, and *confirmed* when the caller knows that a
//! quorum has it. Only then does the durable mark rise. Nothing staged can be taken back: to be rid of it, the caller
//! cuts the log if need be, abandons the store, and opens it again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::base::Base;
use super::commit::{Committer, Confirmed, PeerLimits, Room, Waiting};
use super::events::Event;
use super::log::{Entries, EntryId, Group, GroupHeader, Ring, Stamp};
use super::record::ChangeList;
use super::recovery::{MemberLog, Parts, REVISIONS_SKIPPED};
use super::writer::{ClosedGroup, Durability, FileOrders, GroupSource, NextGroup, Writer};
use crate::clock::ClockOffset;
use crate::format::{Ballot, LogMark, Membership, PageRange};
use crate::model::{Result, Revision};

/// What an entry holds, which is the same on every member.
pub struct Proposal {
    pub changes: ChangeList,
    pub revision: Revision,
    pub time_ms: u64,
    pub clock_offset: ClockOffset,
    pub state: Option<Vec<u8>>,
}

pub struct Replica {
    base: Arc<Base>,
    committer: Arc<Committer>,
    durability: Arc<Durability>,
    orders: Arc<FileOrders>,
    membership: Membership,
    /// The written entries that the ring still holds, and where that lies.
    entries: Entries,
    ring: PageRange,
    staged: Vec<Group>,
    /// Those that are written and not confirmed, with the uptime at which they were, and how long that took.
    written: VecDeque<(Group, Duration, Duration)>,
    confirmed: Confirmed,
    /// Where the next entry goes, the latest time of any, and the latest state.
    position: u64,
    time_ms: u64,
    state: Vec<u8>,
    waiting: Waiting,
}

impl Replica {
    pub(super) fn new(parts: &Parts, log: MemberLog) -> Self {
        let superblock = parts.orders.with_writer(|writer| writer.map(|writer| writer.superblock().clone()));
        let superblock = superblock.expect("nobody has taken the writer yet");
        let confirmed = parts.committer.with_replication(|it| it.confirmed.clone()).expect("it is a member");
        let mut replica = Self {
            base: parts.base.clone(),
            committer: parts.committer.clone(),
            durability: parts.durability.clone(),
            orders: parts.orders.clone(),
            membership: superblock.member.expect("it is a member"),
            entries: log.entries,
            ring: superblock.ring,
            staged: Vec::new(),
            written: VecDeque::new(),
            position: confirmed.end.position,
            time_ms: confirmed.time_ms,
            state: confirmed.applied.state.clone(),
            confirmed,
            waiting: Waiting::of_follower(),
        };
        for group in log.unconfirmed {
            replica.note(&group);
            replica.written.push_back((group, Duration::ZERO, Duration::ZERO));
        }
        parts.durability.begin_round();
        replica
    }

    /// For the thread that steps it from now on. Until then, whoever gives the writer an order steps that.
    pub fn set_waker(&self, waker: Waker) {
        self.durability.set_waker(waker.clone());
        self.orders.set_driver(waker);
    }

    /// Carries out one order of a checkpoint, if there is one.
    pub fn step_writer(&mut self) -> bool {
        let stepped = self.with_writer(|writer| {
            Ok((writer.step(), writer.superblock().ring.clone(), writer.superblock().history_position))
        });
        let Ok((has_worked, ring, tail)) = stepped else { return false };
        if ring != self.ring {
            self.ring = ring;
            self.entries.forget_before(tail);
        }
        has_worked
    }

    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    /// On return it is durable.
    pub fn save_ballot(&mut self, ballot: Ballot) -> Result<()> {
        self.with_writer(|writer| {
            writer.revise(|superblock| {
                if let Some(member) = &mut superblock.member {
                    member.ballot = Ballot { serial: member.ballot.serial, ..ballot };
                }
            })
        })?;
        self.membership.ballot = ballot;
        Ok(())
    }

    pub fn entries(&self) -> &Entries {
        &self.entries
    }

    pub fn confirmed(&self) -> &Confirmed {
        &self.confirmed
    }

    /// The latest time of any entry.
    pub fn time_ms(&self) -> u64 {
        self.time_ms
    }

    /// The cluster's state as of the last entry, committed or not.
    pub fn latest_state(&self) -> &[u8] {
        &self.state
    }

    /// The written entries that are not confirmed.
    pub fn unconfirmed(&self) -> impl Iterator<Item = &Group> {
        self.written.iter().map(|(group, ..)| group)
    }

    /// `None` if the ring has lost it.
    pub fn read(&self, index: u64) -> Option<Group> {
        let (position, device) = (self.entries.position(index)?, self.base.pager.device());
        let superblock = self.with_writer(|writer| Ok(writer.superblock().clone())).ok()?;
        let is_it = |stamp: &Stamp| stamp.index == index && Some(stamp.term) == self.entries.term(index);
        Ring::new(device, &superblock)
            .group_at(position)
            .ok()?
            .filter(|it| it.stamp.as_ref().is_some_and(is_it))
    }

    /// For a confirmed entry that could not be read. Until it is merged no copy has it, so it is tried again.
    pub fn forget_up_to(&mut self, index: u64) {
        let tail = self.with_writer(|writer| Ok(writer.superblock().tail.position)).unwrap_or(0);
        match self.entries.position(index) {
            Some(position) if position < tail => self.entries.forget_before(position + 1),
            Some(_) => {
                self.committer.with_backpressure(|waiting| waiting.ask_for(|needs| &mut needs.checkpoint))
            }
            None => {}
        }
    }

    // Leading.

    /// Stages the commits that have gathered, if anyone waits for them.
    pub fn stage_commits(&mut self, term: u64) -> Result<Option<&Group>> {
        if !self.with_writer(|writer| Ok(writer.is_group_wanted()))? {
            return Ok(None);
        }
        self.with_writer(|writer| Ok(writer.flush_due().take()))?;
        let for_time = self.durability.wanted().time_ms > self.durability.mark().time_ms;
        Ok(match self.committer.next_group(&mut ChangeList::default(), for_time) {
            NextGroup::Open(Some(group)) => Some(self.stage_own(group, term, None)),
            _ => None,
        })
    }

    /// Stages a term's first entry. It skips more revisions than an earlier leader can have issued beyond this log.
    pub fn stage_term_start(&mut self, term: u64, last_revision: Revision) -> Option<&Group> {
        let skipped = if planted!(TermSkipsNoRevisions) { 0 } else { REVISIONS_SKIPPED };
        let group = self.committer.empty_group(Revision(last_revision.0 + skipped))?;
        Some(self.stage_own(group, term, None))
    }

    /// Stages an entry without changes. `None` while commits have yet to be staged, or there is no room.
    pub fn stage_empty(&mut self, term: u64, state: Option<Vec<u8>>) -> Option<&Group> {
        let group = self.committer.empty_group(Revision(0))?;
        Some(self.stage_own(group, term, state))
    }

    /// Makes the store's own commits wait, or lets them go on.
    pub fn hold_commits(&self, holds: bool) {
        self.committer.hold(holds);
    }

    /// How long until buffered commits are due to be staged.
    pub fn until_flush(&self) -> Option<Duration> {
        let due = self.with_writer(|writer| Ok(*writer.flush_due())).ok()??;
        Some(due.saturating_sub(self.base.time.uptime()))
    }

    /// Begins the round that reads are waiting for, if any are.
    pub fn begin_round(&self) -> Option<u64> {
        (self.durability.wanted().round >= self.durability.next_round().round)
            .then(|| self.durability.begin_round())
    }

    pub fn end_round(&self, round: u64) {
        self.durability.end_round(round);
        self.base.events.announce(Event::Room);
    }

    /// The pages that this leader's staged commits may need, and the room that one waits for the followers to find.
    pub fn demand(&self) -> (u64, u64) {
        self.committer.with_replication(|it| (it.taken_by_closed, it.wanted_room)).unwrap_or_default()
    }

    pub fn set_peer_limits(&self, limits: PeerLimits) {
        self.committer.set_peer_limits(limits);
    }

    // Following.

    /// Stages the leader's next entry. False means that it should be offered again after the next event.
    /// The entries up to `committed` are known to be, and the log says so from this one on.
    pub fn stage(&mut self, term: u64, proposal: Proposal, committed: u64) -> Result<bool> {
        let pages = match proposal.changes.is_empty() {
            true => self.committer.empty_group(proposal.revision).map(|group| group.pages),
            false => self.committer.follow(&proposal.changes, proposal.revision, &mut self.waiting)?,
        };
        let Some(pages) = pages else { return Ok(false) };
        self.waiting = Waiting::of_follower();
        self.push(proposal, pages, term, committed);
        Ok(true)
    }

    pub fn room(&self) -> Room {
        self.committer.room()
    }

    /// Has the upkeep do what it can for `room` to reach `pages`.
    pub fn make_room(&self, pages: u64) {
        let room = self.room();
        if room.is_exact || room.pages >= pages {
            return;
        }
        self.committer.with_backpressure(|waiting| {
            waiting.ask_for(|needs| &mut needs.settling);
            waiting.ask_for(|needs| &mut needs.growth);
            waiting.ask_for(|needs| &mut needs.checkpoint);
        });
    }

    /// The ring has no page left, and the checkpoint that would free some awaits a quorum, which may await this member.
    /// Opening the store again merges what is committed.
    pub fn is_jammed(&self) -> bool {
        let can_free = self.confirmed.end.position + (self.ring.end - self.ring.start) > self.position;
        !self.written.is_empty() && can_free && self.committer.is_ring_full()
    }

    // Both.

    /// On return all that was staged is durable.
    pub fn write(&mut self) -> Result<()> {
        if self.staged.is_empty() {
            return Ok(());
        }
        let (mut groups, began) = (std::mem::take(&mut self.staged), self.base.time.uptime());
        self.with_writer(|writer| writer.append_entries(&mut groups))?;
        let took = self.base.time.uptime() - began;
        for group in groups {
            assert!(self.entries.push(&group), "entries are staged in order");
            self.written.push_back((group, began, took));
        }
        self.entries.forget_before(self.position.saturating_sub(self.ring.end - self.ring.start));
        Ok(())
    }

    /// The written entries up to `index` are committed.
    pub fn confirm(&mut self, index: u64) {
        while self.confirmed.applied.index < index
            && let Some((group, began, took)) = self.written.pop_front()
        {
            self.confirmed.advance(&group);
            let revisions = group.changes.iter().map(|cell| cell.entry().revision);
            let (transactions, _) = revisions.fold((0, None), |(count, last), revision| {
                (count + u64::from(last != Some(revision)), Some(revision))
            });
            let bytes = self.base.pager.header().offset(group.header.pages);
            self.durability.end_group(&group, transactions, bytes, self.base.time.uptime() - began);
            self.durability.show_to_tap(&group);
            // From here on a checkpoint may move the log's tail past it.
            self.committer.with_replication(|replication| replication.confirmed.advance(&group));
            self.base.pager.memory().release(group.changes.bytes().len());
            self.base.events.announce(Event::Synced { took, transactions });
        }
    }

    /// Removes the written entries from `index` on, none of which is confirmed. The store must then be abandoned.
    pub fn cut(&mut self, index: u64) -> Result<()> {
        let first = self.unconfirmed().find(|group| group.stamp.as_ref().is_some_and(|it| it.index == index));
        let start = first.expect("only unconfirmed entries conflict").header.start;
        self.with_writer(|writer| writer.revise(|superblock| superblock.begin_epoch(start)))
    }

    /// Ends the store's work as a crash would, but keeps the file locked. No ticket is reached from now on.
    pub fn abandon(&self) {
        self.base.pager.device().make_read_only("the member is opening its file again");
        self.durability.close();
        drop(self.orders.take_writer());
        self.base.events.announce(Event::Stopped);
    }

    pub fn last(&self) -> EntryId {
        let staged = self.staged.last().and_then(|group| group.stamp.as_ref());
        staged.map_or(self.entries.last(), |stamp| EntryId { term: stamp.term, index: stamp.index })
    }

    fn stage_own(&mut self, closed: ClosedGroup, term: u64, state: Option<Vec<u8>>) -> &Group {
        let (time_ms, clock_offset) = (self.base.time.now_ms(), self.base.time.offset());
        let ClosedGroup { changes, pages, revision, .. } = closed;
        let committed = self.confirmed.applied.index;
        self.push(Proposal { changes, revision, time_ms, clock_offset, state }, pages, term, committed)
    }

    fn push(&mut self, proposal: Proposal, pages: u64, term: u64, committed: u64) -> &Group {
        let Proposal { changes, revision, time_ms, clock_offset, state } = proposal;
        // The writer fills in the rest.
        let header =
            GroupHeader { epoch: 0, start: LogMark { position: self.position, ..LogMark::default() }, pages };
        let index = self.last().index + 1;
        let stamp = Some(Stamp { index, term, committed: committed.min(index), synced: 0, state });
        let group = Group { header, changes, revision, time_ms, clock_offset, stamp, checksum: 0 };
        self.note(&group);
        self.staged.push(group);
        &self.staged[self.staged.len() - 1]
    }

    fn note(&mut self, group: &Group) {
        self.base.pager.memory().charge(group.changes.bytes().len());
        (self.position, self.time_ms) = (group.end().position, self.time_ms.max(group.time_ms));
        group.stamp.iter().flat_map(|stamp| &stamp.state).for_each(|state| self.state.clone_from(state));
    }

    fn with_writer<T>(&self, work: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        self.orders.with_writer(|writer| work(writer.ok_or_else(super::writer::closed)?))
    }
}
