//! The least of protocols, to put a library behind a socket. A request is a verb and a key, and for a set
//! the value. A get is answered with the value, and anything else with its verb.

use anyhow::{Result, ensure};

use super::{Codec, Decoded};
use crate::data::{Key, Shape};
use crate::mix::Op;

pub struct PlainCodec(pub Shape);

impl PlainCodec {
    pub const GET: u8 = b'g';
    pub const SET: u8 = b's';
    /// Its key means nothing. It is answered once all is in the store proper, and the store is idle.
    pub const FLUSH: u8 = b'f';
}

impl Codec for PlainCodec {
    fn encode(&mut self, op: Op, out: &mut Vec<u8>) {
        let (Op::Get(record) | Op::Set(record)) = op else { unreachable!("{op:?} has no verb") };
        let is_set = matches!(op, Op::Set(_));
        out.push(if is_set { Self::SET } else { Self::GET });
        out.extend_from_slice(Key::of(record).bytes());
        if is_set {
            self.0.push_value(record, out);
        }
    }

    fn decode(&mut self, input: &[u8], op: Op, _out: &mut Vec<u8>) -> Result<Decoded> {
        let length = if matches!(op, Op::Get(_)) { self.0.value_bytes } else { 1 };
        let Some(answer) = input.get(..length) else { return Ok(Decoded::Incomplete) };
        match op {
            Op::Get(record) => self.0.check(record, Some(answer))?,
            _ => ensure!(answer == [Self::SET], "{op:?} was answered with {answer:?}"),
        }
        Ok(Decoded::Answer(length))
    }
}
