//! The copy-on-write B+tree. A page never changes once written, so readers need no latches, and a root
//! is a snapshot. A page's separator stays the same for as long as the page lives, in every tree that
//! shares it.

mod builder;
mod exclusive;
mod merge;
mod read;
mod sharing;

pub use builder::{Builder, PACKED_RUN_LEAVES, Pages};
pub use exclusive::exclusive_pages;
pub use merge::{Merge, Progress, Style, Target};
pub use read::Tree;
pub use sharing::{Sharing, unless_damaged};
