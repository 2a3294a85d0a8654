//! Encodings only: cells, lists of changes, extents and spans of keys. Nothing here reads the file.

mod block;
mod cell;
mod changes;
mod extent;
mod span;

pub use block::{Block, HUGE_PAGE_BYTES, prefetch};
pub use cell::{Cell, Entry, Kind, OwnedCell};
pub use changes::{ChangeList, Changes, Ranges};
pub use extent::{Extent, MAX_EXTENT_BYTES, MAX_LIST_BYTES, most_extent_pages, write_extents};
pub use span::{Span, SpanMap};
