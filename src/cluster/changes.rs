//! What a request to the leader comes to, as things stand. This only decides. A request that takes two entries, such
//! as replacing a member, is planned again after the first.

use std::time::Duration;

use super::peers::Peers;
use super::state::{Listed, SnapshotCommand, State};
use super::{Granted, SnapshotAction, Wish};
use crate::format::MemberId;
use crate::model::{Error, ErrorKind, Quoted, Result, Revision};
use crate::storage::Storage;

/// With these two, the state always fits in a superblock.
const MAX_MEMBERS: usize = 9;
pub const MAX_ADDR_BYTES: usize = 200;
/// In pages. It leaves a member some for the retry tokens of deletes.
const ROOM_FOR_A_SNAPSHOT: u64 = 8;

pub enum Plan {
    /// With the request's answer, unless there is more to do afterwards.
    Change(State, Option<Granted>),
    Transfer(MemberId),
    Nothing,
}

pub struct Situation<'a> {
    pub state: &'a State,
    pub peers: &'a Peers,
    pub own: MemberId,
    pub now: Duration,
}

impl Situation<'_> {
    /// No commit is under way.
    pub fn plan(&self, wish: &Wish, storage: &Storage) -> Result<Plan> {
        match wish {
            Wish::Join(addr) => self.join(addr),
            Wish::Remove(addr) => match self.find(addr)?.id {
                // The crate would let a removed leader lead on. The client asks its successor again.
                id if id == self.own => self.transfer(None),
                id => self.remove(id, Some(Granted::Done(storage.last_revision()))),
            },
            Wish::Transfer(addr) => self.transfer(addr.as_deref().map(|addr| self.find(addr)).transpose()?),
            Wish::Snapshot(action, name) => self.command(*action, name, storage),
        }
    }

    pub fn promote(&self, id: MemberId) -> Plan {
        rare!(MemberPromoted);
        let mut state = self.state.clone();
        state.members.iter_mut().for_each(|member| member.is_voter |= member.id == id);
        Plan::Change(state, None)
    }

    fn join(&self, addr: &str) -> Result<Plan> {
        check_addr(addr)?;
        if let Some(old) = self.state.member_at(addr) {
            if self.is_reachable(old.id) {
                let message =
                    format!("a member at {addr} is running; stop it first, or give this one another address");
                return Err(Error::new(ErrorKind::Busy, message));
            }
            rare!(MemberReplaced);
            return self.remove(old.id, None);
        }
        if self.state.members.len() >= MAX_MEMBERS {
            return Err(Error::too_large(format!(
                "a cluster has at most {MAX_MEMBERS} members; remove one first"
            )));
        }
        let (mut state, id) = (self.state.clone(), self.state.next_id);
        state.members.push(Listed { id, addr: addr.into(), is_voter: false });
        state.next_id.0 += 1;
        let granted = Granted::Joined(id, state.encode());
        Ok(Plan::Change(state, Some(granted)))
    }

    fn remove(&self, id: MemberId, granted: Option<Granted>) -> Result<Plan> {
        let mut state = self.state.clone();
        state.members.retain(|member| member.id != id);
        if 2 * state.voters().filter(|voter| self.is_reachable(voter.id)).count() <= state.voters().count() {
            let message = "without that member, too few of the voters could be reached for a quorum; \
                           bring back or remove those that are unreachable first";
            return Err(Error::bad_request(message));
        }
        Ok(Plan::Change(state, granted))
    }

    fn transfer(&self, wanted: Option<&Listed>) -> Result<Plan> {
        if wanted.is_some_and(|wanted| wanted.id == self.own) {
            return Ok(Plan::Nothing);
        }
        let fit = self.peers.reachable_voters(self.state, self.now).filter(|(voter, report)| {
            wanted.is_none_or(|wanted| wanted.id == voter.id) && report.problem.is_none() && !report.in_doubt
        });
        let (successor, _) = fit.max_by_key(|(_, report)| report.last).ok_or_else(|| {
            Error::bad_request(match wanted {
                Some(wanted) => format!("{} cannot lead now; see \"jubectl cluster status\"", wanted.addr),
                None if self.state.voters().count() == 1 => {
                    "this is the only voter; to leave the cluster, stop it and run \"jubectl cluster detach\""
                        .into()
                }
                None => "no other voter can take over the lead now; see \"jubectl cluster status\"".into(),
            })
        })?;
        Ok(Plan::Transfer(successor.id))
    }

    fn command(&self, action: SnapshotAction, name: &str, storage: &Storage) -> Result<Plan> {
        if storage.status().is_stalled {
            return Err(Error::new(
                ErrorKind::Full,
                "the leader's checkpoint has no room; run \"jubectl grow\"",
            ));
        }
        match action {
            SnapshotAction::Create => storage.check_new_snapshot(name).and_then(|()| self.check_room())?,
            SnapshotAction::Drop | SnapshotAction::Rollback => storage.version().snapshot(name).map(drop)?,
        }
        let revision = Revision(storage.last_revision().0 + u64::from(action == SnapshotAction::Rollback));
        let command = Some(SnapshotCommand { action, name: name.into(), revision });
        Ok(Plan::Change(State { command, ..self.state.clone() }, Some(Granted::Done(revision))))
    }

    fn check_room(&self) -> Result<()> {
        let mut voters = self.peers.reachable_voters(self.state, self.now);
        let full = voters.find(|(_, report)| report.room.is_exact && report.room.pages < ROOM_FOR_A_SNAPSHOT);
        full.map_or(Ok(()), |(voter, _)| {
            let message =
                format!("the member at {} has no room for a snapshot; run \"jubectl grow\"", voter.addr);
            Err(Error::new(ErrorKind::Full, message))
        })
    }

    fn find(&self, addr: &str) -> Result<&Listed> {
        self.state.member_at(addr).ok_or_else(|| {
            let known: Vec<_> = self.state.members.iter().map(|member| member.addr.as_str()).collect();
            Error::bad_request(format!(
                "no member is at {}; they are at {}",
                Quoted(addr.as_bytes()),
                known.join(", ")
            ))
        })
    }

    fn is_reachable(&self, id: MemberId) -> bool {
        id == self.own || self.peers.report(id, self.now).is_some()
    }
}

/// It is kept in every superblock, and shown in logs and messages.
pub fn check_addr(addr: &str) -> Result<()> {
    if (1..=MAX_ADDR_BYTES).contains(&addr.len())
        && addr.bytes().all(|byte| byte.is_ascii_graphic() && byte != b',')
    {
        return Ok(());
    }
    Err(Error::bad_request(format!(
        "{} cannot be a member's address: that is HOST:PORT, in at most {MAX_ADDR_BYTES} ASCII characters",
        Quoted(addr.as_bytes())
    )))
}
