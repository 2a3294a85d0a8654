//! Whether this thread's reads may take long. A server's worker has other connections to serve, so it gives up on
//! a transaction that would wait for the disk or walk a large range, and another thread runs it. That is a property
//! of the thread, which spares every call between a transaction and a page from passing it on.

use std::cell::Cell;

use crate::model::{Error, ErrorKind, Result};

/// In leaves scanned, or work of that size. It comes to a few hundred microseconds.
const ALLOWANCE: usize = 192;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Haste {
    /// It takes as long as it takes.
    #[default]
    Patient,
    /// It gives up rather than wait for the disk, or use up its allowance.
    Hurried,
    /// It runs beside threads that are hurried, and offers them its core after each allowance.
    Aside,
}

thread_local! {
    static HASTE: Cell<Haste> = const { Cell::new(Haste::Patient) };
    /// `None` once it has given up.
    static LEFT: Cell<Option<usize>> = const { Cell::new(None) };
}

impl Haste {
    /// `None` if `reads` were given up, whatever they made of the error.
    #[inline(always)]
    pub fn run<T>(self, reads: impl FnOnce() -> T) -> Option<T> {
        HASTE.set(self);
        LEFT.set(Some(ALLOWANCE));
        let outcome = reads();
        HASTE.set(Self::Patient);
        LEFT.get().map(|_| outcome)
    }

    pub(super) fn current() -> Self {
        HASTE.get()
    }

    /// Counts work, in leaves scanned.
    pub fn spend(leaves: usize) -> Result<()> {
        match (Self::current(), LEFT.get().and_then(|left| left.checked_sub(leaves))) {
            (Self::Patient, _) => {}
            (_, Some(left)) => LEFT.set(Some(left)),
            (Self::Hurried, None) => return Err(Self::give_up()),
            (Self::Aside, None) => {
                LEFT.set(Some(ALLOWANCE));
                std::thread::yield_now();
            }
        }
        Ok(())
    }

    #[cold]
    pub(super) fn give_up() -> Error {
        LEFT.set(None);
        Error::new(ErrorKind::Busy, "the read would take long")
    }
}
