//! Turns SQLite's busy timeout from polling into standing in line.
//!
//! The timeout is a handler that sleeps through the VFS and says whether to go on. A waiting writer calls it
//! itself, and spends each sleep waiting for the turn. A handler that sleeps by other means still works, since the
//! writer keeps its place meanwhile.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::thread;
use std::time::Duration;

use sqlite3_ext::ffi::sqlite3_vfs;

#[derive(Clone, Copy)]
enum Sleep {
    AsAsked,
    /// Not at all, but its length is noted.
    Deferred(Duration),
    /// Not at all, this once.
    Skipped,
}

thread_local!(static SLEEP: Cell<Sleep> = const { Cell::new(Sleep::AsAsked) });

/// What `SQLITE_FCNTL_BUSYHANDLER` points to.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Handler {
    call: Option<unsafe extern "C" fn(*mut c_void) -> c_int>,
    argument: *mut c_void,
}

impl Handler {
    /// How much longer to wait before asking again, if at all.
    pub unsafe fn patience(self) -> Option<Duration> {
        let call = self.call?;
        SLEEP.set(Sleep::Deferred(Duration::ZERO));
        // SAFETY: SQLite lends the handler for use inside the file's methods.
        let goes_on = unsafe { call(self.argument) } != 0;
        match SLEEP.replace(Sleep::AsAsked) {
            Sleep::Deferred(time) => goes_on.then_some(time),
            _ => goes_on.then_some(Duration::ZERO),
        }
    }
}

/// For the sleep before SQLite tries again, if the turn is already reserved.
pub fn set_next_sleep_skipped(is_skipped: bool) {
    SLEEP.set(if is_skipped { Sleep::Skipped } else { Sleep::AsAsked });
}

pub extern "C" fn sleep(_: *mut sqlite3_vfs, micros: c_int) -> c_int {
    let time = Duration::from_micros(micros.try_into().unwrap_or(0));
    match SLEEP.get() {
        Sleep::AsAsked => thread::sleep(time),
        Sleep::Deferred(earlier) => SLEEP.set(Sleep::Deferred(earlier.saturating_add(time))),
        Sleep::Skipped => SLEEP.set(Sleep::AsAsked),
    }
    micros
}
