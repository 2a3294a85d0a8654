//! The store's file at the start: a server that never gets to serve leaves no new one behind.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

use crate::format::{Header, Identity};
use crate::model::{Error, ErrorKind, Options, Result, check_layout};
use crate::store::Store;

/// Removes the file that it made when it is dropped, unless it was kept. The store must be closed by then.
pub struct Created(Option<PathBuf>);

impl Created {
    pub fn if_absent(path: &Path, options: &Options) -> Result<Self> {
        if path.symlink_metadata().is_ok() {
            return Ok(Self(None));
        }
        match Store::create(path, &options.layout) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(Self(None)),
            created => created.map(|()| Self(Some(path.to_owned()))),
        }
    }

    pub fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for Created {
    fn drop(&mut self) {
        // Another server may have been quicker to open it, and then it is that one's.
        if let Some(path) = &self.0
            && let Ok(file) = File::open(path)
            && file.try_lock().is_ok()
        {
            let _ = fs::remove_file(path);
        }
    }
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
