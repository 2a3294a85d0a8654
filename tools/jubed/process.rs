//! Settings of the whole process: its allocator, its open files and its log.

use std::backtrace::Backtrace;
use std::io::{self, IsTerminal};
use std::panic;

use jube::server::Log;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{fmt, reload};

/// Makes the process's memory follow what it holds: any thread can reuse what another freed, and large
/// buffers go straight back to the system. Call it before any thread starts.
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        (nix::libc::M_ARENA_MAX, 1),
        (nix::libc::M_MMAP_THRESHOLD, 1 << 20),
        (nix::libc::M_TRIM_THRESHOLD, 4 << 20),
    ] {
        // SAFETY: mallopt takes two integers, and no other thread is allocating yet.
        #[allow(unsafe_code, reason = "glibc's allocator has no safe interface")]
        unsafe {
            nix::libc::mallopt(option, value);
        }
    }
}

/// If this fails, the server takes fewer connections and says so.
pub fn raise_open_files_limit() {
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
}

/// Starts logging to standard error, and gives a function that changes the level.
pub fn start_log(level: LevelFilter) -> jube::Result<impl Fn(LevelFilter)> {
    Log::start()?;
    // The usual hook would block on a full pipe, and the process would never end.
    panic::set_hook(Box::new(|panic| Log::finish(&format!("jubed: {panic}\n{}\n", Backtrace::capture()))));
    let colour =
        io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let lines =
        fmt::layer().with_writer(|| Log).with_ansi(colour).with_target(false).log_internal_errors(false);
    let (filter, handle) = reload::Layer::new(level);
    tracing_subscriber::registry().with(filter).with(lines).init();
    Ok(move |level| handle.reload(level).expect("the subscriber lasts as long as the process"))
}
