//! Jube's protocol, from the same generated code as the server's.

use anyhow::{Context, Result, bail, ensure};
use flatbuffers::{FlatBufferBuilder, UnionWIPOffset, WIPOffset};

use super::template::{Gap, Template, marked_value};
use super::{Codec, Decoded};
use crate::data::{Key, Shape};
use crate::mix::{COUNTER, OPENING_BALANCE, Op};

#[allow(unsafe_code, unsafe_op_in_unsafe_fn, unused, mismatched_lifetime_syntaxes)]
#[allow(clippy::all, clippy::unwrap_used, clippy::undocumented_unsafe_blocks)]
#[rustfmt::skip]
#[path = "../../../../src/generated/wire.rs"]
mod generated;
use generated::jube::wire as fb;

pub struct JubeCodec {
    shape: Shape,
    get: Template,
    set: Template,
    scan: Template,
    add: Template,
    open: Template,
    transfer: Template,
    sent: u64,
    answered: u64,
    /// The first half of this connection's retry tokens, and how many of them it uses in rotation.
    tokens: Option<(u64, u64)>,
}

impl JubeCodec {
    /// With `tokens`, sets carry retry tokens as the Rust client's do: one for each of that many in flight.
    pub fn new(shape: Shape, tokens: Option<u64>) -> Self {
        let (key, other_key, value) = (&Gap::Key.mark(), &Gap::OtherKey.mark(), &marked_value(shape));
        let write = |keys: &[&[u8]], steps: &[Step]| frame(fb::Mode::RW, keys, steps, false);
        Self {
            shape,
            get: frame(fb::Mode::R, &[key], &[Step::Get], false),
            set: frame(fb::Mode::RW, &[key], &[Step::SetBytes(value)], tokens.is_some()),
            scan: frame(fb::Mode::R, &[], &[Step::Scan], false),
            add: write(&[Key::of(COUNTER).bytes()], &[Step::Add { key: 0, delta: 1 }]),
            open: write(&[key], &[Step::SetInt(OPENING_BALANCE)]),
            transfer: write(
                &[key, other_key],
                &[Step::AssertPositive, Step::Add { key: 0, delta: -1 }, Step::Add { key: 1, delta: 1 }],
            ),
            sent: 0,
            answered: 0,
            tokens: tokens.map(|count| (fastrand::u64(..), count)),
        }
    }

    #[inline]
    fn check(&self, message: fb::Message<'_>, op: Op) -> Result<()> {
        let Some(response) = message.body_as_txn_response() else {
            bail!("{op:?} was answered with {:?}", message.body_as_error())
        };
        ensure!(message.id() == self.answered, "answer {} came in place of {}", message.id(), self.answered);
        ensure!(!response.replayed(), "{op:?} was taken for a resend");
        let result =
            response.results().and_then(|all| all.iter().next_back()).context("an answer is empty")?;
        match op {
            Op::Get(record) | Op::Modify(record) => {
                self.shape.check(record, result.record().and_then(bytes))?
            }
            Op::Set(_) | Op::Insert(_) | Op::Open(_) => {}
            Op::Add { at_least } => ensure!(result.sum() >= at_least, "{op:?} gave {}", result.sum()),
            Op::Transfer { to, .. } => {
                ensure!(result.sum() == to.balance + 1, "{op:?} gave {}", result.sum())
            }
            Op::Scan { first, limit } => {
                self.shape.check_scan(first, limit, result.records().into_iter().flatten().map(bytes))?;
            }
        }
        Ok(())
    }
}

fn bytes<'a>(record: fb::Record<'a>) -> Option<&'a [u8]> {
    record.value_as_bytes_value().map(|value| value.data().bytes())
}

impl Codec for JubeCodec {
    fn encode(&mut self, op: Op, out: &mut Vec<u8>) {
        let template = match op {
            Op::Get(_) | Op::Modify(_) => &self.get,
            Op::Set(_) | Op::Insert(_) => &self.set,
            Op::Scan { .. } => &self.scan,
            Op::Add { .. } => &self.add,
            Op::Open(_) => &self.open,
            Op::Transfer { .. } => &self.transfer,
        };
        let mut request = template.append(out);
        match op {
            Op::Get(key) | Op::Modify(key) | Op::Set(key) | Op::Insert(key) | Op::Open(key) => {
                request.record(key)
            }
            Op::Scan { first, limit } => request.record(first).fill(Gap::Limit, &limit.to_le_bytes()),
            Op::Add { .. } => &mut request,
            Op::Transfer { from, to } => {
                request.record(from.number).fill(Gap::OtherKey, Key::of(to.number).bytes())
            }
        };
        self.sent += 1;
        request.fill(Gap::Id, &self.sent.to_le_bytes());
        if let Some((connection, count)) = self.tokens {
            let token = u128::from(connection) << 64 | u128::from(self.sent % count);
            request.fill(Gap::Token, &token.to_be_bytes()).fill(Gap::Sequence, &self.sent.to_le_bytes());
        }
    }

    fn decode(&mut self, input: &[u8], op: Op, _out: &mut Vec<u8>) -> Result<Decoded> {
        let payload = input
            .split_first_chunk()
            .and_then(|(length, rest)| rest.get(..u32::from_le_bytes(*length) as usize));
        let Some(payload) = payload else { return Ok(Decoded::Incomplete) };
        if self.answered == 0 {
            fb::root_as_message(payload).context("the answer is not Jube's")?;
        }
        self.answered += 1;
        #[expect(unsafe_code)]
        // SAFETY: this program started the server, whose first answer was verified, and trusts it as it does
        // the library. To verify every answer would burden Jube's side of the generator alone.
        let message = unsafe { fb::root_as_message_unchecked(payload) };
        self.check(message, op)?;
        Ok(Decoded::Answer(size_of::<u32>() + payload.len()))
    }
}

/// An operation of a template. Unless it says otherwise, it is on the first key.
enum Step<'a> {
    Get,
    SetBytes(&'a [u8]),
    SetInt(i64),
    Add { key: u32, delta: i64 },
    AssertPositive,
    Scan,
}

/// A durable transaction on `keys` or, with none, on the range that begins at the key's gap.
fn frame(mode: fb::Mode, keys: &[&[u8]], steps: &[Step], token: bool) -> Template {
    let builder = &mut FlatBufferBuilder::new();
    let mut request = fb::TxnRequestArgs::default();
    if keys.is_empty() {
        let start = Some(builder.create_vector(&Gap::Key.mark()));
        let range = fb::RangeEntry::create(builder, &fb::RangeEntryArgs { id: 0, mode, start, end: None });
        request.ranges = Some(builder.create_vector(&[range]));
    } else {
        let entry = |(id, key): (u32, &&[u8])| {
            let key = Some(builder.create_vector(key));
            fb::KeyEntry::create(builder, &fb::KeyEntryArgs { id, mode, key })
        };
        let entries: Vec<_> = (0..).zip(keys).map(entry).collect();
        request.keys = Some(builder.create_vector(&entries));
    }
    let op = |step| {
        let (action_type, action) = action(builder, step);
        fb::Op::create(builder, &fb::OpArgs { action_type, action: Some(action) })
    };
    let ops: Vec<_> = steps.iter().map(op).collect();
    request.ops = Some(builder.create_vector(&ops));
    if token {
        request.token = Some(builder.create_vector(&Gap::Token.mark()));
        request.sequence = Gap::Sequence.number();
    }
    let body = Some(fb::TxnRequest::create(builder, &request).as_union_value());
    let message = fb::MessageArgs { id: Gap::Id.number(), body_type: fb::Body::TxnRequest, body };
    let message = fb::Message::create(builder, &message);
    fb::finish_size_prefixed_message_buffer(builder, message);
    Template::new(builder.finished_data().to_vec())
}

fn action(builder: &mut FlatBufferBuilder<'_>, step: &Step) -> (fb::Action, WIPOffset<UnionWIPOffset>) {
    let set = |builder: &mut FlatBufferBuilder<'_>, value_type, value| {
        let args = fb::SetArgs { value_type, value: Some(value), ..Default::default() };
        (fb::Action::Set, fb::Set::create(builder, &args).as_union_value())
    };
    match *step {
        Step::Get => (fb::Action::Get, fb::Get::create(builder, &fb::GetArgs { key: 0 }).as_union_value()),
        Step::SetBytes(bytes) => {
            let data = Some(builder.create_vector(bytes));
            let value = fb::BytesValue::create(builder, &fb::BytesValueArgs { data });
            set(builder, fb::Value::BytesValue, value.as_union_value())
        }
        Step::SetInt(value) => {
            let value = fb::IntValue::create(builder, &fb::IntValueArgs { value });
            set(builder, fb::Value::IntValue, value.as_union_value())
        }
        Step::Add { key, delta } => {
            (fb::Action::Add, fb::Add::create(builder, &fb::AddArgs { key, delta }).as_union_value())
        }
        Step::AssertPositive => {
            let args = fb::AssertIntBetweenArgs { key: 0, min: 1, max: i64::MAX };
            (fb::Action::AssertIntBetween, fb::AssertIntBetween::create(builder, &args).as_union_value())
        }
        Step::Scan => {
            let args = fb::ScanArgs { limit: Gap::Limit.number() as u32, ..Default::default() };
            (fb::Action::Scan, fb::Scan::create(builder, &args).as_union_value())
        }
    }
}
