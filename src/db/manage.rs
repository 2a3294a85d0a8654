//! An operator's calls on a running store.

use super::Db;
use crate::model::{
    AdminReply, AdminRequest, Error, ErrorKind, Info, Manifest, Result, Revision, SnapshotInfo, Validation,
};

/// Administration.
impl Db {
    /// The store's present state and counts.
    pub fn info(&self) -> Result<Info> {
        match self.backend.admin(AdminRequest::Info)? {
            AdminReply::Info(info) => Ok(*info),
            _ => Err(mismatch()),
        }
    }

    /// What the file says about itself: its versions, features and regions.
    pub fn manifest(&self) -> Result<Manifest> {
        match self.backend.admin(AdminRequest::Manifest)? {
            AdminReply::Manifest(manifest) => Ok(*manifest),
            _ => Err(mismatch()),
        }
    }

    /// Merges every commit so far into the tree, and returns the revision reached.
    pub fn checkpoint(&self) -> Result<Revision> {
        self.carry_out(AdminRequest::Checkpoint)
    }

    /// Checks the whole file while commits go on. Damage is no error: it is in [`Validation::faults`].
    pub fn validate(&self) -> Result<Validation> {
        match self.backend.admin(AdminRequest::Validate)? {
            AdminReply::Validation(validation) => Ok(validation),
            _ => Err(mismatch()),
        }
    }

    /// Enlarges the file to `size` bytes.
    pub fn grow(&self, size: u64) -> Result<()> {
        self.carry_out(AdminRequest::Grow(size)).map(drop)
    }

    /// Keeps the present state under a name, across restarts, and returns its revision.
    pub fn create_snapshot(&self, name: &str) -> Result<Revision> {
        self.carry_out(AdminRequest::CreateSnapshot(name.to_owned()))
    }

    /// The named snapshots.
    pub fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        match self.backend.admin(AdminRequest::ListSnapshots)? {
            AdminReply::Snapshots(snapshots) => Ok(snapshots),
            _ => Err(mismatch()),
        }
    }

    /// Removes a named snapshot, and frees the space that it alone held.
    pub fn drop_snapshot(&self, name: &str) -> Result<()> {
        self.carry_out(AdminRequest::DropSnapshot(name.to_owned())).map(drop)
    }

    /// Returns every key to its state in a named snapshot, atomically, under a new revision.
    /// All that was written since is lost.
    pub fn rollback(&self, name: &str) -> Result<Revision> {
        self.carry_out(AdminRequest::Rollback(name.to_owned()))
    }

    fn carry_out(&self, request: AdminRequest) -> Result<Revision> {
        match self.backend.admin(request)? {
            AdminReply::Done(revision) => Ok(revision),
            _ => Err(mismatch()),
        }
    }
}

fn mismatch() -> Error {
    Error::new(ErrorKind::Internal, "the store's answer does not fit the request")
}
