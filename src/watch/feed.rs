//! The changes to one range after some revision. A feed passes over a group only where its topic shows that
//! the group holds nothing for it, so it can fail but never skip. It holds nothing that the writer waits for.

use std::sync::Arc;
use std::task::{Wake, Waker};

use super::Watches;
use super::matches::Batch;
use super::topics::{Next, Subscription};
use crate::format::LogMark;
use crate::model::{Change, Commit, Error, KeyRange, Result, Revision, WatchEvent};
use crate::storage::{Cell, Entry, Kind, Signal, Span, Storage};

pub struct Feed {
    storage: Arc<Storage>,
    watches: Arc<Watches>,
    subscription: Subscription,
    /// Every change up to here has been delivered.
    revision: Revision,
    /// Before the next group to read.
    mark: LogMark,
}

/// What one group holds for a feed.
pub struct Delivery {
    pub commits: Vec<Commit>,
    pub end: LogMark,
}

impl Feed {
    /// Without `after`, from now on.
    pub fn new(
        storage: Arc<Storage>,
        watches: Arc<Watches>,
        range: KeyRange,
        after: Option<Revision>,
    ) -> Result<Self> {
        storage.check_open()?;
        let subscription = watches.with_topics(|topics| topics.subscribe(range));
        let (mark, last) = (storage.history().end(), storage.last_revision());
        let mut feed = Self { storage, watches, subscription, revision: after.unwrap_or(last), mark };
        if feed.revision > last {
            return Err(Error::bad_request(format!(
                "cannot watch after revision {}: the last is {last}",
                feed.revision
            )));
        }
        let revision = feed.revision;
        if revision < mark.revision {
            feed.mark = feed.storage.history().start_after(revision)?;
        }
        feed.locate()?;
        feed.revision = revision;
        Ok(feed)
    }

    /// Has `waker` told when there is more, each time that the feed has caught up.
    pub fn waking(self, waker: Waker) -> Self {
        let _ = self.subscription.subscriber.waker.set(waker);
        self
    }

    pub fn position(&self) -> Revision {
        self.revision
    }

    /// Appends the commits of one group. Returns whether there may be more.
    pub fn poll(&mut self, events: &mut Vec<WatchEvent>) -> Result<bool> {
        let Some(Delivery { commits, end }) = self.peek()? else { return Ok(false) };
        events.extend(commits.into_iter().map(WatchEvent::Commit));
        Ok(self.advance(end))
    }

    /// The next group's commits, which stay the next until `advance`. `None` once it has caught up.
    pub fn peek(&mut self) -> Result<Option<Delivery>> {
        match self.locate()? {
            Next::Batch(batch) => self.read_batch(&batch).map(Some),
            Next::Log => self.read_log().map(Some),
            Next::Nowhere => self.storage.check_open().map(|()| None),
        }
    }

    /// Moves on to the end of a delivery. Returns whether there may be more.
    pub fn advance(&mut self, end: LogMark) -> bool {
        self.move_to(end);
        // A failure comes again at the next `peek`, after this delivery has been passed on.
        !matches!(self.locate(), Ok(Next::Nowhere))
    }

    fn move_to(&mut self, mark: LogMark) {
        (self.mark, self.revision) = (mark, self.revision.max(mark.revision));
    }

    fn locate(&mut self) -> Result<Next> {
        let (mark, next) = self.watches.with_topics(|topics| topics.next(&mut self.subscription, self.mark));
        // In this order, so that the mark is never past a rollback that goes unnoticed.
        self.storage.history().check_not_rolled_back(self.revision)?;
        self.move_to(mark);
        Ok(next)
    }

    fn read_batch(&self, batch: &Batch) -> Result<Delivery> {
        if let Some(copy) = batch.copy() {
            return self.deliver(batch.cells(copy), batch.end());
        }
        let group = match self.watches.recall(batch.start(), self.storage.time().uptime()) {
            Some(group) => group,
            None => match self.storage.history().read(self.mark, self.revision)? {
                Some(group) if group.end() == batch.end() => {
                    let group = Arc::new(group);
                    self.watches.retain(group.clone(), self.storage.time().uptime());
                    group
                }
                _ => return self.read_log(),
            },
        };
        self.deliver(batch.cells(group.changes.bytes()), batch.end())
    }

    fn read_log(&self) -> Result<Delivery> {
        let end = self.storage.history().end();
        match self.storage.history().read(self.mark, self.revision)? {
            Some(group) => self.deliver(group.changes.iter(), group.end()),
            None => Ok(Delivery { commits: Vec::new(), end }),
        }
    }

    fn deliver<'a>(&self, cells: impl Iterator<Item = Cell<'a>>, end: LogMark) -> Result<Delivery> {
        let mut commits: Vec<Commit> = Vec::new();
        for entry in cells.map(Cell::entry).filter(|entry| entry.revision > self.revision) {
            let Some(change) = self.change(&entry)? else { continue };
            match commits.last_mut().filter(|commit| commit.revision == entry.revision) {
                Some(commit) => commit.changes.push(change),
                None => commits.push(Commit { revision: entry.revision, changes: vec![change] }),
            }
        }
        Ok(Delivery { commits, end })
    }

    fn change(&self, entry: &Entry<'_>) -> Result<Option<Change>> {
        let watched = &self.subscription.range;
        if entry.kind == Kind::RangeDeleted {
            let end = if entry.body == Span::USER.end { &[] } else { entry.body };
            let range = KeyRange::new(entry.key, end).intersection(watched);
            return Ok((!range.is_empty()).then_some(Change::RangeDeleted(range)));
        }
        if Span::is_system(entry.key) || !watched.contains(entry.key) {
            return Ok(None);
        }
        let key = String::from_utf8_lossy(entry.key).into_owned();
        Ok(Some(match entry.kind {
            Kind::Deleted => Change::Deleted(key),
            Kind::Expired => Change::Expired(key),
            _ => Change::Set(key, self.storage.time().unix_record(entry.record(entry.body)?).into()),
        }))
    }
}

#[cfg(feature = "server")]
impl Feed {
    /// Names the store's history up to the feed's position.
    pub fn bookmark(&self) -> Vec<u8> {
        self.bookmark_at(self.mark)
    }

    pub fn bookmark_at(&self, mark: LogMark) -> Vec<u8> {
        super::bookmark::make(&self.storage, mark).into()
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.watches.with_topics(|topics| topics.unsubscribe(&self.subscription));
    }
}

/// So that a thread can wait for a feed.
impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.notify();
    }
}
