//! The manifest: what a release must know to use the file.

use flatbuffers::FlatBufferBuilder;

use super::{DISK_SCHEMA, FORMAT_MAJOR, Header, Superblock, WAL_SCHEMA, WIRE_SCHEMA};
use crate::generated::disk;
use crate::model::{Error, ErrorKind, Feature, FeatureNeed, Manifest, Quoted, Region, Result};

pub type KnownFeature = (&'static str, disk::Need);

/// What every store has.
const FEATURES: [KnownFeature; 5] = [
    ("backlog", disk::Need::Read),
    ("extents", disk::Need::Read),
    ("expiry_summaries", disk::Need::Write),
    ("snapshots", disk::Need::Write),
    ("retry_tokens", disk::Need::Optional),
];

/// The store's clock differs from Unix time, so a release that takes one for the other misjudges expiry.
pub const CLOCK_OFFSET: KnownFeature = ("clock_offset", disk::Need::Read);

/// The store is a member of a cluster, whose log is read in another way.
pub const REPLICATION: KnownFeature = ("replication", disk::Need::Read);

/// What a store gains when it first uses it.
const GAINED_FEATURES: [KnownFeature; 2] = [CLOCK_OFFSET, REPLICATION];

/// The manifest that this release writes for a new file, and a repair in the place of a lost one.
pub fn encode(superblock: &Superblock) -> Vec<u8> {
    let gained = (superblock.clock_offset.ms != 0).then_some(CLOCK_OFFSET);
    let gained = gained.into_iter().chain(superblock.member.as_ref().map(|_| REPLICATION));
    encode_with(&superblock.header, &FEATURES.into_iter().chain(gained).collect::<Vec<_>>())
}

/// `manifest` with `feature`, or without it. `None` if it is so already.
pub fn with_feature(
    header: &Header,
    manifest: &Manifest,
    feature: KnownFeature,
    has_it: bool,
) -> Option<Vec<u8>> {
    let need = |need| match need {
        FeatureNeed::Optional => disk::Need::Optional,
        FeatureNeed::Write => disk::Need::Write,
        FeatureNeed::Read => disk::Need::Read,
    };
    let present = manifest.features.iter().map(|present| (present.name.as_str(), need(present.need)));
    let others = present.filter(|(name, _)| *name != feature.0);
    let wanted: Vec<_> = others.chain(has_it.then_some(feature)).collect();
    (wanted.len() != manifest.features.len()).then(|| encode_with(header, &wanted))
}

pub fn encode_with(header: &Header, features: &[(&str, disk::Need)]) -> Vec<u8> {
    let mut builder = FlatBufferBuilder::new();
    let mut tables = Vec::new();
    for &(name, need) in features {
        let name = Some(builder.create_string(name));
        tables.push(disk::Feature::create(&mut builder, &disk::FeatureArgs { name, need }));
    }
    let fields = disk::ManifestArgs {
        format_major: FORMAT_MAJOR,
        format_minor: header.minor,
        disk_schema: DISK_SCHEMA,
        wal_schema: WAL_SCHEMA,
        wire_schema: WIRE_SCHEMA,
        uuid: Some(builder.create_vector(&header.identity.uuid)),
        created_at_ms: header.identity.created_at_ms,
        page_size: header.page_size as u32,
        inline_threshold: header.inline_threshold as u32,
        assertion_hash: Some(builder.create_string("xxh64")),
        features: Some(builder.create_vector(&tables)),
    };
    let table = disk::Manifest::create(&mut builder, &fields);
    builder.finish_minimal(table);
    builder.finished_data().to_vec()
}

pub fn decode(bytes: &[u8], superblock: &Superblock) -> Result<Manifest> {
    let table = flatbuffers::root::<disk::Manifest<'_>>(bytes)
        .map_err(|_| Error::corrupt("the manifest cannot be decoded"))?;
    let feature = |table: disk::Feature<'_>| Feature {
        name: table.name().to_owned(),
        need: match table.need() {
            disk::Need::Optional => FeatureNeed::Optional,
            disk::Need::Write => FeatureNeed::Write,
            _ => FeatureNeed::Read,
        },
    };
    let header = &superblock.header;
    let regions = superblock.regions();
    let regions = regions.iter().map(|(kind, pages)| Region {
        name: kind.name().to_owned(),
        offset: header.offset(pages.start),
        length: header.offset(pages.end - pages.start),
    });
    let uuid = table.uuid().iter().enumerate();
    Ok(Manifest {
        format_major: table.format_major(),
        format_minor: table.format_minor(),
        disk_schema: table.disk_schema(),
        wal_schema: table.wal_schema(),
        wire_schema: table.wire_schema(),
        uuid: uuid
            .map(|(at, byte)| format!("{}{byte:02x}", if [4, 6, 8, 10].contains(&at) { "-" } else { "" }))
            .collect(),
        created_at_ms: table.created_at_ms(),
        page_size: table.page_size(),
        inline_threshold: table.inline_threshold(),
        assertion_hash: table.assertion_hash().to_owned(),
        features: table.features().iter().map(feature).collect(),
        regions: regions.collect(),
    })
}

/// Refuses a file that needs, for this use of it, a feature that this release lacks.
pub fn check_features(manifest: &Manifest, writing: bool) -> Result<()> {
    let needed = |need| need == FeatureNeed::Read || need == FeatureNeed::Write && writing;
    let known = |name| FEATURES.iter().chain(&GAINED_FEATURES).any(|(known, _)| *known == name);
    match manifest.features.iter().find(|feature| needed(feature.need) && !known(&feature.name)) {
        None => Ok(()),
        Some(feature) => {
            let name = Quoted(feature.name.as_bytes());
            let message =
                format!("the file uses the feature {name}, which this release lacks; use a newer Jube");
            Err(Error::new(ErrorKind::Unsupported, message))
        }
    }
}
