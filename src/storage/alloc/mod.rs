//! Which pages are in use, and where new ones go. Every page is free or reachable from a root, never
//! both or neither.

mod allocator;
mod bitmap;
mod bits;

pub use allocator::Allocator;
pub use bitmap::Bitmap;
pub use bits::Bits;
