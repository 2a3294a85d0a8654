//! The system's allocator, but for its failures: they end the process with a message, where Rust would abort.
//! The store then recovers as it does from a kill.

#![allow(unsafe_code, reason = "an allocator has no safe interface")]

use std::alloc::{GlobalAlloc, Layout, System};

use nix::libc::{_exit, POLLOUT, STDERR_FILENO, poll, pollfd, write};

const MESSAGE: &str =
    "jubed: out of memory; lower memory_limit, or raise the system's limits on the process\n";
const PATIENCE_MS: i32 = 1000;

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: every call goes to `System` unchanged.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        or_exit(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        or_exit(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        or_exit(unsafe { System.realloc(block, layout, size) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(block, layout) }
    }
}

#[inline]
fn or_exit(block: *mut u8) -> *mut u8 {
    if block.is_null() { exit() } else { block }
}

#[cold]
fn exit() -> ! {
    let mut log = pollfd { fd: STDERR_FILENO, events: POLLOUT, revents: 0 };
    // SAFETY: `log` and the message outlive the calls, none of which allocates.
    unsafe {
        if poll(&raw mut log, 1, PATIENCE_MS) > 0 {
            write(STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
        }
        _exit(4)
    }
}
