//! The changes that a watch streams.

use flatbuffers::{Vector, WIPOffset};

use super::fb;
use super::frame::{Body, Builder, bad_frame, build_bytes, bytes_of, member, unsupported};
use super::record::{build_record, read_key, read_whole_record};
use crate::model::{Change, Commit, KeyRange, Reply, Result, Revision};

/// Names a store's history up to some place, in bytes that only the server reads. Empty for none.
pub type Bookmark = Vec<u8>;

pub fn build_bookmark(builder: &mut Builder, bookmark: &[u8]) -> Option<WIPOffset<Vector<'static, u8>>> {
    (!bookmark.is_empty()).then(|| build_bytes(builder, bookmark))
}

/// At least what a change adds to a frame.
pub fn change_bytes(change: &Change) -> usize {
    let content = match change {
        Change::Set(key, record) => key.len() + record.value.as_ref().len(),
        Change::Deleted(key) | Change::Expired(key) => key.len(),
        Change::RangeDeleted(range) => range.start().len() + range.end().len(),
    };
    content + Reply::OVERHEAD
}

pub fn build_commit(builder: &mut Builder, commit: &Commit, continued: bool, bookmark: &[u8]) -> Body {
    let changes: Vec<_> = commit.changes.iter().map(|change| build_change(builder, change)).collect();
    let changes = Some(builder.create_vector(&changes));
    let bookmark = build_bookmark(builder, bookmark);
    member!(
        builder,
        Body::WatchCommit,
        WatchCommitArgs { revision: commit.revision.0, changes, continued, bookmark }
    )
}

fn build_change(builder: &mut Builder, change: &Change) -> WIPOffset<fb::Change<'static>> {
    let mut args = fb::ChangeArgs::default();
    let key;
    (args.kind, key) = match change {
        Change::Set(key, record) => {
            args.record = Some(build_record(builder, None, record.with_value(Some(record.value.as_ref()))));
            (fb::ChangeKind::Set, key.as_bytes())
        }
        Change::Deleted(key) => (fb::ChangeKind::Deleted, key.as_bytes()),
        Change::Expired(key) => (fb::ChangeKind::Expired, key.as_bytes()),
        Change::RangeDeleted(range) => {
            args.end = Some(build_bytes(builder, range.end()));
            (fb::ChangeKind::RangeDeleted, range.start())
        }
    };
    args.key = Some(build_bytes(builder, key));
    fb::Change::create(builder, &args)
}

pub fn read_commit(table: fb::WatchCommit<'_>) -> Result<Commit> {
    let changes = table.changes().into_iter().flatten().map(read_change).collect::<Result<_>>()?;
    Ok(Commit { revision: Revision(table.revision()), changes })
}

fn read_change(change: fb::Change<'_>) -> Result<Change> {
    let key = || read_key(bytes_of(change.key())).map(str::to_owned);
    Ok(match change.kind() {
        fb::ChangeKind::Set => {
            let record = change.record().ok_or_else(|| bad_frame("a change has no record"))?;
            Change::Set(key()?, read_whole_record(record)?.into())
        }
        fb::ChangeKind::Deleted => Change::Deleted(key()?),
        fb::ChangeKind::Expired => Change::Expired(key()?),
        fb::ChangeKind::RangeDeleted => {
            Change::RangeDeleted(KeyRange::new(bytes_of(change.key()), bytes_of(change.end())))
        }
        other => return Err(unsupported("change kind", other.0)),
    })
}
