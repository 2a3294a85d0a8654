//! What a connection has received and not yet run. It grows with the bytes that come, not with the
//! length that a frame announces, until the frame needs a claim.

use std::time::{Duration, Instant};

use super::context::Context;
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, Result};
use crate::server::budget::Claim;
use crate::wire::frame_bytes;

#[derive(Default)]
pub struct Inbox {
    bytes: Vec<u8>,
    /// For the one frame that `bytes` then hold.
    claim: Option<Claim>,
    /// Since when the rest of the first frame has been awaited.
    incomplete_since: Option<Instant>,
}

impl Inbox {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The claim, while the client has yet to fill it.
    pub fn unfilled_claim(&self) -> Option<&Claim> {
        self.claim.as_ref().filter(|claim| self.bytes.len() < claim.bytes())
    }

    /// Its memory, and the part of it that no claim covers.
    pub fn memory(&self) -> (usize, usize) {
        let total = self.bytes.capacity();
        (total, if self.claim.as_ref().is_some_and(|claim| claim.bytes() == total) { 0 } else { total })
    }

    /// How much may be read to complete the first frame; 0 while that waits for memory.
    #[inline]
    pub fn room(&mut self, unclaimed: usize, cx: &Context) -> Result<usize> {
        let held = self.bytes.len();
        let claim = match (&mut self.claim, frame_bytes(&self.bytes)) {
            (Some(claim), _) => claim,
            (none, Some(size)) if held >= unclaimed => {
                none.insert(cx.shared.budget.claim_for_request(size, cx.callback()))
            }
            _ => return Ok(unclaimed - held),
        };
        let Some(waited) = claim.waiting() else {
            self.bytes.reserve_exact(claim.bytes() - held);
            return Ok(claim.bytes() - held);
        };
        self.incomplete_since = None;
        if waited > cx.policy.frame_timeout {
            let size = Size(claim.bytes() as u64);
            return Err(Error::new(
                ErrorKind::Busy,
                format!("no memory came free for a frame of {size}; try again later"),
            ));
        }
        Ok(0)
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) {
        self.bytes.reserve_exact(bytes.len());
        self.bytes.extend_from_slice(bytes);
    }

    /// Drops the frames that were run.
    #[inline]
    pub fn consume(&mut self, length: usize) {
        if length > 0 {
            *self = Self { bytes: self.bytes[length..].to_vec(), claim: None, incomplete_since: None };
        }
    }

    /// Notes that the client has yet to finish a frame, if it has begun one, and gives for how long.
    #[inline]
    pub fn await_rest(&mut self, now: Instant) -> Duration {
        if self.bytes.is_empty() { Duration::ZERO } else { now - *self.incomplete_since.get_or_insert(now) }
    }
}
