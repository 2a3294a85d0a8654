//! What the writer can be asked to do.

use crossbeam_channel::{Receiver, Sender};

use crate::format::{LogMark, Superblock};
use crate::model::Result;
use crate::storage::version::Slice;

/// These come first.
pub enum LogOrder {
    /// Someone waits for a ticket.
    Flush,
    /// The open group has gained its first buffered commit, for which nobody will wait.
    FlushSoon,
}

/// These are carried out in turn, one between two groups.
pub enum FileOrder {
    /// A checkpoint has sealed a group. The answer is the end of the log after it.
    FlushSealed(Answer<LogMark>),
    Write(Slice),
    Sync(Answer<()>),
    Switch(Box<Superblock>, Answer<()>),
    /// The log is empty, and goes on from this superblock's ring, epoch and revision.
    RestartLog(Box<Superblock>, Answer<()>),
    /// To this many bytes.
    Extend(u64, Answer<()>),
    Close(Answer<()>),
}

pub type Answer<T> = Sender<Result<T>>;

/// The writer's ends of the channels for file orders.
pub struct Inbox {
    pub orders: Receiver<FileOrder>,
    /// For slices that have been written, to be filled again.
    pub spent: Sender<Slice>,
    /// Nothing is sent. It shows when the writer has gone, with orders unanswered if it panicked.
    pub _alive: Sender<()>,
}
