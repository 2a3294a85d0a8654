//! The cluster as one member sees it, for an operator.

use std::time::Duration;

use super::State;
use super::envelope::Report;
use super::peers::Peers;
use crate::format::MemberId;
use crate::model::{ClusterMember, ClusterStatus, MemberRole};

pub fn status_of(
    state: &State,
    (own_id, own): (MemberId, &Report),
    peers: &Peers,
    leader: Option<MemberId>,
    term: u64,
    now: Duration,
) -> ClusterStatus {
    let last_report = |id| if id == own_id { Some(own) } else { peers.last_report(id) };
    let commit = state.members.iter().filter_map(|it| last_report(it.id)).map(|it| it.commit).max();
    let members = state.members.iter().map(|member| {
        let report = last_report(member.id).cloned().unwrap_or_default();
        let role = match member.is_voter {
            _ if member.id != own_id && peers.report(member.id, now).is_none() => MemberRole::Unreachable,
            _ if Some(member.id) == leader => MemberRole::Leader,
            true => MemberRole::Follower,
            false => MemberRole::Learner,
        };
        let problem = report.problem.filter(|_| role != MemberRole::Unreachable);
        let lag = commit.unwrap_or(0) - report.commit;
        ClusterMember { addr: member.addr.clone(), role, revision: report.revision, lag, problem }
    });
    let leader = leader.and_then(|id| state.member(id)).map(|member| member.addr.clone());
    ClusterStatus { leader, term, members: members.collect() }
}
