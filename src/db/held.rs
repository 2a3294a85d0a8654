//! A lock that a thread keeps renewing. Its loss is told by the holder's own clock, so a renewal that hangs
//! cannot hide it.

use std::fmt;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::Lock;
use super::lease::{Lease, Proof};
use super::lock::now;
use crate::model::{Error, ErrorKind, Quoted, Result};
use crate::sync::Unpoisoned;

/// A sleep does not count the time that the machine is suspended, so none is longer than this.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

/// A lock that is renewed in the background, from [`Lock::hold`]. Dropping it releases the lock.
pub struct Held {
    key: String,
    fence: u64,
    shared: Arc<Shared>,
    /// It ends by releasing the lock.
    renewer: Option<JoinHandle<Result<()>>>,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    /// Until when the lease is sure to last. Once that has passed it stays so.
    until: Duration,
    /// Why the last renewal failed.
    trouble: Option<Error>,
    releasing: bool,
}

impl Held {
    pub(super) fn start(mut lock: Lock) -> Result<Self> {
        // The reply may have been slow to come.
        if lock.remaining() < lock.ttl() / 2 {
            lock.renew()?;
        }
        let state = State { until: lock.until(), trouble: None, releasing: false };
        let shared = Arc::new(Shared { state: Mutex::new(state), changed: Condvar::new() });
        let (key, fence, theirs) = (lock.key().to_owned(), lock.fence().unwrap_or(0), shared.clone());
        let renewer = thread::Builder::new().name("jube-lock".into()).spawn(move || theirs.keep(lock));
        let renewer = renewer.map_err(|cause| Error::io("start a thread", &cause))?;
        Ok(Self { key, fence, shared, renewer: Some(renewer) })
    }

    /// The number that stays the same through renewals, and is higher for each new holder.
    pub fn fence(&self) -> u64 {
        self.fence
    }

    /// Fails with [`LeaseLost`](ErrorKind::LeaseLost) if the lock was lost, or could not be renewed in
    /// time. It does not ask the store.
    pub fn check(&self) -> Result<()> {
        self.sleep(Duration::ZERO)
    }

    /// Sleeps for `time`, but fails as [`check`](Self::check) does as soon as the lock is lost.
    pub fn sleep(&self, time: Duration) -> Result<()> {
        let (end, mut state) = (now().saturating_add(time), self.shared.state());
        loop {
            let now = now();
            if now >= state.until {
                return Err(self.loss(state.trouble.as_ref()));
            }
            if now >= end {
                return Ok(());
            }
            let pause = end.min(state.until) - now;
            state = self.shared.sleep(state, pause);
        }
    }

    /// Releases the lock, as dropping the guard does, and tells if it was lost before.
    pub fn release(mut self) -> Result<()> {
        self.finish()
    }

    fn finish(&mut self) -> Result<()> {
        let Some(renewer) = self.renewer.take() else { return Ok(()) };
        let held = self.check();
        self.shared.state().releasing = true;
        self.shared.changed.notify_all();
        // After a loss the thread may be waiting for a server that is gone, and is left to end by itself.
        held?;
        renewer
            .join()
            .unwrap_or_else(|_| Err(Error::new(ErrorKind::Internal, "the renewing thread panicked")))
    }

    fn loss(&self, trouble: Option<&Error>) -> Error {
        let message = match trouble {
            Some(error) if error.kind() == ErrorKind::LeaseLost => error.to_string(),
            _ => {
                let cause = trouble.map_or_else(String::new, |error| format!(": {error}"));
                format!("the lock {} could not be renewed in time{cause}", Quoted(self.key.as_bytes()))
            }
        };
        Error::new(ErrorKind::LeaseLost, message)
    }
}

impl Shared {
    /// Renews after a third of the time to live, and more often while that fails.
    fn keep(&self, mut lock: Lock) -> Result<()> {
        let third = lock.ttl() / 3;
        let mut next = lock.until().saturating_sub(2 * third);
        let mut state = self.state();
        while !state.releasing && now() < state.until {
            if let Some(pause) = next.checked_sub(now()) {
                state = self.sleep(state, pause);
                continue;
            }
            drop(state);
            let renewal = lock.renew();
            state = self.state();
            if now() < state.until {
                state.until = lock.until();
            }
            next = match renewal {
                Ok(()) => lock.until().saturating_sub(2 * third),
                Err(_) => now().saturating_add(third / 4),
            };
            state.trouble = renewal.err();
            self.changed.notify_all();
        }
        // Even after a loss the store may hold it still, and others must stay out until the holder has stopped.
        while !state.releasing {
            state = self.changed.wait(state).unpoisoned();
        }
        drop(state);
        lock.release()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unpoisoned()
    }

    fn sleep<'a>(&self, state: MutexGuard<'a, State>, time: Duration) -> MutexGuard<'a, State> {
        self.changed.wait_timeout(state, time.min(LONGEST_SLEEP)).unpoisoned().0
    }
}

impl Lease for Held {
    fn proof(&self) -> Proof<'_> {
        Proof::Lock { key: &self.key, fence: self.fence }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let _ = self.finish(); // A lock that could not be released expires.
    }
}

impl fmt::Debug for Held {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Held").field("key", &self.key).field("fence", &self.fence).finish_non_exhaustive()
    }
}
