//! A client that sends exactly the bytes that a test tells it to, and reads only when told.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use flatbuffers::{FlatBufferBuilder, UnionWIPOffset, WIPOffset};

pub use self::generated::jube::wire;
use super::server::{PATIENCE, Server};

#[allow(unsafe_code, unsafe_op_in_unsafe_fn, unused, mismatched_lifetime_syntaxes)]
#[allow(clippy::all, clippy::unwrap_used, clippy::undocumented_unsafe_blocks)]
#[rustfmt::skip]
#[path = "../../../src/generated/wire.rs"]
mod generated;

type Builder = FlatBufferBuilder<'static>;
type Member = WIPOffset<UnionWIPOffset>;

pub fn framed(payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_le_bytes(), payload].concat()
}

fn message(id: u64, body_type: wire::Body, body: impl FnOnce(&mut Builder) -> Member) -> Vec<u8> {
    let builder = &mut Builder::new();
    let body = Some(body(builder));
    let root = wire::Message::create(builder, &wire::MessageArgs { id, body_type, body });
    wire::finish_message_buffer(builder, root);
    framed(builder.finished_data())
}

/// A request with every field at its default.
pub fn bare(id: u64, kind: wire::Body) -> Vec<u8> {
    message(id, kind, |builder| {
        let table = builder.start_table();
        builder.end_table(table).as_union_value()
    })
}

pub fn hello(id: u64, access_token: &str) -> Vec<u8> {
    message(id, wire::Body::HelloRequest, |builder| {
        let access_token = Some(builder.create_string(access_token));
        wire::HelloRequest::create(builder, &wire::HelloRequestArgs { access_token }).as_union_value()
    })
}

/// One member's question to another.
pub fn peer(id: u64, question: &[u8]) -> Vec<u8> {
    message(id, wire::Body::PeerRequest, |builder| {
        let message = Some(builder.create_vector(question));
        wire::PeerRequest::create(builder, &wire::PeerRequestArgs { message }).as_union_value()
    })
}

/// A member's greeting.
pub fn welcome(id: u64, role: wire::MemberRole, term: u64) -> Vec<u8> {
    message(id, wire::Body::HelloResponse, |builder| {
        let args = wire::HelloResponseArgs {
            wire_schema: 1,
            max_frame_size: 1 << 20,
            retry_window_ms: 600_000,
            role,
            term,
        };
        wire::HelloResponse::create(builder, &args).as_union_value()
    })
}

/// The status of a cluster whose one member is `db1:7457`, and has a problem that is unfit for a terminal.
pub fn cluster_status(id: u64, role: wire::MemberRole, term: u64) -> Vec<u8> {
    message(id, wire::Body::ClusterStatusResponse, |builder| {
        let [addr, problem] = ["db1:7457", "is\nfull\x1b[2J"].map(|text| Some(builder.create_string(text)));
        let args = wire::ClusterMemberArgs { addr, role, revision: 7, lag: 1200, problem };
        let member = wire::ClusterMember::create(builder, &args);
        let (leader, members) =
            (addr.filter(|_| role == wire::MemberRole::Leader), Some(builder.create_vector(&[member])));
        wire::ClusterStatusResponse::create(
            builder,
            &wire::ClusterStatusResponseArgs { leader, term, members },
        )
        .as_union_value()
    })
}

/// A transaction of one operation on the key with id 0.
fn txn(
    id: u64,
    key: &[u8],
    action_type: wire::Action,
    action: impl FnOnce(&mut Builder) -> Member,
) -> Vec<u8> {
    message(id, wire::Body::TxnRequest, |builder| {
        txn_table(builder, key, action_type, action).as_union_value()
    })
}

fn txn_table(
    builder: &mut Builder,
    key: &[u8],
    action_type: wire::Action,
    action: impl FnOnce(&mut Builder) -> Member,
) -> WIPOffset<wire::TxnRequest<'static>> {
    let (key, action) = (Some(builder.create_vector(key)), Some(action(builder)));
    let key = wire::KeyEntry::create(builder, &wire::KeyEntryArgs { id: 0, mode: wire::Mode::RW, key });
    let op = wire::Op::create(builder, &wire::OpArgs { action_type, action });
    let (keys, ops) = (Some(builder.create_vector(&[key])), Some(builder.create_vector(&[op])));
    wire::TxnRequest::create(builder, &wire::TxnRequestArgs { keys, ops, ..Default::default() })
}

/// Waits for as long as can be said until the key exists.
pub fn await_key(id: u64, key: &str) -> Vec<u8> {
    message(id, wire::Body::WaitRequest, |builder| {
        let txn = Some(txn_table(builder, key.as_bytes(), wire::Action::AssertExists, |builder| {
            wire::AssertExists::create(builder, &wire::AssertExistsArgs { key: 0 }).as_union_value()
        }));
        let args = wire::WaitRequestArgs { txn, wait_ms: u64::MAX, waited_ms: u64::MAX, more: false };
        wire::WaitRequest::create(builder, &args).as_union_value()
    })
}

pub fn get(id: u64, key: &str) -> Vec<u8> {
    txn(id, key.as_bytes(), wire::Action::Get, |builder| {
        wire::Get::create(builder, &wire::GetArgs { key: 0 }).as_union_value()
    })
}

/// Adds 1 to the key that has the id `key_id`. Only 0 is declared.
pub fn add(id: u64, key: impl AsRef<[u8]>, key_id: u32) -> Vec<u8> {
    txn(id, key.as_ref(), wire::Action::Add, |builder| {
        wire::Add::create(builder, &wire::AddArgs { key: key_id, delta: 1 }).as_union_value()
    })
}

pub struct Raw(pub TcpStream);

impl Raw {
    pub fn connect(server: &Server) -> Self {
        Self::to(server.addr())
    }

    pub fn to(address: &str) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    pub fn send(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.write_all(bytes).unwrap();
        self
    }

    /// The next reply, or `None` once the server has closed the connection.
    pub fn next(&mut self) -> Option<Frame> {
        let mut length = [0; 4];
        if self.0.read(&mut length[..1]).unwrap() == 0 {
            return None;
        }
        self.0.read_exact(&mut length[1..]).unwrap();
        let mut payload = vec![0; u32::from_le_bytes(length) as usize];
        self.0.read_exact(&mut payload).unwrap();
        Some(Frame(payload))
    }

    /// As `next`, where the server may close without reading what was sent.
    pub fn next_unless_reset(&mut self) -> Option<Frame> {
        let is_reset = self.0.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::ConnectionReset);
        if is_reset { None } else { self.next() }
    }

    #[track_caller]
    pub fn receive(&mut self) -> Frame {
        self.next().expect("the connection is open")
    }

    /// Expects an error and then the connection's end.
    #[track_caller]
    pub fn last_word(&mut self) -> (u64, wire::ErrorCode) {
        let error = self.receive().error();
        assert!(self.next().is_none());
        error
    }
}

pub struct Frame(pub Vec<u8>);

impl Frame {
    pub fn message(&self) -> wire::Message<'_> {
        wire::root_as_message(&self.0).unwrap()
    }

    pub fn kind(&self) -> (u64, wire::Body) {
        (self.message().id(), self.message().body_type())
    }

    #[track_caller]
    pub fn error(&self) -> (u64, wire::ErrorCode) {
        let error = self.message().body_as_error().expect("an error");
        assert!(!error.message().unwrap().is_empty());
        (self.message().id(), error.code())
    }

    /// The id and the first result of a transaction.
    #[track_caller]
    pub fn result(&self) -> (u64, wire::OpResult<'_>) {
        let message = self.message();
        let response = message.body_as_txn_response().unwrap_or_else(|| panic!("{message:?}"));
        (message.id(), response.results().unwrap().get(0))
    }

    #[track_caller]
    pub fn sum(&self) -> (u64, i64) {
        (self.result().0, self.result().1.sum())
    }
}
