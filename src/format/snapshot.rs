//! A row of the snapshot table.

use flatbuffers::FlatBufferBuilder;

use super::{Generation, Root};
use crate::generated::disk;
use crate::model::Revision;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SnapshotRecord {
    pub data: Root,
    /// It holds no page of a later generation.
    pub generation: Generation,
    pub revision: Revision,
    pub revision_floor: Revision,
    pub created_at_ms: u64,
}

impl SnapshotRecord {
    pub fn encode(&self) -> Vec<u8> {
        let mut builder = FlatBufferBuilder::new();
        let fields = disk::SnapshotArgs {
            data: Some(self.data.build(&mut builder)),
            generation: self.generation.0,
            revision: self.revision.0,
            revision_floor: self.revision_floor.0,
            created_at_ms: self.created_at_ms,
        };
        let table = disk::Snapshot::create(&mut builder, &fields);
        builder.finish_minimal(table);
        builder.finished_data().to_vec()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let table = flatbuffers::root::<disk::Snapshot<'_>>(bytes).ok()?;
        Some(Self {
            data: Root::read(table.data())?,
            generation: Generation(table.generation()),
            revision: Revision(table.revision()),
            revision_floor: Revision(table.revision_floor()),
            created_at_ms: table.created_at_ms(),
        })
    }
}
