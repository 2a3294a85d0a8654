//! The store's file at the start: a server that never gets to serve leaves no new one behind.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use nix::unistd::{AccessFlags, access};

use crate::disk::{Device, FileDisk};
use crate::format::{Front, Header, Identity};
use crate::model::{Error, Options, Result, check_layout};
use crate::store::Store;

/// Removes the file that it made when it is dropped, unless it was kept. The store must be closed by then.
pub struct Created(Option<Arc<OnceLock<PathBuf>>>);

impl Created {
    /// Opens the store, and makes its file if that is absent.
    pub fn open(path: &Path, options: &Options) -> Result<(Store, Self)> {
        let (made, owned) = (Arc::new(OnceLock::new()), path.to_owned());
        let created = Self(Some(made.clone()));
        Ok((Store::open_noting_creation(path, options, move || drop(made.set(owned)))?, created))
    }

    pub fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for Created {
    fn drop(&mut self) {
        // Another server may have been quicker to open it, and then it is that one's.
        if let Some(path) = self.0.as_deref().and_then(OnceLock::get)
            && let Ok(file) = File::open(path)
            && file.try_lock().is_ok()
        {
            let _ = fs::remove_file(path);
        }
    }
}

/// Whatever is wrong with the file shows when it is opened as a plain store.
pub fn is_member(path: &Path) -> bool {
    let front = FileDisk::open_read_only(path).and_then(|disk| Front::read(&Device::new(Arc::new(disk))));
    front.is_ok_and(|front| front.superblock.member.is_some())
}

/// Whether the file could be opened or made. It takes no lock, as a server may be running on it.
pub fn check(path: &Path, options: &Options) -> Result<()> {
    let usable = match path.metadata() {
        Ok(found) if found.is_file() => OpenOptions::new().read(true).write(true).open(path).map(drop),
        Ok(_) => Err(io::Error::other("it is not a regular file")),
        Err(_) => {
            check_layout(&options.layout)?;
            Header::plan(&options.layout, Identity::random(0)?)?;
            check_folder_of(path)
        }
    };
    usable.map_err(|cause| Error::io(format_args!("keep a store at {}", path.display()), &cause))
}

/// Whether something could be made at `path`.
pub fn check_folder_of(path: &Path) -> io::Result<()> {
    Ok(access(&path.with_file_name("."), AccessFlags::W_OK | AccessFlags::X_OK)?)
}
