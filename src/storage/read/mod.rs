//! Reading: gets, scans and views, over the pending changes and a version, and the log read back for watches.
//! A reader judges expiry by one moment, and gathers in its ticket whatever it saw that is not yet on disk.

mod batch;
mod contents;
mod expiry;
mod floating;
mod gaps;
mod history;
mod key_count;
mod overlay;
mod reader;
mod spill;
mod view;
mod window;

pub use batch::Batch;
pub use contents::Contents;
pub use expiry::due_keys;
pub use floating::{Anchored, Floating};
pub use history::History;
pub use key_count::{KeyCount, count_stored_keys, count_viewed_keys};
pub use overlay::scan_with_changes;
pub use reader::{Held, Lookup, Reader};
pub use spill::SpillSize;
pub use view::View;
