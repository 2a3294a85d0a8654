//! Pages: fetching and checking them, the cache and the memory limit that it lives in, and the bitmap of those in
//! use. Whatever comes from the file is checked before anyone sees it. Every page is free or reachable from a root,
//! never both or neither.

mod allocator;
mod bitmap;
mod bits;
mod cache;
mod haste;
mod large_value;
mod memory;
mod node;
pub mod page;
mod pager;
mod read_ahead;

pub use allocator::Allocator;
pub use bitmap::Bitmap;
pub use bits::Bits;
pub use cache::Loan;
pub use haste::Haste;
pub use large_value::{ExtentList, value_of};
pub use memory::{CacheKey, Memory};
pub use node::{Node, SLOT_BYTES};
pub use pager::{Fetch, Pager};
pub use read_ahead::ReadAhead;
