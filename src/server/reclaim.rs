//! Makes the cache yield to connections' buffers, in the system's eyes as well as in the count.
//!
//! A large buffer cannot reuse the scattered pages that the cache frees for it, so those are handed back.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::txn::Engine;

/// Smaller buffers fit in what the cache frees.
const LARGE_BYTES: usize = 512 << 10;

#[derive(Default)]
pub struct Reclaimer {
    /// What large buffers have pushed out of the cache since memory was last handed back.
    displaced: AtomicUsize,
}

impl Reclaimer {
    /// Replaces an earlier charge of `charged` with one of `bytes`.
    #[inline]
    pub fn recharge(&self, engine: &Engine, charged: &mut usize, bytes: usize) {
        let memory = engine.memory();
        if bytes < *charged + LARGE_BYTES {
            return memory.recharge(charged, bytes);
        }
        let cached = memory.cached_bytes();
        memory.recharge(charged, bytes);
        let evicted = cached.saturating_sub(memory.cached_bytes());
        // Handing back takes milliseconds, so it waits until there is enough.
        if self.displaced.fetch_add(evicted, Relaxed) + evicted >= engine.options().memory_limit as usize / 32
        {
            self.displaced.store(0, Relaxed);
            hand_back_free_memory();
        }
    }
}

fn hand_back_free_memory() {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code, reason = "glibc's allocator has no safe interface")]
    // SAFETY: malloc_trim is thread-safe, and touches only memory that is free.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
