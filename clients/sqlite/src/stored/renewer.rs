//! Repeats a transaction from a thread of its own. The thread outlasts short turns, which so cost no wake-up.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use jube::{Db, Error, ErrorKind, Result, Txn};

pub struct Renewer {
    period: Duration,
    shared: Arc<Mutex<Shared>>,
}

#[derive(Default)]
struct Shared {
    renewal: Option<(Db, Txn)>,
    is_running: bool,
}

impl Renewer {
    pub fn new(period: Duration) -> Self {
        Self { period, shared: Arc::default() }
    }

    pub fn repeat(&self, db: &Db, txn: Txn) -> Result<()> {
        let mut shared = lock(&self.shared);
        shared.renewal = Some((db.clone(), txn));
        if !shared.is_running {
            let (theirs, period) = (self.shared.clone(), self.period);
            let started =
                thread::Builder::new().name("jube-sql-turn".into()).spawn(move || run(&theirs, period));
            started.map_err(|cause| Error::new(ErrorKind::Io, format!("cannot start a thread: {cause}")))?;
            shared.is_running = true;
        }
        Ok(())
    }

    pub fn stop(&self) {
        lock(&self.shared).renewal = None;
    }
}

impl Drop for Renewer {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Ends when it wakes to find nothing to do.
fn run(shared: &Mutex<Shared>, period: Duration) {
    loop {
        thread::sleep(period);
        let mut shared = lock(shared);
        let Some((db, txn)) = shared.renewal.clone() else {
            shared.is_running = false;
            return;
        };
        drop(shared);
        // The commit finds out if the turn was lost.
        let _ = db.run(&txn);
    }
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}
