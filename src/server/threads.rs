//! The server's threads.

use std::panic::{self, AssertUnwindSafe};
use std::process;
use std::thread::{self, JoinHandle};

use crate::model::{Error, Result};

/// A panic ends the process: recovery is always safe, and a server that half works is not.
pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let guarded = || panic::catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|_| process::abort());
    thread::Builder::new()
        .name(name.into())
        .spawn(guarded)
        .map_err(|error| Error::io("start a thread", &error))
}
