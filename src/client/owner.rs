//! The process that something belongs to. A forked child has copies of its parent's connections and retry
//! tokens, and must use none of them.

use std::process;

#[derive(Clone, Copy, Hash)]
pub struct Owner(u32);

impl Owner {
    pub fn this_process() -> Self {
        Self(process::id())
    }

    pub fn is_this_process(self) -> bool {
        self.0 == process::id()
    }
}
