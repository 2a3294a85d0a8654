//! The embedded store: an engine on a real file, with the threads that keep it going.

mod backend;
mod threads;

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use backend::Local;
#[cfg(feature = "cluster")]
pub(crate) use threads::keep_up;

use crate::clock::{Clock, SystemClock};
use crate::db::Db;
use crate::disk::{FileDisk, NewFile};
use crate::format::{Header, Identity, open_for_writing};
use crate::model::{ErrorKind, Layout, Options, ReadMode, Result, check_layout, check_options};
use crate::storage::{Storage, create};

/// A store in a file, opened by this process. It has all the methods of [`Db`].
///
/// Clones share the store, and can be used from any thread. When the last one is dropped, with every
/// scan, snapshot and watch made from it, the store checkpoints and closes.
///
/// ```
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("data.jube");
/// let store = jube::Store::open(path)?;
/// store.set("greeting", "hello")?;
/// assert_eq!(store.get("greeting")?, Some("hello".into()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Store {
    db: Db,
    local: Arc<Local>,
}

impl Store {
    /// Opens the store at `path` with the default options, creating it if it is absent.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(path, &Options::default())
    }

    /// Opens the store at `path`, and recovers it if it was not closed.
    pub fn open_with(path: impl AsRef<Path>, options: &Options) -> Result<Self> {
        Self::open_noting_creation(path.as_ref(), options, || ())
    }

    /// Calls `created` if it makes the file, even if opening that then fails.
    pub(crate) fn open_noting_creation(
        path: &Path,
        options: &Options,
        created: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        check_options(options)?;
        let (path, options) = (path.to_owned(), options.clone());
        let local = Arc::new(Local::start(move || open_storage(&path, options, created))?);
        Ok(Self { db: Db::new(local.clone()), local })
    }

    /// Makes an empty store at `path`, where nothing may be yet. It appears whole or not at all.
    pub fn create(path: impl AsRef<Path>, layout: &Layout) -> Result<()> {
        let path = path.as_ref();
        check_layout(layout)?;
        let header = Header::plan(layout, Identity::random(SystemClock.wall_micros() / 1000)?)?;
        let file = NewFile::create(path, false)?;
        create(Arc::new(file.disk(ReadMode::Pread)?), header).map_err(|error| error.about(path.display()))?;
        file.publish()
    }

    /// Checkpoints and releases the file now, and reports a failure, which dropping cannot. Clones that
    /// are still about get [`ErrorKind::Busy`] from then on.
    pub fn close(self) -> Result<()> {
        self.local.close()
    }
}

fn open_storage(path: &Path, options: Options, created: impl FnOnce()) -> Result<Storage> {
    if options.create && !options.read_only && path.symlink_metadata().is_err() {
        match Store::create(path, &options.layout) {
            // Another process was quicker, and one of the two will find the file in use.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            outcome => outcome.map(|()| created())?,
        }
    }
    let open = || {
        let disk = match options.read_only {
            true => Arc::new(FileDisk::open_read_only(path)?),
            false => open_for_writing(path, &options)?,
        };
        Storage::open(disk, Arc::new(SystemClock), options)
    };
    open().map_err(|error| error.about(path.display()))
}

#[cfg(any(feature = "server", test))]
impl Store {
    pub(crate) fn engine(&self) -> &Arc<crate::txn::Engine> {
        self.local.engine()
    }
}

#[cfg(feature = "server")]
impl Store {
    /// For an engine whose threads, and whose closing, are someone else's.
    pub(crate) fn around(engine: Arc<crate::txn::Engine>) -> Self {
        let local = Arc::new(Local::around(engine));
        Self { db: Db::new(local.clone()), local }
    }

    pub(crate) fn admin(&self, request: crate::model::AdminRequest) -> Result<crate::model::AdminReply> {
        crate::db::Backend::admin(&*self.local, request)
    }

    pub(crate) fn view_of_snapshot(&self, name: &str) -> Result<crate::txn::View> {
        self.local.open_snapshot(name)
    }
}

impl Deref for Store {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

impl std::fmt::Debug for Store {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Store").finish_non_exhaustive()
    }
}
