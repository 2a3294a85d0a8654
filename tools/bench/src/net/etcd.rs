//! etcd's gRPC call `KV.Txn`, over as much of HTTP/2 as one small call at a time needs. A general gRPC
//! client would take a large share of the cores that etcd runs on.

use anyhow::{Result, bail, ensure};

use super::{Codec, Decoded};
use crate::data::{KEY_BYTES, Key};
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

const FIELDS: [(&str, &str); 6] = [
    (":method", "POST"),
    (":scheme", "http"),
    (":path", "/etcdserverpb.KV/Txn"),
    (":authority", "localhost"),
    ("content-type", "application/grpc"),
    ("te", "trailers"),
];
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

#[derive(Default)]
pub struct EtcdCodec {
    calls: u32,
    message: Vec<u8>,
    response: Vec<u8>,
}

impl EtcdCodec {
    fn push_step(&mut self, before_key: &[&[u8]], account: u64, before_balance: [u8; 2], balance: i64) {
        before_key.iter().for_each(|tags| self.message.extend_from_slice(tags));
        self.message.extend_from_slice(Key::of(account).bytes());
        self.message.extend_from_slice(&before_balance);
        self.message.extend_from_slice(&balance.to_le_bytes());
    }

    fn push_put(&mut self, account: u64, balance: i64) {
        self.push_step(&[&ON_SUCCESS_PUT, &KEY], account, VALUE, balance);
    }

    /// Whether the response's header, its first field, is followed by `succeeded`.
    fn succeeded(&self) -> bool {
        let Some([0x0A, length, rest @ ..]) = self.response.get(GRPC_HEAD_BYTES..) else { return false };
        rest.get(usize::from(*length)..).is_some_and(|fields| fields.starts_with(&SUCCEEDED))
    }
}

impl Codec for EtcdCodec {
    fn encode(&mut self, op: Op, out: &mut Vec<u8>) {
        self.message.clear();
        self.message.resize(GRPC_HEAD_BYTES, 0);
        match op {
            Op::Open(account) => self.push_put(account, OPENING_BALANCE),
            Op::Transfer { from, to } => {
                for account in [from, to] {
                    self.push_step(&[&COMPARE_VALUE], account.number, EXPECTED, account.balance);
                }
                self.push_put(from.number, from.balance - 1);
                self.push_put(to.number, to.balance + 1);
            }
            _ => unreachable!("etcd takes part in transfers only"),
        }
        let length = (self.message.len() - GRPC_HEAD_BYTES) as u32;
        self.message[1..GRPC_HEAD_BYTES].copy_from_slice(&length.to_be_bytes());

        let stream = 2 * self.calls + 1;
        if self.calls == 0 {
            out.extend_from_slice(PREFACE);
            push_frame(out, SETTINGS, 0, 0, &[]);
            push_frame(out, WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes());
            let counted = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
            let fields =
                FIELDS.map(|(name, value)| [vec![ADD_FIELD], counted(name), counted(value)].concat());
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
                ensure!(self.succeeded(), "{op:?} failed: \"{}\"", payload.escape_ascii());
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

fn push_frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    out.extend_from_slice(&(payload.len() as u32).to_be_bytes()[1..]);
    out.extend_from_slice(&[kind, flags]);
    out.extend_from_slice(&stream.to_be_bytes());
    out.extend_from_slice(payload);
}
