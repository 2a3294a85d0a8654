//! Locking without poison checks. A panic under one of the engine's locks stops the store (see
//! `StopOnPanic`), so the threads that come after it need not panic too.
//!
//! A file that names this `super::sync` is also compiled on the primitives of `shuttle`, and tested there.

pub use std::sync::{Condvar, Mutex, MutexGuard, RwLock, atomic};
use std::sync::{LockResult, PoisonError};

pub trait Unpoisoned<T> {
    fn unpoisoned(self) -> T;
}

impl<T> Unpoisoned<T> for LockResult<T> {
    #[inline]
    fn unpoisoned(self) -> T {
        self.unwrap_or_else(PoisonError::into_inner)
    }
}
