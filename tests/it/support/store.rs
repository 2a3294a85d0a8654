//! An embedded store in a temporary folder, validated when the test is done with it.

use std::ops::Deref;
use std::path::PathBuf;
use std::thread;

use jube::{Options, Store};
use tempfile::TempDir;

pub struct TempStore {
    store: Option<Store>,
    options: Options,
    directory: TempDir,
}

impl TempStore {
    /// The smallest file there is, so that its ring of 2 MiB soon wraps.
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(adjust: impl FnOnce(&mut Options)) -> Self {
        let mut options = Options::default();
        options.layout.size = 16 << 20;
        adjust(&mut options);
        let mut made = Self { store: None, options, directory: TempDir::new().unwrap() };
        made.reopen();
        made
    }

    pub fn path(&self) -> PathBuf {
        self.directory.path().join("test.jube")
    }

    pub fn reopen(&mut self) {
        if let Some(store) = self.store.take() {
            store.close().unwrap();
        }
        self.store = Some(Store::open_with(self.path(), &self.options).unwrap());
    }
}

impl Deref for TempStore {
    type Target = Store;

    fn deref(&self) -> &Store {
        self.store.as_ref().unwrap()
    }
}

impl Drop for TempStore {
    fn drop(&mut self) {
        if !thread::panicking() {
            self.checkpoint().unwrap();
            assert_eq!(self.validate().unwrap().faults, []);
        }
    }
}
