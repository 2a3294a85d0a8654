//! Makes a new store from a backup. The store gets its name only once the whole backup has been checked.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use super::filling::{Filling, fill_store};
use crate::clock::{Clock, SystemClock};
use crate::db::backup::BackupReader;
use crate::disk::{Device, FileDisk, NewFile};
use crate::format::{Front, Header, Identity, RegionKind, Root, Superblock, belongs_to_cluster};
use crate::model::{Layout, Result, Revision, ValueRef, check_layout};
use crate::storage::offline::{Builder, build_metadata, revision_after_loss};
use crate::storage::{Entry, Kind};

const REPORT_EVERY_KEYS: u64 = 1024;

/// How to make the store that a backup is restored into.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Its shape. Any size will do in which the data fits.
    pub layout: Layout,
    /// Whether to replace a file that is there already. Its owner, mode and extended attributes are kept.
    pub overwrite: bool,
}

/// Makes a store at `path` from what [`Snapshot::backup`](crate::Snapshot::backup) wrote, and returns the
/// number of keys. After any failure `path` is as it was.
///
/// Every key gets one new revision, above any that a client can have seen. `progress` counts keys.
pub fn restore(
    backup: impl Read,
    path: impl AsRef<Path>,
    options: &RestoreOptions,
    mut progress: impl FnMut(u64, u64),
) -> Result<u64> {
    check_layout(&options.layout)?;
    let header = Header::plan(&options.layout, Identity::random(SystemClock.wall_micros() / 1000)?)?;
    if options.overwrite && takes_part_in_cluster(path.as_ref()) {
        return Err(belongs_to_cluster().about(path.as_ref().display()));
    }
    let file = NewFile::create(path, options.overwrite)?;
    let mut backup = BackupReader::new(backup)?;
    let mut keys = 0;
    fill_store(&file, Superblock::blank(header), &options.layout, |_, filling| {
        filling.next.superblock.metadata = build_metadata(filling.next)?;
        filling.next.region = RegionKind::Data;
        let data = build_data(&mut backup, filling, &mut progress)?;
        keys = data.keys();
        filling.next.superblock.data = data;
        // The clock may have been set back meanwhile.
        filling.next.superblock.time_ms = SystemClock.wall_micros() / 1000;
        // The store that the backup is of may have gone on committing until now.
        filling.next.superblock.break_history(revision_after_loss(backup.revision, &SystemClock)?);
        Ok(())
    })?;
    file.publish()?;
    progress(keys, keys);
    Ok(keys)
}

/// A plain store in its place would be served at the member's address, beside the cluster.
fn takes_part_in_cluster(path: &Path) -> bool {
    let front = FileDisk::open_read_only(path).and_then(|disk| Front::read(&Device::new(Arc::new(disk))));
    front.is_ok_and(|front| front.superblock.member.is_some_and(|member| !member.ballot.retired))
}

fn build_data(
    backup: &mut BackupReader<impl Read>,
    filling: &mut Filling<'_, '_>,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Root> {
    let (mut builder, mut done, total) =
        (Builder::new(filling, Root::default()), 0_u64, backup.expected_keys);
    while let Some((key, record)) = backup.next_record()? {
        let (kind, body) = match record.value {
            ValueRef::Bytes(bytes) => (Kind::Bytes, bytes),
            ValueRef::String(text) => (Kind::String, text.as_bytes()),
            ValueRef::Int(number) => (Kind::Int, &number.to_le_bytes()[..]),
        };
        let (deadline, flags) = (record.expires_at_ms.unwrap_or(0), record.flags);
        // The floor hides the stored revision, so the shortest serves.
        builder.push_entry(Entry {
            key: key.as_bytes(),
            kind,
            revision: Revision(1),
            deadline,
            flags,
            body,
        })?;
        done += 1;
        if done.is_multiple_of(REPORT_EVERY_KEYS)
            || body.len() > builder.pages.next.superblock.header.page_size
        {
            progress(done, total.max(done));
        }
    }
    builder.finish()
}
