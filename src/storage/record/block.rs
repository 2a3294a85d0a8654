//! Memory in large pieces. They come straight from the kernel and go straight back, so what the cache
//! gives up is really there for the pending changes, whichever thread asks. They are also put in huge
//! pages where possible, since a lookup otherwise spends most of its time on translating addresses.

use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};

pub const HUGE_PAGE_BYTES: usize = 2 << 20;
const MAPPED_FROM_BYTES: usize = 128 << 10;

pub enum Block {
    Heap(Box<[u8]>),
    Mapped(MmapMut),
}

impl Block {
    pub fn zeroed(len: usize) -> Self {
        match (len >= MAPPED_FROM_BYTES).then(|| MmapMut::map_anon(len)) {
            Some(Ok(map)) => {
                // Only advice, which a kernel without huge pages refuses.
                let _ = map.advise(Advice::HugePage);
                Self::Mapped(map)
            }
            _ => Self::Heap(vec![0; len].into()),
        }
    }
}

impl Clone for Block {
    fn clone(&self) -> Self {
        let mut copy = Self::zeroed(self.len());
        copy.copy_from_slice(self);
        copy
    }
}

impl Deref for Block {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Mapped(map) => map,
        }
    }
}

impl DerefMut for Block {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Mapped(map) => map,
        }
    }
}

/// Has the processor fetch all of `bytes` side by side, where reading would wait for one line after another.
#[inline]
pub fn prefetch(bytes: &[u8]) {
    const LINE_BYTES: usize = 64;
    #[cfg(target_arch = "x86_64")]
    for line in bytes.chunks(LINE_BYTES) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every x86-64 processor has the instruction, which reads and changes nothing.
        #[allow(unsafe_code)]
        unsafe {
            _mm_prefetch::<_MM_HINT_T0>(line.as_ptr().cast());
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(bytes.iter().step_by(LINE_BYTES).fold(0, |all, byte| all ^ byte));
}
