//! Making a member's file a plain store again.

use std::path::Path;
use std::sync::Arc;

use super::filling::with_room;
use crate::clock::{Clock, SystemClock};
use crate::cluster::State;
use crate::disk::{Disk, FileDisk};
use crate::format::Ballot;
use crate::model::{ErrorKind, Options, ReadMode, Result, Revision};
use crate::storage::Storage;
use crate::storage::offline::revision_after_loss;

/// Takes the member at `path` out of its cluster for good, and returns the revision that it goes on from.
///
/// It keeps all of its log, committed or not. As after a restore, every key gets one new revision, above any that a
/// client can have seen. The cluster is not told. If this is interrupted, run it again.
pub fn detach(path: impl AsRef<Path>) -> Result<Revision> {
    let path = path.as_ref();
    FileDisk::open(path, ReadMode::Pread)
        .and_then(|disk| detach_disk(Arc::new(disk), Arc::new(SystemClock)))
        .map_err(|error| error.about(path.display()))
}

pub fn detach_disk(disk: Arc<dyn Disk>, clock: Arc<dyn Clock>) -> Result<Revision> {
    let (storage, mut replica) = Storage::open_member(disk, clock.clone(), Options::default())?;
    // From here on its trees may hold what the cluster never committed.
    replica.save_ballot(Ballot { retired: true, ..replica.membership().ballot })?;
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
