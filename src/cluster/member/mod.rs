//! One member of a cluster, in steps. It keeps true that a vote or an acknowledgement leaves only once it is synced,
//! and that the `raft` crate sees no message from a peer that knows more of this member than its file does.

mod elections;
mod reports;

use std::sync::Arc;
use std::time::Duration;

use raft::eraftpb::{ConfChange, ConfChangeType, Message, MessageType};
use raft::{Config, StateRole};

use self::elections::ELECTION_TICKS;
use super::envelope::{Envelope, Report, Sealer};
use super::follower::{Follower, Progress};
use super::leader::{Context, Leader};
use super::log::{Log, Node};
use super::peers::Peers;
use super::state::SnapshotCommand;
use super::time::{Timekeeper, follow_wall_clocks};
use super::{Leadership, Request, State};
use crate::clock::{Clock, ClockOffset};
use crate::disk::Disk;
use crate::format::{Applied, MemberId, Membership};
use crate::model::{Error, Options, Result};
use crate::storage::{EntryId, Replica, Storage};
use crate::txn::Engine;

const TICK: Duration = Duration::from_millis(100);
const TICKS_BETWEEN_REPORTS: u64 = 3;
const MAX_MESSAGE_BYTES: u64 = 512 << 10;
const MAX_MESSAGES_IN_FLIGHT: usize = 16;

/// Why a member cannot go on with its engine.
#[derive(Debug)]
pub enum Ending {
    /// Nothing is wrong, but its memory holds changes that may never commit.
    Reopen,
    Removed,
    Failed(Error),
}

impl From<Error> for Ending {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// What outlasts an engine.
#[derive(Default)]
pub struct Recollection {
    peers: Peers,
    timekeeper: Timekeeper,
    /// The cluster's time and offset, at an elapsed time.
    time: Option<(u64, ClockOffset, Duration)>,
    started: Option<Duration>,
}

/// Sends an envelope, or drops it.
pub type Send<'a> = &'a mut dyn FnMut(MemberId, &[u8]);

pub struct Member {
    node: Node,
    engine: Arc<Engine>,
    clock: Arc<dyn Clock>,
    /// As of the last confirmed entry.
    state: State,
    encoded_state: Vec<u8>,
    /// The command of the latest entry, until this member has carried it out.
    unfinished: Option<SnapshotCommand>,
    /// For how many ticks it has been committed.
    ticks_overdue: u64,
    leader: Option<Leader>,
    follower: Follower,
    /// The count of events and the term when the follower was last declined. Trying again is of no use until they move.
    declined_at: Option<(u64, u64)>,
    peers: Peers,
    has_news_of_room: bool,
    timekeeper: Timekeeper,
    /// In doubt: the end of a leader's log. Once it has that much, it has all that it may have acknowledged.
    catch_up_to: Option<u64>,
    copy_from: Option<MemberId>,
    sealer: Sealer,
    seed: u64,
    /// The elapsed time at which the process first opened the file.
    started: Duration,
    ticks: u64,
    next_tick: Duration,
}

impl Member {
    /// `seed` spreads the elections of different members.
    pub fn open(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        options: Options,
        Recollection { peers, timekeeper, time, started }: Recollection,
        seed: u64,
    ) -> Result<Self> {
        let (storage, replica) = Storage::open_member(disk, clock.clone(), options)?;
        let Membership { id, ballot, .. } = *replica.membership();
        if ballot.retired {
            return Err(Error::corrupt(format!(
                "this file has left its cluster, or fallen out of it; {JOIN_AFRESH}"
            )));
        }
        if let Some((now_ms, offset, then)) = time {
            storage.time().steer(now_ms + (clock.elapsed() - then).as_millis() as u64, offset);
        }
        let (encoded_state, applied) =
            (replica.confirmed().applied.state.clone(), replica.confirmed().applied.index);
        let (state, unfinished) =
            (State::decode(&encoded_state)?, State::decode(replica.latest_state())?.command);
        let config = Config {
            id: id.0,
            election_tick: ELECTION_TICKS,
            heartbeat_tick: 1,
            applied,
            max_size_per_msg: MAX_MESSAGE_BYTES,
            max_inflight_msgs: MAX_MESSAGES_IN_FLIGHT,
            check_quorum: true,
            pre_vote: true,
            // The next entry or heartbeat tells it soon enough, as nobody reads from a follower.
            skip_bcast_commit: true,
            ..Config::default()
        };
        let node =
            Node::new(&config, Log::new(replica, &state), &slog::Logger::root(slog::Discard, slog::o!()))
                .map_err(|cause| Error::corrupt(format!("the member's state is impossible: {cause}")))?;
        Ok(Self {
            node,
            engine: Arc::new(Engine::new(storage)),
            next_tick: clock.elapsed(),
            started: started.unwrap_or(clock.elapsed()),
            clock,
            state,
            encoded_state,
            unfinished,
            ticks_overdue: 0,
            leader: None,
            follower: Follower::default(),
            declined_at: None,
            peers,
            has_news_of_room: false,
            timekeeper,
            catch_up_to: None,
            copy_from: None,
            sealer: Sealer::default(),
            seed,
            ticks: 0,
        })
    }

    /// Ends the engine's work. The file may then be opened again, or replaced.
    pub fn abandon(self) -> Recollection {
        self.replica().abandon();
        let time = self.engine.storage.time();
        // In this order, so that the time is never carried on too far.
        let time = Some((time.now_ms(), time.offset(), self.clock.elapsed()));
        Recollection { peers: self.peers, timekeeper: self.timekeeper, time, started: Some(self.started) }
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    pub fn replica(&self) -> &Replica {
        &self.node.store().replica
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn id(&self) -> MemberId {
        MemberId(self.node.raft.id)
    }

    pub fn is_only_voter(&self) -> bool {
        self.state.voters().map(|voter| voter.id).eq([self.id()])
    }

    pub fn leadership(&self) -> Leadership {
        let term = self.node.raft.term;
        match (&self.leader, self.known_leader().and_then(|id| self.state.member(id))) {
            (Some(leader), _) if leader.is_serving() && self.node.raft.state == StateRole::Leader => {
                Leadership::Own { term }
            }
            (None, Some(other)) => Leadership::Other { term, addr: other.addr.as_str().into() },
            _ => Leadership::Unknown,
        }
    }

    /// A request to one that does not lead is dropped.
    pub fn ask(&mut self, request: Request) {
        if let Some(leader) = &mut self.leader {
            leader.ask(request);
        }
    }

    /// The leader, if its ring has passed this member.
    pub fn copy_from(&self) -> Option<MemberId> {
        self.copy_from
    }

    /// Whether a copy as of `applied` should take the place of the file. `None` if it cannot tell yet.
    pub fn wants_copy(&self, applied: &Applied) -> Option<bool> {
        let log = &self.node.raft.raft_log;
        // If it has that entry it may have acknowledged later ones, which the copy lacks.
        if applied.index <= log.committed || log.match_term(applied.index, applied.term) {
            return Some(false);
        }
        (applied.term <= self.timekeeper.term().min(self.replica().membership().ballot.term)).then_some(true)
    }

    /// Makes sure that the file never takes part under its id again.
    pub fn retire(&mut self) -> Result<()> {
        self.save_ballot(|ballot| ballot.retired = true)
    }

    /// In the place of `step`, for the only voter, once its store has stopped writing. Nobody can take its lead, so
    /// it may go on reading.
    pub fn stand_still(&mut self) {
        self.replica().end_round(u64::MAX);
        if let (Some(leader), Err(cause)) = (&mut self.leader, self.engine.storage.device().check_writable())
        {
            leader.refuse_all(&cause);
        }
        while self.node.mut_store().replica.step_writer() {}
    }

    /// For when the others may have more room: no commit is refused for what they have reported so far.
    pub fn await_news_of_room(&mut self) {
        self.peers.doubt_room();
        self.has_news_of_room = true;
    }

    pub fn receive(
        &mut self,
        from: MemberId,
        Envelope { mut report, remembered, message }: Envelope,
    ) -> Result<(), Ending> {
        if self.state.has_removed(from) || from == self.id() {
            return Ok(());
        }
        let ballot = self.replica().membership().ballot;
        if self.claim().falls_short_of(remembered, ballot.in_doubt) && !planted!(LostEntryOverlooked) {
            self.retire()?;
            let problem =
                "the file has lost votes or entries that the cluster counts on, as an older copy of it would";
            return Err(Error::corrupt(format!("{problem}; {JOIN_AFRESH}")).into());
        }
        if self.leader.is_some() {
            Leader::heed(&mut self.node, from, &report);
            // The entries that it has yet to take may free space.
            report.room.is_exact &= report.last >= self.replica().last() || report.problem.is_some();
            self.has_news_of_room = true;
        }
        let message = message.map(|message| Message { from: from.0, to: self.node.raft.id, ..message });
        if let Some(message) = message.as_ref().filter(|message| message.term >= self.node.raft.term) {
            match message.msg_type {
                MessageType::MsgAppend | MessageType::MsgHeartbeat if self.leader.is_none() => {
                    self.hear_leader(message, &report)
                }
                MessageType::MsgRequestVoteResponse if !message.reject => {
                    self.timekeeper.hear_voter(self.engine.storage.time(), &report)
                }
                _ => {}
            }
        }
        self.peers.note(from, report, self.clock.elapsed());
        message.into_iter().for_each(|message| self.pass_on(message));
        self.check_role()
    }

    /// Does all that there is to do. Returns how long there is nothing more, unless a message or an event comes.
    pub fn step(&mut self, send: Send<'_>) -> Result<Duration, Ending> {
        let outcome = self.work(send);
        // A vote for its successor is on its way, and the term that it has learnt is on disk.
        if let Err(Ending::Reopen) = outcome
            && self.replica().last().index == self.node.raft.raft_log.last_index()
        {
            self.settle(send)?;
        }
        outcome
    }

    fn work(&mut self, send: Send<'_>) -> Result<Duration, Ending> {
        let (storage, now) = (self.engine.storage.clone(), self.clock.elapsed());
        let events = storage.events().signal().count();
        let is_tick = now >= self.next_tick;
        if is_tick {
            self.tick(now)?;
        }
        self.check_role()?;
        if self.leader.is_some() && self.node.raft.state != StateRole::Leader {
            rare!(LeaderDeposed);
            return Err(self.reopen());
        }
        self.unfinished.take_if(|command| command.is_done(&storage.version()));
        if self.leader.is_none() && !self.follower.is_idle() {
            self.follow(events, send)?;
        }
        self.settle(send)?;
        if let Some(leader) = &mut self.leader {
            let (node, unfinished) = (&mut self.node, &mut self.unfinished);
            let mut cx =
                Context { node, storage: &storage, state: &self.state, peers: &self.peers, unfinished, now };
            if std::mem::take(&mut self.has_news_of_room) || is_tick {
                leader.limit_commits(&cx);
                self.engine.keep_retry_tokens_for(self.peers.longest_retry_window_ms());
            }
            let last = cx.node.store().replica.last();
            leader.step(&mut cx)?;
            if self.replica().last() != last {
                self.peers.doubt_room();
            }
            self.settle(send)?;
        }
        if is_tick && self.ticks % TICKS_BETWEEN_REPORTS == 1 {
            self.report_to_all(send);
        }
        let has_worked = self.node.mut_store().replica.step_writer();
        storage.device().check_writable()?;
        if has_worked || storage.events().signal().count() != events {
            return Ok(Duration::ZERO);
        }
        // While an entry is in flight, its answer is what the next waits for.
        let until_flush = self.replica().until_flush().filter(|due| !due.is_zero());
        Ok(self.next_tick.saturating_sub(self.clock.elapsed()).min(until_flush.unwrap_or(TICK)))
    }

    /// A new engine would forget that a write has failed, and trust a file whose contents nobody knows.
    fn reopen(&self) -> Ending {
        self.engine.storage.device().check_writable().map_or_else(Ending::Failed, |()| Ending::Reopen)
    }

    fn tick(&mut self, now: Duration) -> Result<(), Ending> {
        (self.ticks, self.next_tick) = (self.ticks + 1, now + TICK);
        let is_due = self.unfinished.is_some() && self.unfinished == self.state.command;
        self.ticks_overdue = if is_due { self.ticks_overdue + 1 } else { 0 };
        let engine = self.engine.clone();
        if let Some(damage) = engine.storage.device().damage().filter(|_| !self.is_only_voter()) {
            self.retire()?;
            return Err(Error::corrupt(format!("{damage}; {JOIN_AFRESH}")).into());
        }
        if self.declined_at.take().is_some() && self.replica().is_jammed() {
            return Err(self.reopen());
        }
        let time = engine.storage.time();
        self.timekeeper.tick(time);
        if self.leader.is_some() {
            let heard = self
                .peers
                .reachable_voters(&self.state, now)
                .filter(|(_, it)| it.claim.term == self.node.raft.term);
            let gaps = heard.map(|(_, report)| report.wall_gap_ms).chain([time.wall_gap_ms()]);
            follow_wall_clocks(time, gaps.collect(), self.state.voters().count() / 2 + 1);
        }
        self.save_ballot(|_| ())?;

        self.time_election();
        self.node.tick();
        Ok(())
    }

    fn hear_leader(&mut self, message: &Message, report: &Report) {
        self.catch_up_to.take_if(|_| self.timekeeper.term() != message.term);
        self.timekeeper.hear_leader(self.engine.storage.time(), message.term, report);
        // Until the leader's first entry is written, its log does not show how far it will commit.
        if report.last.term == message.term {
            self.catch_up_to.get_or_insert(report.last.index);
        }
        if report.wanted_room > 0 {
            self.replica().make_room(report.wanted_room);
        }
        let (log, start) = (&mut self.node.raft.raft_log, report.start);
        if start.term != 0 && log.match_term(start.index, start.term) {
            log.commit_to(start.index);
        }
        self.copy_from = (log.committed < start.index).then_some(MemberId(message.from));
    }

    /// Gives the crate a message, unless that would make it panic or break a promise.
    fn pass_on(&mut self, mut message: Message) {
        let log = &self.node.raft.raft_log;
        match message.msg_type {
            // A leader's memory is no place for another's entries. The next heartbeat deposes it.
            MessageType::MsgAppend if self.leader.is_some() => message.entries.clear(),
            MessageType::MsgAppend => return self.follower.hold(message),
            MessageType::MsgAppendResponse if !message.reject && message.index > log.last_index() => return,
            // The leader goes by what was acknowledged, which a torn tail may have taken.
            MessageType::MsgHeartbeat
                if message.commit_term == 0 || !log.match_term(message.commit, message.commit_term) =>
            {
                message.commit = 0
            }
            MessageType::MsgRequestPreVote | MessageType::MsgRequestVote
                if !self.may_back(EntryId { term: message.log_term, index: message.index }) =>
            {
                return;
            }
            MessageType::MsgTimeoutNow if self.replica().membership().ballot.in_doubt => return,
            _ => {}
        }
        // It refuses only the answer of one that is no member.
        drop(self.node.step(message));
    }

    /// Takes the lead if it has just been elected.
    fn check_role(&mut self) -> Result<(), Ending> {
        if self.node.raft.state != StateRole::Leader || self.leader.is_some() {
            return Ok(());
        }
        let (storage, term) = (&self.engine.storage, self.node.raft.term);
        self.timekeeper.take_over(storage.time(), term, self.node.store().replica.time_ms());
        self.leader = Some(Leader::begin(&mut self.node, storage).ok_or_else(|| self.reopen())?);
        (self.follower, self.copy_from, self.declined_at) = (Follower::default(), None, None);
        self.catch_up_to = Some(self.replica().last().index);
        self.await_news_of_room();
        tracing::info!("this member leads the cluster in term {term}");
        Ok(())
    }

    fn follow(&mut self, events: u64, send: Send<'_>) -> Result<(), Ending> {
        if self.declined_at == Some((events, self.node.raft.term)) {
            return Ok(());
        }
        self.declined_at = None;
        match self.follower.take_entries(&mut self.node, &mut self.unfinished)? {
            Progress::Done => {}
            Progress::Declined => self.declined_at = Some((events, self.node.raft.term)),
            Progress::Conflict(index) => {
                rare!(LogCut);
                self.settle(send)?;
                self.node.mut_store().replica.cut(index)?;
                return Err(self.reopen());
            }
        }
        Ok(())
    }

    /// Writes what the crate has ready, sends its messages, and confirms what is committed.
    fn settle(&mut self, send: Send<'_>) -> Result<(), Ending> {
        while self.node.has_ready() {
            let mut ready = self.node.ready();
            // A leader's entries travel while it writes them.
            self.send_all(ready.take_messages(), send);
            if ready.must_sync() && !(planted!(VoteNotSynced) && ready.entries().is_empty()) {
                self.save_ballot(|_| ())?;
            }
            self.node.mut_store().append(ready.take_entries())?;
            self.send_all(ready.take_persisted_messages(), send);
            for read in ready.take_read_states() {
                self.leader.iter_mut().for_each(|leader| leader.end_round(&self.node, &read.request_ctx));
            }
            let mut rest = self.node.advance_append(ready);
            self.send_all(rest.take_messages(), send);
            self.confirm()?;
        }
        Ok(())
    }

    fn confirm(&mut self) -> Result<(), Ending> {
        let committed = self.node.raft.raft_log.committed;
        self.node.mut_store().confirm(committed);
        if self.replica().confirmed().applied.state != self.encoded_state {
            self.encoded_state = self.replica().confirmed().applied.state.clone();
            self.adopt(State::decode(&self.encoded_state)?)?;
            self.engine.storage.upkeep_signal().notify();
        }
        self.node.advance_apply();
        if self.replica().membership().ballot.in_doubt && self.catch_up_to.is_some_and(|end| committed >= end)
        {
            self.save_ballot(|ballot| ballot.in_doubt = false)?;
        }
        if self.state.has_removed(self.id()) { Err(Ending::Removed) } else { Ok(()) }
    }

    /// Tells the crate of the members. A follower may catch up on several changes at once.
    fn adopt(&mut self, state: State) -> Result<()> {
        let changed = state.members.iter().filter(|member| self.state.member(member.id) != Some(member));
        let added = changed.map(|it| {
            (it.id, if it.is_voter { ConfChangeType::AddNode } else { ConfChangeType::AddLearnerNode })
        });
        let gone = self.state.members.iter().filter(|member| state.member(member.id).is_none());
        for (id, change_type) in added.chain(gone.map(|member| (member.id, ConfChangeType::RemoveNode))) {
            let change = ConfChange { change_type, node_id: id.0, ..ConfChange::default() };
            self.node.apply_conf_change(&change).map_err(|cause| {
                Error::corrupt(format!("the log changes the members in an impossible way: {cause}"))
            })?;
        }
        self.peers.forget_removed(&state);
        self.state = state;
        Ok(())
    }
}

const JOIN_AFRESH: &str = "move it away, and start jubed with --join to have this member replaced. \
                           If no cluster is left, run \"jubectl cluster detach\" on it";
