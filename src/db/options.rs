//! The less common arguments of a set and of a scan.

use std::time::Duration;

use crate::model::{Expiry, KeyOp, RangeOp};

/// The expiry and flags that a set gives its key. By default it has neither.
///
/// Of `ttl`, `expires_at_ms` and `keep_ttl`, the last one called applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct SetOptions {
    pub(super) expiry: Expiry,
    pub(super) flags: u32,
}

impl SetOptions {
    /// No expiry and no flags.
    pub const fn new() -> Self {
        Self { expiry: Expiry::Never, flags: 0 }
    }

    /// The key expires this long after the commit, rounded up to at least a millisecond.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { expiry: Expiry::AfterMs(ttl_ms(ttl)), ..self }
    }

    /// The key expires at this Unix time in milliseconds: at once, if that is past. A number from 10⁹ up to
    /// 10¹¹ is refused, as seconds given by mistake.
    pub fn expires_at_ms(self, unix_ms: u64) -> Self {
        Self { expiry: Expiry::AtUnixMs(unix_ms.max(1)), ..self }
    }

    /// The key keeps the expiry that it has.
    pub fn keep_ttl(self) -> Self {
        Self { expiry: Expiry::Keep, ..self }
    }

    /// Stores 32 bits of your own beside the value.
    pub fn flags(self, flags: u32) -> Self {
        Self { flags, ..self }
    }

    pub(super) fn op<V>(self, value: V) -> KeyOp<V> {
        KeyOp::Set { value, expiry: self.expiry, flags: self.flags }
    }
}

impl Default for SetOptions {
    fn default() -> Self {
        Self::new()
    }
}

/// Never 0, which to the store would mean "for ever".
pub fn ttl_ms(ttl: Duration) -> u64 {
    whole_ms(ttl).max(1)
}

/// Rounded up.
pub fn whole_ms(time: Duration) -> u64 {
    u64::try_from(time.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX)
}

/// How [`Txn::scan`](super::Txn::scan) reads its range. By default: whole records, in key order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct ScanOptions {
    pub(super) limit: u32,
    pub(super) reverse: bool,
    pub(super) keys_only: bool,
}

impl ScanOptions {
    /// As many records as fit a reply, in key order.
    pub fn new() -> Self {
        Self::default()
    }

    /// At most this many records; 0 sets no limit.
    pub fn limit(self, limit: u32) -> Self {
        Self { limit, ..self }
    }

    /// From the last key to the first.
    pub fn reverse(self) -> Self {
        Self { reverse: true, ..self }
    }

    /// Leaves the values out.
    pub fn keys_only(self) -> Self {
        Self { keys_only: true, ..self }
    }

    pub(super) fn op(self) -> RangeOp {
        RangeOp::Scan { limit: self.limit, reverse: self.reverse, keys_only: self.keys_only }
    }
}
