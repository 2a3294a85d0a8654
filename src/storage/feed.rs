//! The changes after some revision, read back from the log. A feed goes from one group to the next, so it
//! can fail but never skip. It holds nothing that the writer waits for.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Storage;
use super::cell::{Entry, Kind};
use super::span::Span;
use super::wal::{Group, GroupHeader, Ring};
use crate::format::{LogMark, Superblock};
use crate::model::{Change, Commit, Error, ErrorKind, KeyRange, Result, Revision, WatchEvent};
use crate::sync::Unpoisoned;

const MAX_RECENT_BYTES: usize = 1 << 20;

/// The end of the durable log and, while anyone watches, its last groups.
pub struct Recent {
    pub end: LogMark,
    feeds: usize,
    groups: VecDeque<Arc<Group>>,
    bytes: usize,
}

impl Recent {
    pub fn new(end: LogMark) -> Self {
        Self { end, feeds: 0, groups: VecDeque::new(), bytes: 0 }
    }

    fn size(group: &Group) -> usize {
        group.changes.bytes().len() + 2 * size_of::<Group>()
    }
}

impl Storage {
    pub(super) fn remember(&self, group: &Group) {
        let mut recent = self.recent.lock().unpoisoned();
        recent.end = group.end();
        if recent.feeds > 0 && Recent::size(group) <= MAX_RECENT_BYTES {
            recent.bytes += Recent::size(group);
            recent.groups.push_back(Arc::new(group.clone()));
        }
        while (recent.bytes > MAX_RECENT_BYTES || recent.feeds == 0)
            && let Some(oldest) = recent.groups.pop_front()
        {
            recent.bytes -= Recent::size(&oldest);
        }
    }

    /// The end of the durable log.
    pub fn log_end(&self) -> LogMark {
        self.recent.lock().unpoisoned().end
    }
}

pub struct Feed {
    storage: Arc<Storage>,
    range: KeyRange,
    /// Every change up to here has been delivered.
    revision: Revision,
    /// The next group to read.
    position: u64,
}

impl Feed {
    /// Without `after`, from now on.
    pub fn new(storage: Arc<Storage>, range: KeyRange, after: Option<Revision>) -> Result<Self> {
        storage.check_open()?;
        storage.recent.lock().unpoisoned().feeds += 1;
        let (end, last) = (storage.log_end(), storage.last_revision());
        let mut feed = Self { storage, range, revision: after.unwrap_or(last), position: end.position };
        if feed.revision > last {
            return Err(Error::bad_request(format!(
                "cannot watch after revision {}: the last is {last}",
                feed.revision
            )));
        }
        let superblock = feed.storage.version().superblock.clone();
        if feed.revision < end.revision.max(superblock.history_revision) {
            feed.position = feed.seek(&superblock, 0, end)?;
        }
        Ok(feed)
    }

    pub fn position(&self) -> Revision {
        self.revision
    }

    /// Appends the commits of one group. Returns whether there are further groups.
    pub fn poll(&mut self, events: &mut Vec<WatchEvent>) -> Result<bool> {
        // The end is read first, so that it never shows a rollback that the superblock does not.
        let (end, cached) = {
            let recent = self.storage.recent.lock().unpoisoned();
            let index =
                recent.groups.binary_search_by_key(&self.position, |group| group.header.start.position);
            (recent.end, index.ok().map(|index| recent.groups[index].clone()))
        };
        let version = self.storage.version();
        let superblock = &version.superblock;
        // What is still in memory bridges a move of the ring, though not a rollback.
        let cached = cached.filter(|_| self.revision >= superblock.revision_floor);
        if cached.is_none()
            && (self.revision < superblock.history_revision || self.position < superblock.history_position)
        {
            self.position = self.seek(superblock, self.position, end)?;
        }
        if self.position >= end.position {
            self.revision = self.revision.max(end.revision);
            return self.storage.check_open().map(|()| false);
        }
        let ring = Ring::new(&self.storage.pager.device, superblock);
        match cached.map_or_else(
            || ring.group_at(self.position).map(|group| group.map(Arc::new)),
            |group| Ok(Some(group)),
        )? {
            Some(group) => {
                self.deliver(&group, events)?;
                (self.revision, self.position) = (self.revision.max(group.revision), group.end().position);
            }
            None => self.position = self.seek(superblock, self.position + 1, end)?,
        }
        Ok(true)
    }

    /// The position, from `least` on, of the last group that begins at or before the feed's revision.
    fn seek(&self, superblock: &Superblock, least: u64, end: LogMark) -> Result<u64> {
        let ring = Ring::new(&self.storage.pager.device, superblock);
        let first_in =
            |positions| ring.find_header(positions, |position, header| header.start.position == position);
        let start_of = |header: Option<GroupHeader>| header.map_or(end, |header| header.start);

        let unwritten = self.storage.state().group.position.saturating_sub(ring.len());
        let low = least.max(unwritten).max(superblock.history_position);
        let mut best = if low == superblock.history_position {
            LogMark { position: low, checksum: 0, revision: superblock.history_revision }
        } else {
            start_of(first_in(low..end.position)?)
        };
        let oldest = best.revision.max(superblock.history_revision);
        if self.revision < oldest {
            let message = format!(
                "the changes after revision {} are gone from the log, or were rolled back; the oldest revision to \
                 watch after is {oldest}, so read the keys again and watch from there",
                self.revision
            );
            return Err(Error::new(ErrorKind::HistoryGone, message).with_oldest_revision(oldest));
        }
        let (mut low, mut high) = (best.position + 1, end.position);
        while low < high {
            let middle = low + (high - low) / 2;
            match first_in(middle..high)?.filter(|header| header.start.revision <= self.revision) {
                Some(header) => (best, low) = (header.start, header.start.position + 1),
                None => high = middle,
            }
        }
        Ok(best.position)
    }

    fn deliver(&self, group: &Group, events: &mut Vec<WatchEvent>) -> Result<()> {
        let mut commits: Vec<Commit> = Vec::new();
        for entry in
            group.changes.iter().map(|cell| cell.entry()).filter(|entry| entry.revision > self.revision)
        {
            let Some(change) = self.change(&entry)? else { continue };
            match commits.last_mut().filter(|commit| commit.revision == entry.revision) {
                Some(commit) => commit.changes.push(change),
                None => commits.push(Commit { revision: entry.revision, changes: vec![change] }),
            }
        }
        events.extend(commits.into_iter().map(WatchEvent::Commit));
        Ok(())
    }

    fn change(&self, entry: &Entry<'_>) -> Result<Option<Change>> {
        if entry.kind == Kind::RangeDeleted {
            let end = if entry.body == Span::USER.end { &[] } else { entry.body };
            let range = KeyRange::new(entry.key, end).intersection(&self.range);
            return Ok((!range.is_empty()).then_some(Change::RangeDeleted(range)));
        }
        if Span::is_system(entry.key) || !self.range.contains(entry.key) {
            return Ok(None);
        }
        let key = String::from_utf8_lossy(entry.key).into_owned();
        Ok(Some(match entry.kind {
            Kind::Deleted => Change::Deleted(key),
            Kind::Expired => Change::Expired(key),
            _ => Change::Set(key, self.storage.time.unix_record(entry.record(entry.body)?).into()),
        }))
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.storage.recent.lock().unpoisoned().feeds -= 1;
    }
}
