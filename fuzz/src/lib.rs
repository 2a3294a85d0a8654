//! What the targets share.

/// Each input opens stores, whose large buffers glibc would get from the kernel and give back every time.
/// That costs more than all the rest.
pub fn keep_freed_memory() {
    for (parameter, bytes) in [(libc::M_TRIM_THRESHOLD, 512 << 20), (libc::M_MMAP_THRESHOLD, 32 << 20)] {
        // SAFETY: it only tunes the allocator, and takes no pointer.
        unsafe { libc::mallopt(parameter, bytes) };
    }
}
