//! What a transaction can assert to be held.

use super::Job;

/// The prefix of the keys of queues and locks, unless the caller chooses another.
pub const DEFAULT_PREFIX: &str = "_jube/";

/// A [`Lock`](crate::Lock), a [`Held`](crate::Held) lock or a [`Job`]: see
/// [`Txn::assert_held`](crate::Txn::assert_held).
pub trait Lease {
    #[doc(hidden)]
    fn proof(&self) -> Proof<'_>;
}

/// No other crate can name this, so none can implement [`Lease`].
pub enum Proof<'a> {
    Lock { key: &'a str, fence: u64 },
    Job(&'a Job),
}
