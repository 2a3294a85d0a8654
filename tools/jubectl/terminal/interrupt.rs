//! Turns Ctrl-C into a request to stop, for commands that have something to finish or to say.
//! If the request is not heeded, a second Ctrl-C ends the process.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{process, thread};

use nix::sys::signal::{SigSet, Signal};

use crate::failure::{Exit, Failure, Result};

#[derive(Clone, Default)]
pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    /// Call this before any thread is started, as opening a store does: threads inherit the mask.
    pub fn catch() -> Result<Self> {
        let signals = SigSet::from(Signal::SIGINT);
        signals.thread_block().map_err(|cause| Failure::io("catch Ctrl-C", cause))?;
        let interrupt = Self::default();
        let asked = Arc::clone(&interrupt.0);
        thread::spawn(move || {
            while signals.wait().is_ok() {
                if asked.swap(true, Ordering::Relaxed) {
                    process::exit(Exit::Interrupted as i32);
                }
            }
        });
        Ok(interrupt)
    }

    pub fn check(&self) -> Result {
        if self.0.load(Ordering::Relaxed) {
            return Err(Failure::new(Exit::Interrupted, "interrupted"));
        }
        Ok(())
    }

    /// Notes that the request was heeded.
    pub fn reset(&self) {
        self.0.store(false, Ordering::Relaxed);
    }
}
