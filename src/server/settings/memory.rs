//! The system's limits on the process's memory, which `memory_limit` has to fit within.

use std::fs;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use tracing::info;

use super::Config;
use crate::model::units::Size;
use crate::model::{Error, Options, ReadMode, Result};
use crate::server::http::MAX_VISITORS;

/// A thread's stack, with its guard pages and buffers.
const THREAD_BYTES: u64 = (2 << 20) + (128 << 10);

/// For the threads other than workers and HTTP's, and for whatever `memory_limit` does not count.
const SPARE_BYTES: u64 = 48 << 20;

/// These limits count what is reserved, and a growing buffer may reserve twice what it holds.
const RESERVED_PER_BYTE: u64 = 2;

/// The options to open the store with, or a refusal if a limit leaves too little room for them.
pub fn fit_options(config: &Config) -> Result<Options> {
    let mut options = config.options.clone();
    let threads = config.workers + if config.http_listen.is_some() { MAX_VISITORS } else { 0 };
    for (resource, name, field) in [
        (Resource::RLIMIT_AS, "address space (ulimit -v)", "VmSize:"),
        (Resource::RLIMIT_DATA, "data (ulimit -d)", "VmData:"),
    ] {
        let limit = getrlimit(resource).map_or(RLIM_INFINITY, |(soft, _)| soft);
        if limit == RLIM_INFINITY {
            continue;
        }
        let fixed = in_use(field).unwrap_or(0) + SPARE_BYTES + threads as u64 * THREAD_BYTES;
        let needed = fixed.saturating_add(options.memory_limit.saturating_mul(RESERVED_PER_BYTE));
        if needed > limit {
            let possible = limit.saturating_sub(fixed) / RESERVED_PER_BYTE;
            let otherwise = match possible {
                ..Options::MIN_MEMORY_LIMIT => String::new(),
                _ => format!(", or pass --memory-limit {}MiB", (possible >> 20).max(9) - 1),
            };
            return Err(Error::bad_request(format!(
                "the limit on {name} is {}, too little for a memory_limit of {}; raise it to {} MiB{otherwise}",
                Size(limit),
                Size(options.memory_limit),
                (needed >> 20) + 2,
            )));
        }
        // A map of the file, now or after growth, would take the room that was just reckoned with.
        if resource == Resource::RLIMIT_AS && options.read_mode == ReadMode::Mmap {
            info!("{name} is limited, so the file is read without a map");
            options.read_mode = ReadMode::Pread;
        }
    }
    Ok(options)
}

fn in_use(field: &str) -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    Some(status.split_once(field)?.1.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
