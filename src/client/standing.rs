//! What a member said of itself in a greeting, and which of two is the better one to talk to.

use crate::model::MemberRole;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    /// Its place in the list of addresses.
    pub place: usize,
    /// `None` for a server that is in no cluster.
    pub role: Option<MemberRole>,
    pub term: u64,
}

impl Standing {
    pub fn leads(self) -> bool {
        self.role == Some(MemberRole::Leader)
    }

    pub fn relays(self) -> bool {
        self.role.is_some() && !self.leads()
    }

    /// Higher is better. A server in no cluster comes last: it may be a member that has lost its file.
    pub fn rank(self) -> impl Ord {
        (self.leads(), self.role.is_some(), self.term)
    }

    /// Whether, once the client has turned to this member, a connection greeted as `old` is to be given up.
    pub fn replaces(self, old: Self) -> bool {
        self.term > old.term || (self.term == old.term && old.relays() && self.place != old.place)
    }
}
