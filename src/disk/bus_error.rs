//! What the programs do when a page of the mapped file cannot be had.

use nix::libc::{_exit, SIGBUS, STDERR_FILENO, c_int, sighandler_t, signal, write};

const MESSAGE: &str = "stopped by SIGBUS: the store's file was cut short or overwritten while it was open, \
                       or its disk failed to read it; run \"jubectl validate\" on the file\n";
/// Both programs' code for a failure of the system.
const EXIT_CODE: c_int = 4;

/// Makes SIGBUS end the process with a message. A library has no say over signals, so a program calls this.
#[allow(unsafe_code, reason = "a signal handler has no safe interface")]
pub fn explain_bus_errors() {
    extern "C" fn explain(_: c_int) {
        // SAFETY: both calls are allowed in a signal handler, and the message is a constant.
        unsafe {
            write(STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
            _exit(EXIT_CODE)
        }
    }
    // SAFETY: the handler touches no state of the program, and never returns to it.
    unsafe { signal(SIGBUS, explain as *const () as sighandler_t) };
}
