//! Whole requests: a client encodes them and the server decodes them.

use flatbuffers::VerifierOptions;

use super::frame::{self, Encoder, PREFIX_BYTES, build_bytes, bytes_of, member, unsupported};
use super::watch::{Bookmark, build_bookmark};
use super::{admin, fb, quick, txn_request};
use crate::model::limits::{MAX_KEYS, MAX_OPS, MAX_RANGES};
use crate::model::units::Size;
use crate::model::{AdminRequest, Error, ErrorKind, KeyRange, Request, Result, Revision};

/// The message, a wait, the transaction, the entries, and an operation, an action and a value for each
/// operation.
const MAX_TABLES: usize = 3 + MAX_KEYS + MAX_RANGES + 3 * MAX_OPS;

/// At least what a table adds to its content, in a frame or in the verifier's count.
const TABLE_OVERHEAD: usize = 64;

/// A request as the server receives it.
#[expect(clippy::large_enum_variant, reason = "a box would cost every transaction an allocation")]
pub enum Call<'a> {
    /// `view` is 0 for none.
    Txn {
        request: Request<'a>,
        view: u64,
    },
    Command(Command),
}

/// Any request but a transaction.
#[derive(Clone, PartialEq)]
pub enum Command {
    Hello { access_token: Option<String> },
    Admin(AdminRequest),
    OpenView { snapshot: Option<String>, skip_count: bool },
    CountView(u64),
    CloseView(u64),
    Watch { range: KeyRange, after: Option<Revision>, bookmark: Bookmark },
    // Between members, which alone know what the bytes mean.
    Peer(Vec<u8>),
}

impl Encoder {
    /// Appends a transaction, unless its frame would pass `frame_limit`, which is at most 1 GiB.
    pub fn txn_request(
        &mut self,
        out: &mut Vec<u8>,
        id: u64,
        request: &Request<'_>,
        view: u64,
        frame_limit: usize,
    ) -> Result<()> {
        let tables = 3 + request.keys.len() + request.ranges.len() + 3 * request.ops.len();
        if tables > MAX_TABLES {
            return Err(Error::too_large(format!(
                "a transaction may have {MAX_KEYS} keys, {MAX_RANGES} ranges and {MAX_OPS} operations; split it"
            )));
        }
        let (start, mut bytes) = (out.len(), txn_request::content_bytes(request));
        if bytes <= frame_limit {
            let size_bound = bytes + TABLE_OVERHEAD * tables;
            self.frame(out, id, size_bound, |builder| txn_request::build(builder, request, view));
            bytes = out.len() - start - PREFIX_BYTES;
        }
        if bytes > frame_limit {
            out.truncate(start);
            return Err(Error::too_large(format!(
                "the transaction takes {bytes} bytes, and a frame holds {}; split it or raise max_frame_size",
                Size(frame_limit as u64)
            )));
        }
        Ok(())
    }

    pub fn command(&mut self, out: &mut Vec<u8>, id: u64, command: &Command) {
        let size_bound = match command {
            Command::Peer(message) => message.len() + 2 * TABLE_OVERHEAD,
            _ => 0,
        };
        self.frame(out, id, size_bound, |builder| match command {
            Command::Hello { access_token } => {
                let access_token = access_token.as_ref().map(|token| builder.create_string(token));
                member!(builder, Body::HelloRequest, HelloRequestArgs { access_token })
            }
            Command::Admin(request) => admin::build_request(builder, request),
            Command::OpenView { snapshot, skip_count } => {
                let snapshot = snapshot.as_ref().map(|name| builder.create_string(name));
                member!(
                    builder,
                    Body::OpenViewRequest,
                    OpenViewRequestArgs { snapshot, skip_count: *skip_count }
                )
            }
            Command::CountView(view) => {
                member!(builder, Body::CountViewRequest, CountViewRequestArgs { view: *view })
            }
            Command::CloseView(view) => {
                member!(builder, Body::CloseViewRequest, CloseViewRequestArgs { view: *view })
            }
            Command::Watch { range, after, bookmark } => {
                let [start, end] =
                    [range.start(), range.end()].map(|bound| Some(build_bytes(builder, bound)));
                let after = after.map(|revision| revision.0);
                let bookmark = build_bookmark(builder, bookmark);
                member!(builder, Body::WatchRequest, WatchRequestArgs { start, end, after, bookmark })
            }
            Command::Peer(message) => {
                let message = Some(build_bytes(builder, message));
                member!(builder, Body::PeerRequest, PeerRequestArgs { message })
            }
        });
    }
}

/// Gives the id to answer with, which is 0 for a bad frame, and the request or its refusal.
///
/// Many operations may point at one value, so `frame_limit` also bounds what the frame stands for.
#[inline]
pub fn decode_request(frame: &[u8], frame_limit: usize) -> (u64, Result<Call<'_>>) {
    let mut request = Request::default();
    match quick::transaction(frame, frame_limit, &mut request) {
        Some((id, view)) => (id, Ok(Call::Txn { request, view })),
        None => verify_request(frame, frame_limit),
    }
}

pub(super) fn verify_request(frame: &[u8], frame_limit: usize) -> (u64, Result<Call<'_>>) {
    // The verifier counts a shared vtable at each use, so an honest frame looks larger than it is.
    let slack = (4 * frame.len()).min(TABLE_OVERHEAD * MAX_TABLES);
    let limits = VerifierOptions {
        max_tables: MAX_TABLES,
        max_apparent_size: frame_limit + slack,
        ..VerifierOptions::default()
    };
    match frame::verify(frame, &limits) {
        Ok(message) => match message.body_as_txn_request() {
            Some(txn) => {
                (message.id(), txn_request::read(txn).map(|request| Call::Txn { request, view: txn.view() }))
            }
            None => (message.id(), read_other(message)),
        },
        Err(error) if error.kind() == ErrorKind::TooLarge => (frame::id_of(frame).unwrap_or(0), Err(error)),
        Err(error) => (0, Err(error)),
    }
}

fn read_other(message: fb::Message<'_>) -> Result<Call<'_>> {
    match message.body_as_wait_request() {
        Some(wait) => Ok(Call::Txn { request: txn_request::read_waiting(wait)?, view: wait.txn().view() }),
        None => read_command(message).map(Call::Command),
    }
}

fn read_command(message: fb::Message<'_>) -> Result<Command> {
    if let Some(hello) = message.body_as_hello_request() {
        Ok(Command::Hello { access_token: hello.access_token().map(str::to_owned) })
    } else if let Some(open) = message.body_as_open_view_request() {
        Ok(Command::OpenView { snapshot: open.snapshot().map(str::to_owned), skip_count: open.skip_count() })
    } else if let Some(count) = message.body_as_count_view_request() {
        Ok(Command::CountView(count.view()))
    } else if let Some(close) = message.body_as_close_view_request() {
        Ok(Command::CloseView(close.view()))
    } else if let Some(watch) = message.body_as_watch_request() {
        let range = KeyRange::new(bytes_of(watch.start()), bytes_of(watch.end()));
        Ok(Command::Watch {
            range,
            after: watch.after().map(Revision),
            bookmark: bytes_of(watch.bookmark()).into(),
        })
    } else if let Some(peer) = message.body_as_peer_request() {
        Ok(Command::Peer(bytes_of(peer.message()).into()))
    } else if let Some(request) = admin::read_request(message) {
        Ok(Command::Admin(request))
    } else {
        Err(match message.body_type().variant_name() {
            Some("NONE") => Error::bad_request("the message has no body"),
            Some(name) => Error::bad_request(format!("{name} is a reply, not a request")),
            None => unsupported("request", message.body_type().0),
        })
    }
}
