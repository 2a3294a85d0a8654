//! Giving a new file the owner, mode, access list and extended attributes of the one that it replaces.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};

use xattr::FileExt;

const ACCESS_LISTS: [&str; 2] = ["system.posix_acl_access", "system.nfs4_acl"];
/// These vouch for the old contents.
const OF_THE_CONTENTS: [&str; 3] = ["security.capability", "security.evm", "security.ima"];

pub fn copy_owner(old: &File, new: &File) -> io::Result<()> {
    let (old, present) = (old.metadata()?, new.metadata()?);
    // The group comes first: a member of it may set that, though only root may give a file away.
    if present.gid() != old.gid() {
        fchown(new, None, Some(old.gid()))?;
    }
    if present.uid() != old.uid() {
        fchown(new, Some(old.uid()), None)?;
    }
    Ok(())
}

/// Under another group the old mode would let other people in, so the new file then stays private.
pub fn copy_access(old: &File, new: &File) -> io::Result<()> {
    let (lists, others): (Vec<_>, Vec<_>) =
        names(old)?.into_iter().partition(|name| ACCESS_LISTS.iter().any(|list| name == list));
    let copy = |name: &OsString| match old.get_xattr(name)? {
        Some(value) if new.get_xattr(name)?.as_ref() != Some(&value) => new.set_xattr(name, &value),
        _ => Ok(()),
    };
    // These need the right to write the file, which the old mode may take away.
    for name in others.iter().filter(|name| OF_THE_CONTENTS.iter().all(|skipped| name != skipped)) {
        if let Err(cause) = copy(name) {
            tracing::warn!("the new file lacks the old one's attribute {name:?}: {cause}");
        }
    }
    let metadata = old.metadata()?;
    if new.metadata()?.gid() != metadata.gid() {
        return Ok(());
    }
    // The folder may have handed down a list that the old file did not have.
    if lists.is_empty() && names(new)?.iter().any(|name| name == ACCESS_LISTS[0]) {
        new.remove_xattr(ACCESS_LISTS[0])?;
    }
    if new.metadata()?.mode() != metadata.mode() {
        new.set_permissions(metadata.permissions())?;
    }
    lists.iter().try_for_each(copy)
}

fn names(file: &File) -> io::Result<Vec<OsString>> {
    match file.list_xattr() {
        Err(cause) if cause.kind() == io::ErrorKind::Unsupported => Ok(Vec::new()),
        names => Ok(names?.collect()),
    }
}
