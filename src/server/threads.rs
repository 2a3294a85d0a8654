//! The server's threads.

use std::panic::{self, AssertUnwindSafe};
use std::process;
use std::thread::{self, JoinHandle};

use crate::model::{Error, Result};

/// Ample for a walk down the deepest tree.
const SMALL_STACK_BYTES: usize = 512 << 10;

pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    start(thread::Builder::new(), name, body)
}

/// For threads of which there are many.
pub fn spawn_small(name: &str, body: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    start(thread::Builder::new().stack_size(SMALL_STACK_BYTES), name, body)
}

/// A panic ends the process: recovery is always safe, and a server that half works is not.
fn start(
    builder: thread::Builder,
    name: &str,
    body: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>> {
    let guarded = || panic::catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|_| process::abort());
    builder.name(name.into()).spawn(guarded).map_err(|error| Error::io("start a thread", &error))
}
