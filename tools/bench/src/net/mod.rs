//! The load generator, and each server's protocol. All sides share everything here but their codec.

mod etcd;
mod generator;
mod jube;
mod link;
mod plain;
mod redis;
mod template;

use anyhow::Result;

pub use self::etcd::EtcdCodec;
pub use self::generator::{Connection, Generator, TICK, Until};
pub use self::jube::JubeCodec;
pub use self::link::{Link, trust};
pub use self::plain::PlainCodec;
pub use self::redis::{RedisCodec, SCRIPTS as REDIS_SCRIPTS, command as redis_command};
use crate::mix::Op;

/// One connection's side of a protocol. Replies come in the order of the requests.
pub trait Codec {
    fn encode(&mut self, op: Op, out: &mut Vec<u8>);

    /// Takes one message from the front of `input`, and checks it if it answers `op`. What the protocol
    /// itself must say in return goes into `out`.
    fn decode(&mut self, input: &[u8], op: Op, out: &mut Vec<u8>) -> Result<Decoded>;
}

pub enum Decoded {
    Incomplete,
    /// This many bytes did not yet end the answer.
    Other(usize),
    /// This many bytes did.
    Answer(usize),
}
