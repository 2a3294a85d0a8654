//! One term as the leader. It has one entry in flight at a time: the commits that gather meanwhile form the next,
//! which is group commit with a quorum in the place of a sync. So an entry shows that all before it are committed.

use std::collections::VecDeque;
use std::time::Duration;

use raft::eraftpb::{ConfChange, Entry, EntryType, MessageType};

use super::changes::{Plan, Situation};
use super::envelope::{Report, entry_of};
use super::log::Node;
use super::peers::Peers;
use super::state::{SnapshotCommand, State};
use super::{Granted, Request};
use crate::format::MemberId;
use crate::model::{Error, ErrorKind, Result};
use crate::storage::{PeerLimits, PeerRoom, Storage, Ticket};

const MAX_REQUESTS: usize = 1024;
/// The room that a voter reports is good for so many entries after. One that lags more holds nobody up.
const ENTRIES_RECKONED: usize = 8;
/// A learner this close behind has caught up.
const PROMOTED_WITHIN_ENTRIES: u64 = 32;

#[derive(Default)]
pub struct Leader {
    /// Its first entry is committed, and it has carried out all before that.
    is_serving: bool,
    lets_commits_on: bool,
    /// The round that a quorum has yet to confirm.
    round: Option<u64>,
    /// The first is under way.
    requests: VecDeque<Request>,
    awaited: Option<Awaited>,
    has_changed_members: bool,
    /// For each of the latest entries, the pages that this term's commits up to it may need.
    demands: VecDeque<(u64, u64)>,
}

enum Awaited {
    /// The first request's answer, once its entry is committed and carried out.
    Entry(Granted),
    Transfer,
}

/// What a leader works with.
pub struct Context<'a> {
    pub node: &'a mut Node,
    pub storage: &'a Storage,
    pub state: &'a State,
    pub peers: &'a Peers,
    pub unfinished: &'a mut Option<SnapshotCommand>,
    pub now: Duration,
}

impl Leader {
    /// For a node that has just been elected. `None` if the store cannot take the term's first entry.
    pub fn begin(node: &mut Node, storage: &Storage) -> Option<Self> {
        let term = node.raft.term;
        let first = entry_of(node.mut_store().replica.stage_term_start(term, storage.last_revision())?);
        // The crate has appended an empty entry, and may have put it in messages already.
        let raft = &mut node.raft;
        let sent = raft
            .msgs
            .iter_mut()
            .filter(|it| it.msg_type == MessageType::MsgAppend)
            .flat_map(|it| &mut it.entries);
        for entry in sent.chain(&mut raft.r.raft_log.unstable.entries).filter(|entry| entry.term == term) {
            entry.context = first.context.clone();
        }
        raft.raft_log.unstable.entries_size += first.context.len();
        Some(Self::default())
    }

    pub fn is_serving(&self) -> bool {
        self.is_serving
    }

    pub fn ask(&mut self, request: Request) {
        if self.requests.len() < MAX_REQUESTS {
            return self.requests.push_back(request);
        }
        let message = format!("{MAX_REQUESTS} changes to the cluster are waiting already; try again later");
        drop(request.answer.try_send(Err(Error::new(ErrorKind::Busy, message))));
    }

    pub fn refuse_all(&mut self, cause: &Error) {
        while !self.requests.is_empty() {
            self.answer(Err(cause.clone()));
        }
    }

    /// Proposes whatever is next, and begins a round if reads wait for one.
    pub fn step(&mut self, cx: &mut Context<'_>) -> Result<()> {
        let replica = &cx.node.store().replica;
        if replica.confirmed().applied.index == replica.last().index && cx.unfinished.is_none() {
            self.is_serving = true;
            self.propose(cx)?;
        }
        if self.is_serving && self.round.is_none() {
            self.round = cx.node.store().replica.begin_round();
            // With the term in it, no id is used twice.
            let id = self.round.map(|round| [cx.node.raft.term, round].map(u64::to_le_bytes).concat());
            id.into_iter().for_each(|id| cx.node.read_index(id));
        }
        Ok(())
    }

    pub fn end_round(&mut self, node: &Node, id: &[u8]) {
        if let Some(round) = self.round.take_if(|round| id.ends_with(&round.to_le_bytes())) {
            node.store().replica.end_round(round);
        }
    }

    /// Mends the crate's idea of a follower, for which it has no message of its own.
    pub fn heed(node: &mut Node, id: MemberId, report: &Report) {
        let entries = node.store().replica.entries();
        let (start, last) = (entries.start().index, entries.last().index);
        let Some(progress) = node.raft.mut_prs().get_mut(id.0) else { return };
        let has_lost_its_end = report.in_doubt && report.last.index < progress.matched;
        let has_copied = progress.next_idx <= start && report.commit >= start;
        if has_lost_its_end || has_copied {
            progress.matched = progress.matched.min(report.commit);
            progress.become_probe();
            progress.next_idx = report.commit.min(last) + 1;
        }
    }

    /// Has commits admitted against the least room that a reachable voter reports.
    pub fn limit_commits(&self, cx: &Context<'_>) {
        let (replica, voters) = (&cx.node.store().replica, cx.peers.reachable_voters(cx.state, cx.now));
        let taken = |index| {
            let known = self.demands.iter().rev().find(|(own, _)| *own <= index);
            let oldest = self.demands.front().filter(|_| self.demands.len() == ENTRIES_RECKONED);
            known.or(oldest).map_or(0, |(_, taken)| *taken)
        };
        let least = voters.clone().min_by_key(|(_, report)| report.room.pages + taken(report.last.index));
        let limits = voters.map(|(_, report)| report.room.max_change_bytes);
        replica.set_peer_limits(PeerLimits {
            max_change_bytes: limits.fold(replica.room().max_change_bytes, u64::min),
            least_room: least.map(|(voter, report)| PeerRoom {
                room: report.room,
                taken: taken(report.last.index),
                name: voter.addr.as_str().into(),
            }),
        });
    }

    /// Nothing is in flight.
    fn propose(&mut self, cx: &mut Context<'_>) -> Result<()> {
        // Until a later entry shows them that a change is committed, the others would elect by the old list of members.
        let term = cx.node.raft.term;
        if std::mem::take(&mut self.has_changed_members)
            && let Some(entry) = cx.node.mut_store().replica.stage_empty(term, None).map(entry_of)
        {
            return self.append(cx.node, entry);
        }
        match self.awaited.take() {
            Some(Awaited::Entry(granted)) => self.answer(Ok(granted)),
            Some(Awaited::Transfer) if cx.node.raft.lead_transferee.is_some() => {
                self.awaited = Some(Awaited::Transfer);
                return Ok(());
            }
            Some(Awaited::Transfer) => {
                let message = "the other member did not take over in time; see \"jubectl cluster status\"";
                self.answer(Err(Error::new(ErrorKind::Busy, message)));
            }
            None => {}
        }
        let caught_up = caught_up_learner(cx);
        // Anything else waits until no commit is under way, since a transfer would drop it, and a snapshot is of one state.
        let is_asked = !self.requests.is_empty() || caught_up.is_some();
        self.let_commits_on(cx.node, !is_asked);
        let last = Ticket::of_revision(cx.storage.last_revision());
        if !is_asked || !cx.storage.reached(last)? {
            is_asked.then(|| cx.storage.request_sync(last));
            let entry = cx.node.mut_store().replica.stage_commits(term)?.map(entry_of);
            return entry.map_or(Ok(()), |entry| self.append(cx.node, entry));
        }
        let situation =
            Situation { state: cx.state, peers: cx.peers, own: MemberId(cx.node.raft.id), now: cx.now };
        let plan = match (self.requests.front(), caught_up) {
            (Some(request), _) => situation.plan(&request.wish, cx.storage),
            (None, Some(id)) => Ok(situation.promote(id)),
            (None, None) => unreachable!("something was asked"),
        };
        match plan {
            Ok(Plan::Change(state, granted)) => {
                let entry = cx.node.mut_store().replica.stage_empty(term, Some(state.encode())).map(entry_of);
                let Some(entry) = entry else { return Ok(()) };
                self.has_changed_members = state.members != cx.state.members;
                (self.awaited, *cx.unfinished) = (granted.map(Awaited::Entry), state.command);
                self.append(cx.node, entry)
            }
            Ok(Plan::Transfer(id)) => {
                rare!(LeadTransferred);
                cx.node.transfer_leader(id.0);
                self.awaited = Some(Awaited::Transfer);
                Ok(())
            }
            Ok(Plan::Nothing) => self.answer_and_go_on(Ok(Granted::Done(last.revision)), cx),
            Err(error) => self.answer_and_go_on(Err(error), cx),
        }
    }

    fn answer_and_go_on(&mut self, outcome: Result<Granted>, cx: &Context<'_>) -> Result<()> {
        self.answer(outcome);
        self.let_commits_on(cx.node, self.requests.is_empty());
        Ok(())
    }

    fn answer(&mut self, outcome: Result<Granted>) {
        // Whoever asked may have gone.
        self.requests
            .pop_front()
            .into_iter()
            .for_each(|request| drop(request.answer.try_send(outcome.clone())));
    }

    fn let_commits_on(&mut self, node: &Node, lets_on: bool) {
        if std::mem::replace(&mut self.lets_commits_on, lets_on) != lets_on {
            node.store().replica.hold_commits(!lets_on);
        }
    }

    fn append(&mut self, node: &mut Node, entry: Entry) -> Result<()> {
        if self.demands.len() == ENTRIES_RECKONED {
            self.demands.pop_front();
        }
        self.demands.push_back((entry.index, node.store().replica.demand().0));
        let proposed = match entry.entry_type {
            EntryType::EntryNormal => node.propose(entry.context.into(), Vec::new()),
            // The crate needs only the kind of entry, to keep one change of members under way at a time.
            _ => node.propose_conf_change(entry.context.into(), ConfChange::default()),
        };
        proposed.map_err(|cause| {
            Error::new(ErrorKind::Internal, format!("the leader could not propose: {cause}"))
        })
    }
}

fn caught_up_learner(cx: &Context<'_>) -> Option<MemberId> {
    let last = cx.node.store().replica.last().index;
    let has_caught_up = |id: MemberId| {
        let matched = cx.node.raft.prs().get(id.0).map_or(0, |progress| progress.matched);
        let is_well = |report: &Report| report.problem.is_none() && !report.in_doubt;
        matched > 0
            && matched + PROMOTED_WITHIN_ENTRIES >= last
            && cx.peers.report(id, cx.now).is_some_and(is_well)
    };
    cx.state
        .members
        .iter()
        .find(|member| !member.is_voter && has_caught_up(member.id))
        .map(|member| member.id)
}
