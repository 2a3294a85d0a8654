//! Whole replies: the server encodes them and a client decodes them.

use std::time::Duration;

use flatbuffers::VerifierOptions;

use super::frame::{self, Encoder, build_bytes, bytes_of, member, unsupported};
use super::watch::Bookmark;
use super::{admin, error, fb, quick, txn_response, watch};
use crate::model::{AdminReply, Commit, Error, MemberRole, Reply, Result, Revision};

/// A reply as a client receives it.
#[derive(Debug, PartialEq)]
pub enum Response {
    /// A transaction succeeded; its results are in the `Reply` that was given to the decoder.
    Txn,
    Answer(Answer),
    Error(Error),
}

/// What a [`Command`](super::Command) yields. Closing a view yields `Admin(Done)`.
#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Hello(Welcome),
    Admin(AdminReply),
    View {
        view: u64,
        revision: Revision,
        /// `None` if they are not counted yet.
        keys: Option<u64>,
    },
    WatchStarted(Revision, Bookmark),
    /// If `continued`, more changes of the same commit follow.
    WatchCommit {
        commit: Commit,
        continued: bool,
        bookmark: Bookmark,
    },
    WatchProgress(Revision, Bookmark),
    /// Between members, which alone know what the bytes mean.
    Peer(Vec<u8>),
}

/// What a server tells a new connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Welcome {
    pub wire_schema: u16,
    pub max_frame_size: u64,
    pub retry_window: Duration,
    /// `None` outside a cluster.
    pub role: Option<MemberRole>,
    pub term: u64,
}

impl Encoder {
    #[inline]
    pub fn txn_response(&mut self, out: &mut Vec<u8>, id: u64, reply: &Reply) {
        // The builder can hand a large frame over without a copy.
        if reply.size() > frame::KEPT_BUILDER_BYTES || !quick::txn_response(out, id, reply) {
            self.frame(out, id, reply.size(), |builder| txn_response::build(builder, reply));
        }
    }

    pub fn error(&mut self, out: &mut Vec<u8>, id: u64, error: &Error) {
        self.frame(out, id, 0, |builder| error::build(builder, error));
    }

    pub fn answer(&mut self, out: &mut Vec<u8>, id: u64, answer: &Answer) {
        let size_bound = match answer {
            Answer::WatchCommit { commit, .. } => {
                commit.changes.iter().map(watch::change_bytes).sum::<usize>() + Reply::OVERHEAD
            }
            Answer::Peer(message) => message.len() + Reply::OVERHEAD,
            _ => 0,
        };
        self.frame(out, id, size_bound, |builder| match *answer {
            Answer::Hello(Welcome { wire_schema, max_frame_size, retry_window, role, term }) => {
                let role = admin::build_role(role);
                let retry_window_ms = retry_window.as_millis().try_into().unwrap_or(u64::MAX);
                member!(
                    builder,
                    Body::HelloResponse,
                    HelloResponseArgs { wire_schema, max_frame_size, retry_window_ms, role, term }
                )
            }
            Answer::Admin(ref reply) => admin::build_reply(builder, reply),
            Answer::View { view, revision: Revision(revision), keys } => {
                let (uncounted, keys) = (keys.is_none(), keys.unwrap_or(0));
                member!(
                    builder,
                    Body::OpenViewResponse,
                    OpenViewResponseArgs { view, revision, keys, uncounted }
                )
            }
            Answer::WatchStarted(Revision(revision), ref bookmark) => {
                let bookmark = watch::build_bookmark(builder, bookmark);
                member!(builder, Body::WatchStarted, WatchStartedArgs { revision, bookmark })
            }
            Answer::WatchCommit { ref commit, continued, ref bookmark } => {
                watch::build_commit(builder, commit, continued, bookmark)
            }
            Answer::WatchProgress(Revision(revision), ref bookmark) => {
                let bookmark = watch::build_bookmark(builder, bookmark);
                member!(builder, Body::WatchProgress, WatchProgressArgs { revision, bookmark })
            }
            Answer::Peer(ref message) => {
                let message = Some(build_bytes(builder, message));
                member!(builder, Body::PeerResponse, PeerResponseArgs { message })
            }
        });
    }
}

/// Gives the reply's id and content. An `Err` is a fault in the frame, not the server's refusal.
pub fn decode_response(frame: &[u8], reply: &mut Reply) -> Result<(u64, Response)> {
    let limits = VerifierOptions {
        max_tables: frame.len(),
        max_apparent_size: frame.len().saturating_mul(16),
        ..VerifierOptions::default()
    };
    let message = frame::verify(frame, &limits)?;
    let response = if let Some(txn) = message.body_as_txn_response() {
        txn_response::read(txn, reply)?;
        Response::Txn
    } else if let Some(error) = message.body_as_error() {
        Response::Error(error::read(error))
    } else {
        Response::Answer(read_answer(message)?)
    };
    Ok((message.id(), response))
}

fn read_answer(message: fb::Message<'_>) -> Result<Answer> {
    Ok(if let Some(commit) = message.body_as_watch_commit() {
        Answer::WatchCommit {
            commit: watch::read_commit(commit)?,
            continued: commit.continued(),
            bookmark: bytes_of(commit.bookmark()).into(),
        }
    } else if let Some(progress) = message.body_as_watch_progress() {
        Answer::WatchProgress(Revision(progress.revision()), bytes_of(progress.bookmark()).into())
    } else if let Some(started) = message.body_as_watch_started() {
        Answer::WatchStarted(Revision(started.revision()), bytes_of(started.bookmark()).into())
    } else if let Some(view) = message.body_as_open_view_response() {
        let keys = (!view.uncounted()).then(|| view.keys());
        Answer::View { view: view.view(), revision: Revision(view.revision()), keys }
    } else if let Some(hello) = message.body_as_hello_response() {
        Answer::Hello(Welcome {
            wire_schema: hello.wire_schema(),
            max_frame_size: hello.max_frame_size(),
            retry_window: Duration::from_millis(hello.retry_window_ms()),
            role: admin::read_role(hello.role()),
            term: hello.term(),
        })
    } else if let Some(peer) = message.body_as_peer_response() {
        Answer::Peer(bytes_of(peer.message()).into())
    } else {
        Answer::Admin(admin::read_reply(message).ok_or_else(|| unsupported("reply", message.body_type().0))?)
    })
}
