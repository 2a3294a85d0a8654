//! What an operator can ask of a cluster, and the answer. Field names here are the JSON field names.

use serde::Serialize;

use super::Revision;

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(not(any(feature = "client", feature = "server")), allow(dead_code))]
pub enum ClusterRequest {
    Status,
    Init,
    /// Hands the lead to the member at this address.
    Transfer(String),
    Remove(String),
}

/// A cluster, as one of its members knows it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The leader's address, if there is a leader.
    pub leader: Option<String>,
    /// Rises with each election.
    pub term: u64,
    /// Every member, the leader included.
    pub members: Vec<ClusterMember>,
}

/// One server of a cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ClusterMember {
    /// Where the other members reach it.
    pub addr: String,
    /// Its part in the cluster.
    pub role: MemberRole,
    /// The last commit that it is known to hold.
    pub revision: Revision,
    /// How many log entries it is behind the leader.
    pub lag: u64,
    /// What holds it back, such as that it is full, is copying the store, or has stopped.
    pub problem: Option<String>,
}

/// A member's part in its cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum MemberRole {
    /// It runs the transactions.
    Leader,
    /// It holds a copy, and votes.
    Follower,
    /// It is catching up, and does not vote yet.
    Learner,
    /// The member that was asked has not heard from it lately.
    Unreachable,
}
