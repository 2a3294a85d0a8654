//! What a server asks of its member, and what it is told of who leads.

use std::sync::Arc;

use crossbeam_channel::Sender;

use super::SnapshotAction;
use crate::format::MemberId;
use crate::model::{Result, Revision};

/// What only the leader can do.
#[derive(Clone, Debug)]
pub enum Wish {
    Join(String),
    Remove(String),
    /// Without an address, to the voter that has the most.
    Transfer(Option<String>),
    Snapshot(SnapshotAction, String),
}

#[derive(Clone, Debug)]
pub enum Granted {
    Done(Revision),
    /// The new member's id, and the cluster's state.
    Joined(MemberId, Vec<u8>),
}

/// If `answer` is dropped unused, the member has lost the lead and the outcome is unknown.
pub struct Request {
    pub wish: Wish,
    pub answer: Sender<Result<Granted>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Leadership {
    /// This member leads, and is ready to serve.
    Own {
        term: u64,
    },
    Other {
        term: u64,
        addr: Arc<str>,
    },
    Unknown,
}
