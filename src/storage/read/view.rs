//! Users' data as it was at one revision.

use std::iter::once;
use std::sync::Arc;

use super::Contents;
use crate::format::Root;
use crate::model::{Result, Revision};
use crate::storage::pending::Layer;
use crate::storage::version::{Pin, Version};

#[derive(Clone)]
pub struct View {
    pub(super) version: Arc<Version>,
    pub(super) data: Root,
    /// Whether the version's backlog lies above `data`, and the layers above that, newest first.
    pub(super) has_backlog: bool,
    pub(super) layers: Vec<Arc<Layer>>,
    pub(super) floor: Revision,
    revision: Revision,
    keys: u64,
    /// Dropped last, so the store never takes a view that is gone for a passing reader.
    _pin: Option<Pin>,
}

impl View {
    /// Of a named snapshot, or of the version's own data tree, without its backlog.
    pub fn of_version(version: Arc<Version>, snapshot: Option<&str>) -> Result<Self> {
        let superblock = &version.superblock;
        let (data, unmerged, floor, revision) =
            match snapshot.map(|name| version.snapshot(name)).transpose()? {
                Some(record) => (record.data, None, record.revision_floor, record.revision),
                None => (
                    superblock.data,
                    version.unmerged.clone(),
                    superblock.revision_floor,
                    superblock.tail.revision,
                ),
            };
        let (layers, keys) = (Vec::from_iter(unmerged), data.keys());
        Ok(Self { version, data, has_backlog: false, layers, floor, revision, keys, _pin: None })
    }

    /// Of all that is committed, wherever it lies. It needs no write, so it serves when none can be made.
    pub fn of_contents(contents: &Contents, keys: u64) -> Self {
        let stack = contents.stack();
        let (version, superblock) = (stack.version.clone(), &stack.version.superblock);
        Self {
            data: superblock.data,
            has_backlog: version.has_backlog(),
            layers: once(&stack.active).chain(stack.lower_layers()).cloned().collect(),
            floor: superblock.revision_floor,
            revision: stack.last_revision,
            version,
            keys,
            _pin: None,
        }
    }

    /// Marks it as one that may be held for long.
    pub fn pinned(self, pin: impl FnOnce(&Arc<Version>) -> Pin) -> Self {
        Self { _pin: Some(pin(&self.version)), ..self }
    }

    pub fn version(&self) -> &Version {
        &self.version
    }

    pub fn revision(&self) -> Revision {
        self.revision
    }

    pub fn keys(&self) -> u64 {
        self.keys
    }
}
