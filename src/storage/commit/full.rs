//! The words for `Full`: what takes the space, and what to do about it.

use crate::model::units::Size;
use crate::model::{Error, ErrorKind, Quoted};
use crate::storage::version::Version;

pub fn full(version: &Version, has_views: bool, only_deletes: bool) -> Error {
    let oldest = version.snapshots.iter().min_by_key(|(_, record)| record.generation);
    refusal(
        version,
        &match oldest {
            Some((name, _)) => format!(
                "drop a snapshot, such as {}, which holds on to old data, or",
                Quoted(name.as_bytes())
            ),
            None if has_views => "wait for running backups and snapshot readers to end, or".to_owned(),
            None if only_deletes => {
                "retry tokens take the last of it: wait for them to expire, delete a larger range, or"
                    .to_owned()
            }
            None => "delete keys, or".to_owned(),
        },
    )
}

/// For a store whose checkpoint does not fit.
pub fn stalled(version: &Version) -> Error {
    refusal(version, "its last commits are safe in the log, but have no room in the tree; to write again,")
}

fn refusal(version: &Version, way_out: &str) -> Error {
    let size = version.superblock.file_bytes();
    let doubled = Size(2 * size).to_string().replace(' ', "");
    Error::new(
        ErrorKind::Full,
        format!("the store is full ({}); {way_out} run \"jubectl grow {doubled}\"", Size(size)),
    )
}
