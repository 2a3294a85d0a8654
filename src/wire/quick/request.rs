//! Transactions on keys alone, whose ids count up from 0, with the commonest operations.

use super::table::{Payload, Table, Tables};
use crate::model::{
    Assertion, Durability, Expiry, KeyOp, KeyUse, Mode, Op, Request, Revision, Token, ValueRef,
};
use crate::wire::fb;

/// Well within the limits on a transaction, which the verifier has to report.
const MAX_ENTRIES: usize = 16_384;

/// A transaction that reads one key of the live data, and asks for nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LoneGet<'a> {
    pub id: u64,
    pub key: &'a [u8],
    pub durability: Durability,
}

/// What every transaction that is read here begins with.
struct Opening<'p, 'a> {
    id: u64,
    keys: Tables<'p, 'a>,
    ops: Tables<'p, 'a>,
    durability: Durability,
    token: Option<Token<'a>>,
    view: u64,
}

#[inline]
pub fn lone_get(frame: &[u8], frame_limit: usize) -> Option<LoneGet<'_>> {
    let payload = Payload::of(frame, frame_limit)?;
    let Opening { id, keys, ops, durability, token: None, view: 0 } = open(&payload)? else { return None };
    let op = (keys.len == 1 && ops.len == 1).then(|| ops.get(0, fb::Op::VT_ACTION))??;
    let is_get = fb::Action(op.u8(fb::Op::VT_ACTION_TYPE)?) == fb::Action::Get && read_get(op)? == 0;
    let key = is_get.then(|| read_key(keys, 0))??.key;
    payload.is_aligned().then_some(LoneGet { id, key, durability })
}

/// Fills in `request`, which must be empty, and gives its id and its view.
#[inline]
pub fn transaction<'a>(frame: &'a [u8], frame_limit: usize, request: &mut Request<'a>) -> Option<(u64, u64)> {
    let payload = Payload::of(frame, frame_limit)?;
    let Opening { id, keys, ops, durability, token, view } = open(&payload)?;
    if keys.len.max(ops.len) > MAX_ENTRIES {
        return None;
    }
    (request.durability, request.token) = (durability, token);
    request.keys.reserve(keys.len);
    for index in 0..keys.len {
        request.keys.push(read_key(keys, index)?);
    }
    request.ops.reserve(ops.len);
    for index in 0..ops.len {
        let (key, op) = read_op(ops.get(index, fb::Op::VT_ACTION)?)?;
        request.ops.push(Op::Key(Some(key as usize).filter(|&key| key < keys.len)?, op));
    }
    payload.is_aligned().then_some((id, view))
}

#[inline(always)]
fn open<'p, 'a>(payload: &'p Payload<'a>) -> Option<Opening<'p, 'a>> {
    use fb::{Message, TxnRequest as Txn};
    let message = payload.root(Message::VT_BODY)?;
    if fb::Body(message.u8(Message::VT_BODY_TYPE)?) != fb::Body::TxnRequest {
        return None;
    }
    let txn = message.table(Message::VT_BODY, Txn::VT_VIEW)?;
    if txn.has(Txn::VT_SNAPSHOT) || txn.has(Txn::VT_RANGES) && txn.tables(Txn::VT_RANGES)?.len > 0 {
        return None;
    }
    let durability = match fb::Durability(txn.u8(Txn::VT_DURABILITY)?) {
        fb::Durability::Durable => Durability::Durable,
        fb::Durability::Buffered => Durability::Buffered,
        _ => return None,
    };
    let (keys, ops) = (txn.tables(Txn::VT_KEYS)?, txn.tables(Txn::VT_OPS)?);
    let bytes = if txn.has(Txn::VT_TOKEN) { txn.bytes(Txn::VT_TOKEN)? } else { &[] };
    let (sequence, resent) = (txn.u64(Txn::VT_SEQUENCE)?, txn.u8(Txn::VT_RESENT)? != 0);
    let token = (!bytes.is_empty()).then_some(Token { scope: &[], bytes, sequence, resent });
    Some(Opening {
        id: message.u64(Message::VT_ID)?,
        keys,
        ops,
        durability,
        token,
        view: txn.u64(Txn::VT_VIEW)?,
    })
}

#[inline(always)]
fn read_key<'a>(keys: Tables<'_, 'a>, index: usize) -> Option<KeyUse<'a>> {
    use fb::KeyEntry as Entry;
    let entry = keys.get(index, Entry::VT_KEY)?;
    let mode = match fb::Mode(entry.u8(Entry::VT_MODE)?) {
        fb::Mode::R => Mode::Read,
        fb::Mode::RW => Mode::Write,
        _ => return None,
    };
    (entry.u32(Entry::VT_ID)? as usize == index).then_some(KeyUse { key: entry.bytes(Entry::VT_KEY)?, mode })
}

/// The id of its key.
#[inline(always)]
fn read_get(op: Table<'_, '_>) -> Option<u32> {
    op.table(fb::Op::VT_ACTION, fb::Get::VT_KEY)?.u32(fb::Get::VT_KEY)
}

#[inline(always)]
fn read_op<'a>(op: Table<'_, 'a>) -> Option<(u32, KeyOp<ValueRef<'a>>)> {
    use fb::{Add, AssertIntBetween as Between, AssertRevision, Del, Set};
    let action = |last_field| op.table(fb::Op::VT_ACTION, last_field);
    Some(match fb::Action(op.u8(fb::Op::VT_ACTION_TYPE)?) {
        fb::Action::Get => (read_get(op)?, KeyOp::Get),
        fb::Action::Set => {
            let set = action(Set::VT_EXPIRES_AT_MS)?;
            (set.u32(Set::VT_KEY)?, read_set(set)?)
        }
        fb::Action::Del => (action(Del::VT_KEY)?.u32(Del::VT_KEY)?, KeyOp::Del),
        fb::Action::Add => {
            let add = action(Add::VT_DELTA)?;
            (add.u32(Add::VT_KEY)?, KeyOp::Add(add.i64(Add::VT_DELTA)?))
        }
        fb::Action::AssertIntBetween => {
            let assert = action(Between::VT_MAX)?;
            let bounds = Assertion::IntBetween(assert.i64(Between::VT_MIN)?, assert.i64(Between::VT_MAX)?);
            (assert.u32(Between::VT_KEY)?, KeyOp::Assert(bounds))
        }
        fb::Action::AssertRevision => {
            let assert = action(AssertRevision::VT_REVISION)?;
            let revision = Revision(assert.u64(AssertRevision::VT_REVISION)?);
            (assert.u32(AssertRevision::VT_KEY)?, KeyOp::Assert(Assertion::Revision(revision)))
        }
        _ => return None,
    })
}

#[inline(always)]
fn read_set<'a>(set: Table<'_, 'a>) -> Option<KeyOp<ValueRef<'a>>> {
    use fb::{BytesValue as Bytes, IntValue as Int, Set, StringValue as Text};
    let value = |last_field| set.table(Set::VT_VALUE, last_field);
    let value = match fb::Value(set.u8(Set::VT_VALUE_TYPE)?) {
        fb::Value::BytesValue => ValueRef::Bytes(value(Bytes::VT_DATA)?.bytes(Bytes::VT_DATA)?),
        fb::Value::StringValue => ValueRef::String(value(Text::VT_TEXT)?.text(Text::VT_TEXT)?),
        fb::Value::IntValue => ValueRef::Int(value(Int::VT_VALUE)?.i64(Int::VT_VALUE)?),
        _ => return None,
    };
    let expiry = match (set.u64(Set::VT_TTL_MS)?, set.u8(Set::VT_KEEP_TTL)?, set.u64(Set::VT_EXPIRES_AT_MS)?)
    {
        (0, 0, 0) => Expiry::Never,
        (ttl, 0, 0) => Expiry::AfterMs(ttl),
        _ => return None,
    };
    Some(KeyOp::Set { value, expiry, flags: set.u32(Set::VT_FLAGS)? })
}
