//! Keeps connections' buffers within their part of `memory_limit`.
//!
//! A connection can always have a few KiB. While the total is low it can have much more without asking.
//! For anything beyond that it queues for a [`Claim`]. Requests and replies queue apart, so that a
//! request never waits behind another for its reply, and so do huge and middling sizes, so that
//! huge frames always leave room.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::notifier::Callback;
use crate::model::limits::SCAN_PAGE_BYTES;
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, Options, Result};
use crate::sync::{Mutex, Unpoisoned};

/// The most that is read at once.
pub const READ_BYTES: usize = 64 << 10;

/// A connection with more than this unsent has no more of its requests run.
const MAX_UNSENT_BYTES: usize = 1 << 20;

/// A queue whose oldest claim has waited this long is jammed.
pub const PATIENCE: Duration = Duration::from_secs(1);

/// A waiting transaction of this size is part of what any connection costs.
const SMALL_WAIT_BYTES: usize = 1 << 10;

/// What a connection may buffer without a claim.
#[derive(Clone, Copy)]
pub struct Room {
    pub input: usize,
    pub reply: usize,
    /// It runs requests while no more than this is unsent.
    pub unsent: usize,
    /// Whether that holds even when its client is not reading.
    pub tolerates_backlog: bool,
}

pub struct Budget {
    memory_limit: usize,
    frame_limit: usize,
    unclaimed: AtomicUsize,
    parked: Arc<AtomicUsize>,
    /// For middling sizes, then for huge ones.
    requests: [Arc<Pool>; 2],
    replies: [Arc<Pool>; 2],
}

impl Budget {
    pub fn new(options: &Options) -> Self {
        let memory_limit = options.memory_limit as usize;
        let pools = |shares: [usize; 2]| shares.map(|share| Arc::new(Pool::new(memory_limit / share)));
        Self {
            memory_limit,
            frame_limit: options.frame_limit(),
            unclaimed: AtomicUsize::new(0),
            parked: Arc::default(),
            requests: pools([16, 16]),
            replies: pools([8, 16]),
        }
    }

    #[inline]
    pub fn room(&self, connections: impl FnOnce() -> usize) -> Room {
        let (used, capacity) = (self.unclaimed.load(Relaxed), self.memory_limit / 16);
        if used >= capacity {
            let least = (capacity / connections().max(1)).clamp(512, 4096);
            return Room { input: least, reply: least, unsent: least, tolerates_backlog: false };
        }
        Room {
            input: READ_BYTES,
            reply: (SCAN_PAGE_BYTES + READ_BYTES).min(self.frame_limit),
            unsent: MAX_UNSENT_BYTES,
            tolerates_backlog: used < capacity / 2,
        }
    }

    /// Records that a connection now buffers `bytes` without a claim, and no longer `counted`.
    #[inline]
    pub fn recount_unclaimed(&self, counted: &mut usize, bytes: usize) {
        if *counted != bytes {
            self.unclaimed.fetch_add(bytes.wrapping_sub(std::mem::replace(counted, bytes)), Relaxed);
        }
    }

    pub fn claim_for_request(&self, bytes: usize, callback: Callback) -> Claim {
        self.requests[usize::from(bytes > self.middling())].claim(bytes, callback)
    }

    pub fn claim_for_reply(&self, bytes: usize, callback: Callback) -> Claim {
        self.replies[usize::from(bytes > self.middling())].claim(bytes, callback)
    }

    /// Lets a frame stay for as long as its transaction waits. Such frames may fill half of the pool that
    /// they draw on, so that other requests are not kept waiting with them.
    pub fn park(&self, frame_bytes: usize) -> Result<ParkedFrame> {
        if frame_bytes > self.middling() {
            return Err(Error::too_large(format!(
                "a transaction of over {} cannot wait; make it smaller, or raise memory_limit",
                Size(self.middling() as u64)
            )));
        }
        let frame =
            ParkedFrame { total: self.parked.clone(), bytes: frame_bytes.saturating_sub(SMALL_WAIT_BYTES) };
        if self.parked.fetch_add(frame.bytes, Relaxed) + frame.bytes > self.memory_limit / 32
            && frame.bytes > 0
        {
            let message =
                "waiting transactions have taken all their memory; try again later, or raise memory_limit";
            return Err(Error::new(ErrorKind::Busy, message));
        }
        Ok(frame)
    }

    /// The limit to try next, for a reply of unknown size that passed `limit`.
    pub fn next_reply_limit(&self, limit: usize) -> usize {
        let steps = [READ_BYTES, self.middling(), 4 * self.middling()];
        steps.into_iter().find(|&step| step > limit).unwrap_or(usize::MAX).min(self.frame_limit)
    }

    fn middling(&self) -> usize {
        self.memory_limit / 48
    }
}

/// The memory of a waiting transaction, until dropped.
pub struct ParkedFrame {
    total: Arc<AtomicUsize>,
    bytes: usize,
}

impl Drop for ParkedFrame {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}

/// Bytes that are granted in the order asked. A claim larger than the pool gets it alone.
///
/// In a jam the newest claim gets every other turn, or a live client would queue behind every stalled one.
struct Pool {
    capacity: usize,
    state: Mutex<PoolState>,
}

#[derive(Default)]
struct PoolState {
    granted: usize,
    next_number: u64,
    newest_is_next: bool,
    queue: BTreeMap<u64, Waiter>,
}

struct Waiter {
    bytes: usize,
    since: Instant,
    callback: Callback,
}

impl Pool {
    fn new(capacity: usize) -> Self {
        Self { capacity, state: Mutex::default() }
    }

    fn claim(self: &Arc<Self>, bytes: usize, callback: Callback) -> Claim {
        let mut state = self.state.lock().unpoisoned();
        let number = state.next_number;
        state.next_number += 1;
        let granted = state.queue.is_empty() && self.fits(state.granted, bytes);
        if granted {
            state.granted += bytes;
        } else {
            state.queue.insert(number, Waiter { bytes, since: Instant::now(), callback });
        }
        Claim { pool: self.clone(), number, bytes, granted }
    }

    fn fits(&self, granted: usize, bytes: usize) -> bool {
        granted == 0 || granted + bytes <= self.capacity
    }

    fn grant_what_fits(&self, state: &mut PoolState) {
        loop {
            let serves_newest = state.newest_is_next && state.is_jammed();
            let next = if serves_newest { state.queue.last_entry() } else { state.queue.first_entry() };
            let Some(next) = next.filter(|next| self.fits(state.granted, next.get().bytes)) else { return };
            let waiter = next.remove();
            state.granted += waiter.bytes;
            state.newest_is_next = !serves_newest;
            waiter.callback.call();
        }
    }
}

impl PoolState {
    fn is_jammed(&self) -> bool {
        self.queue.first_key_value().is_some_and(|(_, oldest)| oldest.since.elapsed() >= PATIENCE)
    }
}

/// Memory, or a place in the queue for it, until dropped.
pub struct Claim {
    pool: Arc<Pool>,
    number: u64,
    bytes: usize,
    granted: bool,
}

impl Claim {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// As last seen by `waiting`.
    pub fn is_granted(&self) -> bool {
        self.granted
    }

    /// How long it has waited so far; `None` once it is granted.
    pub fn waiting(&mut self) -> Option<Duration> {
        if self.granted {
            return None;
        }
        let waited =
            self.pool.state.lock().unpoisoned().queue.get(&self.number).map(|waiter| waiter.since.elapsed());
        self.granted = waited.is_none();
        waited
    }

    /// Whether some claim has waited too long for the memory that this one draws on.
    pub fn keeps_others_waiting(&self) -> bool {
        self.pool.state.lock().unpoisoned().is_jammed()
    }

    /// Gives back the part of a granted claim that is above `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        let spare = self.bytes.saturating_sub(bytes);
        self.bytes -= spare;
        let mut state = self.pool.state.lock().unpoisoned();
        state.granted -= spare;
        self.pool.grant_what_fits(&mut state);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock().unpoisoned();
        if state.queue.remove(&self.number).is_none() {
            state.granted -= self.bytes;
        }
        self.pool.grant_what_fits(&mut state);
    }
}

#[cfg(test)]
mod tests {
    use super::super::notifier::Notifier;
    use super::*;

    #[test]
    fn claims_are_granted_in_order_and_huge_ones_leave_room() {
        let poll = mio::Poll::new().unwrap();
        let notifier = Arc::new(Notifier::new(poll.registry()).unwrap());
        let budget = Budget::new(&Options::default());
        let claim = |mib: usize, slot| {
            budget.claim_for_request(mib << 20, Callback { notifier: notifier.clone(), slot })
        };

        let [mut first, mut whole, mut last, mut middling] =
            [claim(8, 0), claim(64, 1), claim(8, 2), claim(1, 3)];
        let granted =
            [&mut first, &mut whole, &mut last, &mut middling].map(|claim| claim.waiting().is_none());
        assert_eq!(granted, [true, false, false, true]);

        drop(first);
        assert_eq!((notifier.take_called(), whole.waiting()), (vec![1], None));
        let abandoned = claim(64, 4);
        whole.shrink_to(8 << 20);
        assert_eq!((notifier.take_called(), last.waiting()), (vec![2], None));

        drop((abandoned, whole, last));
        assert_eq!(claim(64, 5).waiting(), None);
    }

    #[test]
    fn in_a_jam_the_oldest_and_the_newest_take_turns() {
        let poll = mio::Poll::new().unwrap();
        let notifier = Arc::new(Notifier::new(poll.registry()).unwrap());
        let pool = Arc::new(Pool::new(1));
        let mut claims: Vec<_> =
            (0..6).map(|slot| Some(pool.claim(1, Callback { notifier: notifier.clone(), slot }))).collect();
        pool.state.lock().unwrap().queue.values_mut().for_each(|waiter| waiter.since -= PATIENCE);
        assert!(claims[0].as_ref().unwrap().keeps_others_waiting());
        for (holder, next) in [(0, 1), (1, 5), (5, 2), (2, 4), (4, 3)] {
            claims[holder] = None;
            assert_eq!(notifier.take_called(), [next]);
        }
    }
}
