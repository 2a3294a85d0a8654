//! A transaction on its way to the server. Reading one borrows its keys and values from the frame.

use std::time::Duration;

use flatbuffers::{UnionWIPOffset, WIPOffset};
use smallvec::SmallVec;

use super::frame::{Body, Builder, build_bytes, bytes_of, member, unsupported};
use super::record::{build_value, read_value};
use super::{fb, queue};
use crate::model::{
    Assertion, Durability, Error, ErrorKind, Expiry, KeyOp, KeyUse, Mode, Op, QueueOp, RangeOp, RangeUse,
    Request, Result, Revision, Token, ValueRef, ValueType, Wait,
};

pub type Action = (fb::Action, WIPOffset<UnionWIPOffset>);

/// The bytes of a request's keys, bounds, values and names.
pub fn content_bytes(request: &Request<'_>) -> usize {
    let keys = request.keys.iter().map(|entry| entry.key.len());
    let bounds = request.ranges.iter().map(|entry| entry.start.len() + entry.end.len());
    let values = request.ops.iter().map(|op| match op {
        Op::Key(_, KeyOp::Set { value, .. }) | Op::Queue(_, QueueOp::Enqueue { value, .. }) => value.len(),
        _ => 0,
    });
    let names = request.snapshot.map_or(0, str::len) + request.token.map_or(0, |token| token.bytes.len());
    keys.chain(bounds).chain(values).sum::<usize>() + names
}

/// Each key and range gets its index as its id.
pub fn build(builder: &mut Builder, request: &Request<'_>, view: u64) -> Body {
    let mode = |mode| if mode == Mode::Write { fb::Mode::RW } else { fb::Mode::R };
    let keys: SmallVec<[_; 8]> = (request.keys.iter().zip(0..))
        .map(|(entry, id)| {
            let key = Some(build_bytes(builder, entry.key));
            fb::KeyEntry::create(builder, &fb::KeyEntryArgs { id, mode: mode(entry.mode), key })
        })
        .collect();
    let ranges: SmallVec<[_; 8]> = (request.ranges.iter().zip(0..))
        .map(|(entry, id)| {
            let [start, end] = [entry.start, entry.end].map(|bound| Some(build_bytes(builder, bound)));
            fb::RangeEntry::create(builder, &fb::RangeEntryArgs { id, mode: mode(entry.mode), start, end })
        })
        .collect();
    let ops: SmallVec<[_; 8]> = (request.ops.iter())
        .map(|op| {
            let (action_type, action) = match *op {
                Op::Key(key, op) => build_key_op(builder, key as u32, op),
                Op::Range(range, op) => build_range_op(builder, range as u32, op),
                Op::Lock(key, op) => queue::build_lock_op(builder, key as u32, op),
                Op::Queue(range, op) => queue::build_queue_op(builder, range as u32, op),
            };
            fb::Op::create(builder, &fb::OpArgs { action_type, action: Some(action) })
        })
        .collect();
    let args = fb::TxnRequestArgs {
        keys: (!keys.is_empty()).then(|| builder.create_vector(&keys)),
        ranges: (!ranges.is_empty()).then(|| builder.create_vector(&ranges)),
        ops: Some(builder.create_vector(&ops)),
        durability: match request.durability {
            Durability::Durable => fb::Durability::Durable,
            Durability::Buffered => fb::Durability::Buffered,
        },
        snapshot: request.snapshot.map(|name| builder.create_string(name)),
        token: request.token.map(|token| build_bytes(builder, token.bytes)),
        sequence: request.token.map_or(0, |token| token.sequence),
        resent: request.token.is_some_and(|token| token.resent),
        view,
    };
    let txn = fb::TxnRequest::create(builder, &args);
    let Some(Wait { limit, waited, more }) = request.wait else {
        return (fb::Body::TxnRequest, txn.as_union_value());
    };
    // Rounded up, so that no wait ends early.
    let [wait_ms, waited_ms] =
        [limit, waited].map(|time| u64::try_from(time.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX));
    member!(builder, Body::WaitRequest, WaitRequestArgs { txn: Some(txn), wait_ms, waited_ms, more })
}

fn build_key_op(builder: &mut Builder, key: u32, op: KeyOp<ValueRef<'_>>) -> Action {
    match op {
        KeyOp::Get => member!(builder, Action::Get, GetArgs { key }),
        KeyOp::Set { value, expiry, flags } => {
            let (value_type, value) = build_value(builder, value);
            // On the wire 0 means no expiry, the opposite of what was asked.
            let (ttl_ms, expires_at_ms) = match expiry {
                Expiry::Never | Expiry::Keep => (0, 0),
                Expiry::AfterMs(0) | Expiry::AtUnixMs(0) => (0, 1),
                Expiry::AfterMs(ttl) => (ttl, 0),
                Expiry::AtUnixMs(time) => (0, time),
            };
            let (value, keep_ttl) = (Some(value), expiry == Expiry::Keep);
            member!(
                builder,
                Action::Set,
                SetArgs { key, value_type, value, ttl_ms, keep_ttl, flags, expires_at_ms }
            )
        }
        KeyOp::Del => member!(builder, Action::Del, DelArgs { key }),
        KeyOp::Add(delta) => member!(builder, Action::Add, AddArgs { key, delta }),
        KeyOp::Expire(ttl_ms) => member!(builder, Action::Expire, ExpireArgs { key, ttl_ms }),
        KeyOp::Assert(assertion) => build_assertion(builder, key, assertion),
    }
}

fn build_assertion(builder: &mut Builder, key: u32, assertion: Assertion) -> Action {
    match assertion {
        Assertion::Exists => member!(builder, Action::AssertExists, AssertExistsArgs { key }),
        Assertion::NotExists => member!(builder, Action::AssertNotExists, AssertNotExistsArgs { key }),
        Assertion::Type(expected) => {
            let expected = match expected {
                ValueType::Missing => fb::ValueType::Missing,
                ValueType::Tombstone => fb::ValueType::Tombstone,
                ValueType::Bytes => fb::ValueType::Bytes,
                ValueType::String => fb::ValueType::String,
                ValueType::Int => fb::ValueType::Int64,
            };
            member!(builder, Action::AssertType, AssertTypeArgs { key, expected })
        }
        Assertion::IntBetween(expected, max) if expected == max => {
            member!(builder, Action::AssertIntEq, AssertIntEqArgs { key, expected })
        }
        Assertion::IntBetween(min, max) => {
            member!(builder, Action::AssertIntBetween, AssertIntBetweenArgs { key, min, max })
        }
        Assertion::BytesHash(hash) => {
            member!(builder, Action::AssertBytesHashEq, AssertBytesHashEqArgs { key, hash })
        }
        Assertion::StringHash(hash) => {
            member!(builder, Action::AssertStringHashEq, AssertStringHashEqArgs { key, hash })
        }
        Assertion::Revision(Revision(revision)) => {
            member!(builder, Action::AssertRevision, AssertRevisionArgs { key, revision })
        }
    }
}

fn build_range_op(builder: &mut Builder, range: u32, op: RangeOp) -> Action {
    match op {
        RangeOp::Scan { limit, reverse, keys_only } => {
            member!(builder, Action::Scan, ScanArgs { range, limit, reverse, keys_only })
        }
        RangeOp::Del => member!(builder, Action::DelRange, DelRangeArgs { range }),
        RangeOp::Assert { count, revision: Revision(revision) } => {
            member!(builder, Action::AssertRange, AssertRangeArgs { range, count, revision })
        }
    }
}

/// The token's scope is left empty, for the server to fill in.
#[inline]
pub fn read(table: fb::TxnRequest<'_>) -> Result<Request<'_>> {
    let token = bytes_of(table.token());
    let mut request = Request {
        durability: match table.durability() {
            fb::Durability::Durable => Durability::Durable,
            fb::Durability::Buffered => Durability::Buffered,
            other => return Err(unsupported("durability", other.0)),
        },
        snapshot: table.snapshot(),
        token: (!token.is_empty()).then(|| Token {
            scope: &[],
            bytes: token,
            sequence: table.sequence(),
            resent: table.resent(),
        }),
        ..Request::default()
    };
    let (mut keys, mut ranges) = (Ids::new("key"), Ids::new("range"));
    for entry in table.keys().into_iter().flatten() {
        keys.declare(entry.id());
        request.keys.push(KeyUse { key: entry.key().bytes(), mode: read_mode(entry.mode())? });
    }
    for entry in table.ranges().into_iter().flatten() {
        ranges.declare(entry.id());
        let (start, end) = (bytes_of(entry.start()), bytes_of(entry.end()));
        request.ranges.push(RangeUse { start, end, mode: read_mode(entry.mode())? });
    }
    keys.seal()?;
    ranges.seal()?;
    for (index, op) in table.ops().into_iter().flatten().enumerate() {
        request.ops.push(read_op(op, &keys, &ranges).map_err(|error| error.at_op(index))?);
    }
    Ok(request)
}

pub fn read_waiting(table: fb::WaitRequest<'_>) -> Result<Request<'_>> {
    let [limit, waited] = [table.wait_ms(), table.waited_ms()].map(Duration::from_millis);
    Ok(Request { wait: Some(Wait { limit, waited, more: table.more() }), ..read(table.txn())? })
}

#[inline]
fn read_mode(mode: fb::Mode) -> Result<Mode> {
    match mode {
        fb::Mode::R => Ok(Mode::Read),
        fb::Mode::RW => Ok(Mode::Write),
        other => Err(unsupported("mode", other.0)),
    }
}

#[inline]
fn read_op<'a>(op: fb::Op<'a>, keys: &Ids, ranges: &Ids) -> Result<Op<ValueRef<'a>>> {
    let on_key = |id, op| Ok(Op::Key(keys.index(id)?, op));
    let assert = |id, assertion| on_key(id, KeyOp::Assert(assertion));
    let on_range = |id, op| Ok(Op::Range(ranges.index(id)?, op));
    match op.action_type() {
        fb::Action::Get => op.action_as_get().map(|op| on_key(op.key(), KeyOp::Get)),
        fb::Action::Set => op.action_as_set().map(|op| on_key(op.key(), read_set(op)?)),
        fb::Action::Del => op.action_as_del().map(|op| on_key(op.key(), KeyOp::Del)),
        fb::Action::Add => op.action_as_add().map(|op| on_key(op.key(), KeyOp::Add(op.delta()))),
        fb::Action::Expire => op.action_as_expire().map(|op| on_key(op.key(), KeyOp::Expire(op.ttl_ms()))),
        fb::Action::Scan => op.action_as_scan().map(|op| {
            let (limit, reverse, keys_only) = (op.limit(), op.reverse(), op.keys_only());
            on_range(op.range(), RangeOp::Scan { limit, reverse, keys_only })
        }),
        fb::Action::DelRange => op.action_as_del_range().map(|op| on_range(op.range(), RangeOp::Del)),
        fb::Action::AssertExists => {
            op.action_as_assert_exists().map(|op| assert(op.key(), Assertion::Exists))
        }
        fb::Action::AssertNotExists => {
            op.action_as_assert_not_exists().map(|op| assert(op.key(), Assertion::NotExists))
        }
        fb::Action::AssertType => {
            op.action_as_assert_type().map(|op| assert(op.key(), Assertion::Type(read_type(op.expected())?)))
        }
        fb::Action::AssertIntEq => (op.action_as_assert_int_eq())
            .map(|op| assert(op.key(), Assertion::IntBetween(op.expected(), op.expected()))),
        fb::Action::AssertIntBetween => (op.action_as_assert_int_between())
            .map(|op| assert(op.key(), Assertion::IntBetween(op.min(), op.max()))),
        fb::Action::AssertBytesHashEq => {
            op.action_as_assert_bytes_hash_eq().map(|op| assert(op.key(), Assertion::BytesHash(op.hash())))
        }
        fb::Action::AssertStringHashEq => {
            op.action_as_assert_string_hash_eq().map(|op| assert(op.key(), Assertion::StringHash(op.hash())))
        }
        fb::Action::AssertRevision => (op.action_as_assert_revision())
            .map(|op| assert(op.key(), Assertion::Revision(Revision(op.revision())))),
        fb::Action::AssertRange => op.action_as_assert_range().map(|op| {
            on_range(op.range(), RangeOp::Assert { count: op.count(), revision: Revision(op.revision()) })
        }),
        fb::Action::NONE => None,
        _ => queue::read_op(op, keys, ranges),
    }
    .unwrap_or_else(|| Err(Error::bad_request("an operation has no action")))
}

#[inline]
fn read_set(set: fb::Set<'_>) -> Result<KeyOp<ValueRef<'_>>> {
    let value = read_value!(set)?.ok_or_else(|| Error::bad_request("a Set has no value"))?;
    let expiry = match (set.ttl_ms(), set.keep_ttl(), set.expires_at_ms()) {
        (0, false, 0) => Expiry::Never,
        (0, true, 0) => Expiry::Keep,
        (ttl, _, 0) => Expiry::AfterMs(ttl),
        (0, false, time) => Expiry::AtUnixMs(time),
        _ => return Err(Error::bad_request("a Set has expires_at_ms beside ttl_ms or keep_ttl; give one")),
    };
    Ok(KeyOp::Set { value, expiry, flags: set.flags() })
}

fn read_type(expected: fb::ValueType) -> Result<ValueType> {
    match expected {
        fb::ValueType::Missing => Ok(ValueType::Missing),
        fb::ValueType::Tombstone => Ok(ValueType::Tombstone),
        fb::ValueType::Bytes => Ok(ValueType::Bytes),
        fb::ValueType::String => Ok(ValueType::String),
        fb::ValueType::Int64 => Ok(ValueType::Int),
        other => Err(unsupported("value type", other.0)),
    }
}

/// Turns the ids that a client chose into indices.
pub struct Ids {
    of: &'static str,
    /// Each id with its index; in order of id once sealed.
    entries: SmallVec<[(u32, u32); 8]>,
}

impl Ids {
    #[inline]
    fn new(of: &'static str) -> Self {
        Self { of, entries: SmallVec::new() }
    }

    #[inline]
    fn declare(&mut self, id: u32) {
        self.entries.push((id, self.entries.len() as u32));
    }

    #[inline]
    fn seal(&mut self) -> Result<()> {
        self.entries.sort_unstable();
        match self.entries.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => Err(Error::bad_request(format!("{} id {} is declared twice", self.of, pair[0].0))),
            None => Ok(()),
        }
    }

    #[inline]
    pub fn index(&self, id: u32) -> Result<usize> {
        match self.entries.binary_search_by_key(&id, |&(id, _)| id) {
            Ok(found) => Ok(self.entries[found].1 as usize),
            Err(_) => Err(Error::new(
                ErrorKind::UnknownId,
                format!("{0} id {id} is not among the {0}s that the transaction declares", self.of),
            )),
        }
    }
}
