//! Making a file that appears whole or not at all.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, RenameFlags, renameat2};
use nix::libc::O_TMPFILE;
use nix::unistd::linkat;

use super::file::open_locked;
use super::{FileDisk, attributes};
use crate::model::{Error, ErrorKind, ReadMode, Result};

/// What to do about an empty file where a store should be.
pub const EMPTY_FILE_ADVICE: &str =
    "remove it, so that the store can be made there; in a container, mount its folder and not the file";

/// A file, of mode 0600 unless it replaces another, that has no name until it is published. If the process ends first, nothing is
/// left; only on a file system without unnamed files does a kill leave a hidden `.jube-….tmp`.
#[derive(Debug)]
pub struct NewFile {
    file: File,
    target: PathBuf,
    overwrite: bool,
    /// A name of ours that is to be removed unless it gets published.
    temporary: Option<PathBuf>,
    /// The file whose place it takes. Its lock keeps a server from opening it meanwhile.
    replaced: Option<File>,
}

impl NewFile {
    /// Begins a file that will be published as `path`. Without `overwrite`, nothing may be there. With
    /// it, only a regular file that is not an open store may.
    pub fn create(path: impl AsRef<Path>, overwrite: bool) -> Result<Self> {
        let path = path.as_ref();
        let replaced = match path.metadata() {
            Ok(found) if overwrite && found.is_file() => {
                Some(open_locked(path, false).map_err(|error| error.about(path.display()))?)
            }
            Err(_) if path.symlink_metadata().is_err() => None,
            _ if overwrite => {
                return Err(
                    Error::bad_request("cannot replace it: it is not a regular file").about(path.display())
                );
            }
            _ => return Err(exists(path)),
        };
        let mut file = Self::begin(path, overwrite)?;
        if let Some(Err(cause)) = replaced.as_ref().map(|old| attributes::copy_owner(old, &file.file)) {
            tracing::warn!("the new {path:?} cannot have the owner of the old: {cause}");
        }
        file.replaced = replaced;
        Ok(file)
    }

    /// Begins the successor of the store at `path`, which the caller has open. It must get the same owner.
    pub(crate) fn in_place_of(store: &FileDisk, path: &Path) -> Result<Self> {
        Self::after(store.file().try_clone(), path)
    }

    /// Begins the successor of the store at `path`, which this process keeps locked in some other way.
    #[cfg(feature = "cluster")]
    pub(crate) fn in_place_of_own(path: &Path) -> Result<Self> {
        Self::after(File::open(path), path)
    }

    fn after(old: io::Result<File>, path: &Path) -> Result<Self> {
        let mut file = Self::begin(path, true)?;
        let old = old.and_then(|old| attributes::copy_owner(&old, &file.file).map(|()| old));
        file.replaced =
            Some(old.map_err(|cause| Error::io("give the new file the owner of the old", &cause))?);
        Ok(file)
    }

    fn begin(path: &Path, overwrite: bool) -> Result<Self> {
        // Replacing a symbolic link would leave the file that it names behind.
        let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600);
        let unnamed = options.clone().custom_flags(O_TMPFILE).open(directory(&target));
        let (file, temporary) = match unnamed {
            Ok(file) if descriptor_path(&file).exists() => (file, None),
            _ => {
                let name = temporary_name(&target)?;
                let file =
                    options.create_new(true).open(&name).map_err(|cause| cannot_create(path, &cause))?;
                (file, Some(name))
            }
        };
        Ok(Self { file, target, overwrite, temporary, replaced: None })
    }

    /// The file as a disk, locked as an open store is.
    pub(crate) fn disk(&self, read_mode: ReadMode) -> Result<FileDisk> {
        let file = self.file.try_clone().map_err(|cause| cannot_create(&self.target, &cause))?;
        file.try_lock().map_err(|cause| cannot_create(&self.target, &cause.into()))?;
        let path = self.temporary.clone().unwrap_or_else(|| descriptor_path(&self.file));
        FileDisk::writable(file, &path, read_mode)
    }

    /// Syncs the file and gives it its name. If it replaces another, it takes that one's mode, access list and
    /// extended attributes.
    pub fn publish(self) -> Result<()> {
        self.publish_with(File::sync_all)
    }

    fn publish_with(mut self, mut sync: impl FnMut(&File) -> io::Result<()>) -> Result<()> {
        if let Some(old) = &self.replaced {
            attributes::copy_access(old, &self.file).map_err(|cause| {
                Error::io("give the new file the mode and access list of the old", &cause)
            })?;
        }
        sync(&self.file).map_err(|cause| cannot_create(&self.target, &cause))?;
        // An unnamed file cannot be linked over another, so it takes a passing name first.
        if self.overwrite && self.temporary.is_none() {
            let name = temporary_name(&self.target)?;
            self.link_as(&name).map_err(|cause| cannot_create(&self.target, &cause))?;
            self.temporary = Some(name);
            sync(&self.file).map_err(|cause| cannot_create(&self.target, &cause))?;
        }
        let named = match &self.temporary {
            None => self.link_as(&self.target),
            Some(name) if self.overwrite => fs::rename(name, &self.target),
            Some(name) => {
                match renameat2(AT_FDCWD, name, AT_FDCWD, &self.target, RenameFlags::RENAME_NOREPLACE) {
                    Err(Errno::EINVAL | Errno::ENOSYS) => fs::hard_link(name, &self.target),
                    outcome => outcome.map_err(io::Error::from),
                }
            }
        };
        // Syncing the folder does not write the file's count of links, unless the file system has a journal.
        named
            .and_then(|()| sync(&self.file))
            .and_then(|()| File::open(directory(&self.target))?.sync_all())
            .map_err(|cause| match cause.kind() {
                io::ErrorKind::AlreadyExists => exists(&self.target),
                _ => cannot_create(&self.target, &cause),
            })
    }

    fn link_as(&self, name: &Path) -> io::Result<()> {
        Ok(linkat(AT_FDCWD, &descriptor_path(&self.file), AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW)?)
    }
}

impl Write for NewFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        if let Some(name) = &self.temporary {
            // After a rename the name is gone already.
            let _ = fs::remove_file(name);
        }
    }
}

fn directory(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn temporary_name(target: &Path) -> Result<PathBuf> {
    let random =
        getrandom::u64().map_err(|cause| cannot_create(target, &io::Error::other(cause.to_string())))?;
    Ok(directory(target).join(format!(".jube-{random:016x}.tmp")))
}

fn exists(path: &Path) -> Error {
    let mut message = format!("{} exists already", path.display());
    if path.metadata().is_ok_and(|found| found.is_file() && found.size() == 0) {
        message += &format!(", and is empty; {EMPTY_FILE_ADVICE}");
    }
    Error::new(ErrorKind::AlreadyExists, message)
}

fn cannot_create(path: &Path, cause: &io::Error) -> Error {
    Error::io(format_args!("create {}", path.display()), cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_synced_once_it_has_a_name_and_before_that_replaces_another() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        for overwrite in [false, true] {
            let mut syncs = Vec::new();
            let note = |file: &File| {
                let own = file.metadata()?;
                syncs.push((own.nlink(), path.metadata().is_ok_and(|found| found.ino() == own.ino())));
                Ok(())
            };
            NewFile::create(&path, overwrite).unwrap().publish_with(note).unwrap();
            assert_eq!(syncs.last(), Some(&(1, true)));
            assert!(!overwrite || syncs.contains(&(1, false)), "{syncs:?}");
        }
    }
}
