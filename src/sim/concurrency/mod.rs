//! What one thread cannot show.

mod histories;
mod pressure;
mod schedules;

use tempfile::TempDir;

use crate::{Layout, Options, Store};

/// A real store with the least size and memory.
fn small_store() -> (TempDir, Store) {
    let folder = tempfile::tempdir().unwrap();
    let layout = Layout { size: 16 << 20, ..Layout::default() };
    let options = Options { layout, memory_limit: 8 << 20, ..Options::default() };
    let store = Store::open_with(folder.path().join("data.jube"), &options).unwrap();
    (folder, store)
}
