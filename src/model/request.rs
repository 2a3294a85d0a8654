//! A transaction as the engine runs it. It borrows its bytes from a frame or a builder, and is
//! checked by the engine, not here.

use std::time::Duration;

use smallvec::SmallVec;

use super::{LockOp, QueueOp, Revision, Settlement, ValueRef, ValueType};

/// When a transaction is answered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Once all that it wrote, and all that it read, is on disk.
    #[default]
    Durable,
    /// At once. A crash may lose the latest buffered commits, never part of one.
    Buffered,
}

#[derive(Clone, Debug, Default)]
pub struct Request<'a> {
    /// In any order; a key may stand more than once, each time with its own mode.
    pub keys: SmallVec<[KeyUse<'a>; 2]>,
    pub ranges: Vec<RangeUse<'a>>,
    pub ops: SmallVec<[Op<ValueRef<'a>>; 4]>,
    pub durability: Durability,
    pub snapshot: Option<&'a str>,
    pub token: Option<Token<'a>>,
    pub wait: Option<Wait>,
}

impl Request<'_> {
    pub fn writes(&self) -> bool {
        self.ops.iter().any(Op::writes)
    }
}

/// Has a transaction whose assertion fails run again whenever that may have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    pub limit: Duration,
    /// What the caller has waited in earlier slices, which counts towards its place in line.
    pub waited: Duration,
    /// Another slice follows a failure, so that must not be remembered under the retry token.
    pub more: bool,
}

impl Wait {
    /// A whole wait, unless there is nothing to wait for.
    pub fn of(limit: Duration) -> Option<Self> {
        (!limit.is_zero()).then_some(Self { limit, waited: Duration::ZERO, more: false })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug)]
pub struct KeyUse<'a> {
    pub key: &'a [u8],
    pub mode: Mode,
}

/// An empty bound is open.
#[derive(Clone, Copy, Debug)]
pub struct RangeUse<'a> {
    pub start: &'a [u8],
    pub end: &'a [u8],
    pub mode: Mode,
}

/// Makes a resend safe: one commit at most for each scope, token and sequence.
#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    /// Keeps the tokens of different access tokens apart. At most 64 bytes.
    pub scope: &'a [u8],
    pub bytes: &'a [u8],
    pub sequence: u64,
    /// Another copy may yet arrive, so a refusal has to be remembered like a commit.
    pub resent: bool,
}

/// An operation, with the index of its key or range in the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op<V> {
    Key(usize, KeyOp<V>),
    Range(usize, RangeOp),
    /// On a key.
    Lock(usize, LockOp),
    /// On a range, which holds all the keys of the queue.
    Queue(usize, QueueOp<V>),
}

impl<V> Op<V> {
    pub fn writes(&self) -> bool {
        match self {
            Self::Key(_, op) => !matches!(op, KeyOp::Get | KeyOp::Assert(_)),
            Self::Range(_, op) => *op == RangeOp::Del,
            Self::Lock(_, op) => matches!(op, LockOp::Acquire { .. }),
            Self::Queue(_, op) => op.writes(),
        }
    }

    /// Whether its caller will count on a lease, which a crash must therefore not take back.
    pub fn grants_lease(&self) -> bool {
        matches!(
            self,
            Self::Lock(_, LockOp::Acquire { .. })
                | Self::Queue(
                    _,
                    QueueOp::Take { .. } | QueueOp::Settle { action: Settlement::Extend { .. }, .. }
                )
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyOp<V> {
    Get,
    Set {
        value: V,
        expiry: Expiry,
        flags: u32,
    },
    Del,
    Add(i64),
    /// A new time to live in milliseconds; 0 removes the expiry.
    Expire(u64),
    Assert(Assertion),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    Keep,
    AfterMs(u64),
    AtUnixMs(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Assertion {
    Exists,
    NotExists,
    Type(ValueType),
    /// The key holds an integer within these bounds, both included.
    IntBetween(i64, i64),
    BytesHash(u64),
    StringHash(u64),
    Revision(Revision),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeOp {
    /// A limit of 0 is none.
    Scan {
        limit: u32,
        reverse: bool,
        keys_only: bool,
    },
    Del,
    Assert {
        count: u64,
        revision: Revision,
    },
}
