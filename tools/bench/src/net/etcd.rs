//! etcd's gRPC calls `KV.Txn`, `KV.Put` and `KV.Range`, over as much of HTTP/2 as one small call at a time
//! needs. A general gRPC client would take a large share of the cores that etcd runs on.

use anyhow::{Result, bail};

use super::{Codec, Decoded};
use crate::data::{KEY_BYTES, Key, Shape};
use crate::mix::{OPENING_BALANCE, Op};

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEAD_BYTES: usize = 9;
const GRPC_HEAD_BYTES: usize = 5;

// Kinds of frame, and their flags.
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GO_AWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

/// HPACK: the first call adds its fields to the dynamic table, and later ones name them by index.
const ADD_FIELD: u8 = 0x40;
const FIELDS_BY_INDEX: [u8; 6] = [0x80 + 67, 0x80 + 66, 0x80 + 65, 0x80 + 64, 0x80 + 63, 0x80 + 62];

// Protobuf: a field's tag with its length, where that is fixed. A balance is 8 bytes.
const KEY: [u8; 2] = [0x0A, KEY_BYTES as u8];
const COMPARE_VALUE: [u8; 6] = [0x0A, 38, 0x10, 3, 0x1A, KEY_BYTES as u8];
const EXPECTED: [u8; 2] = [0x3A, 8];
const ON_SUCCESS_PUT: [u8; 4] = [0x12, 38, 0x12, 36];
const VALUE: [u8; 2] = [0x12, 8];
const SUCCEEDED: [u8; 2] = [0x10, 1];
// The tags of a put's value, of a range's first record, and of that record's value.
const PUT_VALUE: u8 = 0x12;
const RECORD: u8 = 0x12;
const RECORD_VALUE: u8 = 0x2A;

/// All calls on a connection must be of one method.
pub struct EtcdCodec {
    shape: Shape,
    calls: u32,
    message: Vec<u8>,
    response: Vec<u8>,
}

impl EtcdCodec {
    pub fn new(shape: Shape) -> Self {
        Self { shape, calls: 0, message: Vec::new(), response: Vec::new() }
    }

    fn push_key(&mut self, record: u64) {
        self.message.extend_from_slice(&KEY);
        self.message.extend_from_slice(Key::of(record).bytes());
    }

    fn push_step(&mut self, before_key: &[&[u8]], account: u64, before_balance: [u8; 2], balance: i64) {
        before_key.iter().for_each(|tags| self.message.extend_from_slice(tags));
        self.message.extend_from_slice(Key::of(account).bytes());
        self.message.extend_from_slice(&before_balance);
        self.message.extend_from_slice(&balance.to_le_bytes());
    }

    fn push_put(&mut self, account: u64, balance: i64) {
        self.push_step(&[&ON_SUCCESS_PUT, &KEY], account, VALUE, balance);
    }

    /// What follows the response's header, its first field. A call that failed has no response.
    fn fields(&self) -> Option<&[u8]> {
        let [0x0A, length, rest @ ..] = self.response.get(GRPC_HEAD_BYTES..)? else { return None };
        rest.get(usize::from(*length)..)
    }

    fn check(&self, op: Op, trailers: &[u8]) -> Result<()> {
        match (op, self.fields()) {
            (Op::Get(record), Some(fields)) => {
                self.shape.check(record, field(fields, RECORD).and_then(|found| field(found, RECORD_VALUE)))
            }
            (Op::Set(_), Some(_)) => Ok(()),
            (_, Some(fields)) if fields.starts_with(&SUCCEEDED) => Ok(()),
            _ => bail!("{op:?} failed: \"{}\"", trailers.escape_ascii()),
        }
    }
}

impl Codec for EtcdCodec {
    fn encode(&mut self, op: Op, out: &mut Vec<u8>) {
        self.message.clear();
        self.message.resize(GRPC_HEAD_BYTES, 0);
        match op {
            // A range is linearizable unless it asks not to be.
            Op::Get(record) => self.push_key(record),
            Op::Set(record) => {
                self.push_key(record);
                self.message.push(PUT_VALUE);
                push_varint(&mut self.message, self.shape.value_bytes);
                self.shape.push_value(record, &mut self.message);
            }
            Op::Open(account) => self.push_put(account, OPENING_BALANCE),
            Op::Transfer { from, to } => {
                for account in [from, to] {
                    self.push_step(&[&COMPARE_VALUE], account.number, EXPECTED, account.balance);
                }
                self.push_put(from.number, from.balance - 1);
                self.push_put(to.number, to.balance + 1);
            }
            _ => unreachable!("etcd takes part in gets, sets and transfers only"),
        }
        let length = (self.message.len() - GRPC_HEAD_BYTES) as u32;
        self.message[1..GRPC_HEAD_BYTES].copy_from_slice(&length.to_be_bytes());

        let stream = 2 * self.calls + 1;
        if self.calls == 0 {
            out.extend_from_slice(PREFACE);
            push_frame(out, SETTINGS, 0, 0, &[]);
            push_frame(out, WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes());
            let counted = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
            let fields = header_fields(op)
                .map(|(name, value)| [vec![ADD_FIELD], counted(name), counted(value)].concat());
            push_frame(out, HEADERS, END_HEADERS, stream, &fields.concat());
        } else {
            push_frame(out, HEADERS, END_HEADERS, stream, &FIELDS_BY_INDEX);
        }
        push_frame(out, DATA, END_STREAM, stream, &self.message);
        self.calls += 1;
    }

    fn decode(&mut self, input: &[u8], op: Op, out: &mut Vec<u8>) -> Result<Decoded> {
        let Some(&[high, middle, low, kind, flags, ..]) = input.first_chunk::<FRAME_HEAD_BYTES>() else {
            return Ok(Decoded::Incomplete);
        };
        let end = FRAME_HEAD_BYTES + u32::from_be_bytes([0, high, middle, low]) as usize;
        let Some(payload) = input.get(FRAME_HEAD_BYTES..end) else { return Ok(Decoded::Incomplete) };
        match kind {
            DATA => self.response.extend_from_slice(payload),
            HEADERS if flags & END_STREAM != 0 => {
                self.check(op, payload)?;
                self.response.clear();
                return Ok(Decoded::Answer(end));
            }
            SETTINGS if flags & ACK == 0 => push_frame(out, SETTINGS, ACK, 0, &[]),
            PING if flags & ACK == 0 => push_frame(out, PING, ACK, 0, payload),
            RESET_STREAM | GO_AWAY => bail!("the call was broken off: \"{}\"", payload.escape_ascii()),
            _ => {}
        }
        Ok(Decoded::Other(end))
    }
}

fn header_fields(op: Op) -> [(&'static str, &'static str); 6] {
    let path = match op {
        Op::Get(_) => "/etcdserverpb.KV/Range",
        Op::Set(_) => "/etcdserverpb.KV/Put",
        _ => "/etcdserverpb.KV/Txn",
    };
    [
        (":method", "POST"),
        (":scheme", "http"),
        (":path", path),
        (":authority", "localhost"),
        ("content-type", "application/grpc"),
        ("te", "trailers"),
    ]
}

/// The bytes of the first field with this tag, in a message that has only numbers and bytes.
fn field(mut message: &[u8], wanted: u8) -> Option<&[u8]> {
    const HAS_LENGTH: u8 = 2;
    loop {
        let tag = *message.split_off_first()?;
        let digits = message.split_off(..=message.iter().position(|&digit| digit < 0x80)?)?;
        if tag & 7 == HAS_LENGTH {
            let length = digits.iter().rfold(0, |length, digit| length << 7 | usize::from(digit & 0x7F));
            let bytes = message.split_off(..length)?;
            if tag == wanted {
                return Some(bytes);
            }
        }
    }
}

fn push_varint(out: &mut Vec<u8>, mut number: usize) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn push_frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    out.extend_from_slice(&(payload.len() as u32).to_be_bytes()[1..]);
    out.extend_from_slice(&[kind, flags]);
    out.extend_from_slice(&stream.to_be_bytes());
    out.extend_from_slice(payload);
}
