//! Making a member's file a plain store again.

use std::path::Path;
use std::sync::Arc;

use super::filling::with_room;
use crate::clock::{Clock, SystemClock};
use crate::cluster::State;
use crate::disk::{Disk, FileDisk, WriteHandle};
use crate::format::Front;
use crate::model::{Error, ErrorKind, Options, ReadMode, Result, Revision};
use crate::storage::Storage;
use crate::storage::offline::revision_after_loss;

/// Takes the member at `path` out of its cluster for good, and returns the revision that it goes on from.
///
/// It keeps all of its log, committed or not. As after a restore, every key gets one new revision, above any that a
/// client can have seen. The cluster is not told. If this is interrupted, run it again. If it finds damage,
/// [`repair`](super::repair) then completes it.
pub fn detach(path: impl AsRef<Path>) -> Result<Revision> {
    let path = path.as_ref();
    FileDisk::open(path, ReadMode::Pread)
        .and_then(|disk| detach_disk(Arc::new(disk), Arc::new(SystemClock)))
        .map_err(|error| error.about(path.display()))
}

pub fn detach_disk(disk: Arc<dyn Disk>, clock: Arc<dyn Clock>) -> Result<Revision> {
    retire(&WriteHandle::new(disk.clone()))?;
    let (storage, mut replica) = Storage::open_member(disk, clock.clone(), Options::default())?;
    replica.confirm(u64::MAX);
    with_room(&storage, || storage.checkpoint())?;
    match with_room(&storage, || State::carry_out_command(&storage)) {
        // A repair needs a plain store, so damage must not stand in the way.
        Err(error) if error.kind() == ErrorKind::Corrupt => {
            tracing::warn!("the last snapshot command failed: {error}")
        }
        outcome => outcome?,
    }
    let revision = revision_after_loss(storage.last_revision(), &*clock)?;
    storage.discharge(revision)?;
    storage.close().map(|()| revision)
}

/// From here on its trees may hold what the cluster never committed. This needs nothing of the file but a superblock.
fn retire(handle: &WriteHandle) -> Result<()> {
    let front = Front::read(handle.device())?;
    let mut superblock = front.superblock.clone();
    let member = superblock
        .member
        .as_mut()
        .ok_or_else(|| Error::bad_request("the file is not a member of a cluster"))?;
    (member.ballot.retired, member.ballot.serial) = (true, member.ballot.serial + 1);
    front.mend(handle)?;
    superblock.switch(handle)
}
