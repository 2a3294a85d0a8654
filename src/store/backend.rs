//! The engine, as the handle that `Store` and `Client` share sees it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::threads::Running;
use crate::admin::validate_running;
use crate::db::{Backend, ViewBackend, WatchBackend};
use crate::model::{
    AdminReply, AdminRequest, Error, ErrorKind, KeyRange, Record, Reply, Request, Result, Revision,
    WatchEvent,
};
use crate::storage::{Signal, Storage};
use crate::txn::{Engine, Feed, Fetched, StopOnPanic, View};

const PROGRESS_EVERY: Duration = Duration::from_secs(1);

pub struct Local(Arc<Running>);

impl Local {
    pub fn start(open: impl FnOnce() -> Result<Storage> + Send + 'static) -> Result<Self> {
        Ok(Self(Arc::new(Running::start(open)?)))
    }

    #[cfg(feature = "server")]
    pub fn around(engine: Arc<Engine>) -> Self {
        Self(Arc::new(Running::elsewhere(engine)))
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.0.engine
    }

    pub fn close(&self) -> Result<()> {
        self.0.close()
    }

    pub fn open_snapshot(&self, name: &str) -> Result<View> {
        let _guard = StopOnPanic(&self.engine().storage);
        self.engine().storage.open_snapshot(name)
    }
}

impl Backend for Local {
    fn run(&self, request: &Request<'_>, reply: &mut Reply) -> Result<()> {
        self.engine().run(request, None, reply)
    }

    fn try_get(&self, key: &str) -> Option<Option<Record<Fetched>>> {
        self.engine().try_get(key, None)
    }

    fn admin(&self, request: AdminRequest) -> Result<AdminReply> {
        let storage = &self.engine().storage;
        let _guard = StopOnPanic(storage);
        storage.check_open()?;
        let done = |()| AdminReply::Done(storage.version().superblock.tail.revision);
        Ok(match request {
            AdminRequest::Info => AdminReply::Info(self.engine().info().into()),
            AdminRequest::Manifest => AdminReply::Manifest(storage.manifest()?.into()),
            AdminRequest::Checkpoint => AdminReply::Done(storage.checkpoint()?),
            AdminRequest::Validate => AdminReply::Validation(validate_running(storage)?),
            AdminRequest::Grow(size) => storage.grow(size).map(done)?,
            AdminRequest::CreateSnapshot(name) => AdminReply::Done(storage.create_snapshot(&name)?),
            AdminRequest::ListSnapshots => AdminReply::Snapshots(storage.list_snapshots()?),
            AdminRequest::DropSnapshot(name) => storage.drop_snapshot(&name).map(done)?,
            AdminRequest::Rollback(name) => AdminReply::Done(storage.rollback(&name)?),
            AdminRequest::Cluster(_) => {
                let message = "only a server can be in a cluster; serve the file with jubed";
                return Err(Error::new(ErrorKind::Unsupported, message));
            }
        })
    }

    fn view(&self, snapshot: Option<&str>) -> Result<Box<dyn ViewBackend>> {
        let view =
            snapshot.map_or_else(|| self.engine().storage.open_view(), |name| self.open_snapshot(name))?;
        Ok(Box::new(LocalView { view, running: self.0.clone() }))
    }

    fn watch(&self, range: KeyRange, after: Option<Revision>) -> Result<Box<dyn WatchBackend>> {
        let news = Arc::<Signal>::default();
        let feed = self.engine().feed(range, after)?.waking(news.clone().into());
        let last_event = self.engine().storage.time().uptime();
        Ok(Box::new(LocalWatch { feed, news, ready: VecDeque::new(), last_event, running: self.0.clone() }))
    }
}

struct LocalView {
    view: View,
    running: Arc<Running>,
}

impl ViewBackend for LocalView {
    fn revision(&self) -> Revision {
        self.view.revision()
    }

    fn keys(&self) -> Result<u64> {
        self.view.known_keys().map_or_else(|| self.running.engine.storage.count_view(&self.view), Ok)
    }

    fn run(&self, request: &Request<'_>, reply: &mut Reply) -> Result<()> {
        self.running.engine.run(request, Some(self.view.clone()), reply)
    }

    fn try_get(&self, key: &str) -> Option<Option<Record<Fetched>>> {
        self.running.engine.try_get(key, Some(&self.view))
    }
}

struct LocalWatch {
    feed: Feed,
    news: Arc<Signal>,
    ready: VecDeque<WatchEvent>,
    last_event: Duration,
    running: Arc<Running>,
}

impl WatchBackend for LocalWatch {
    fn next(&mut self, timeout: Duration) -> Result<Option<WatchEvent>> {
        let storage = &self.running.engine.storage;
        let deadline = storage.time().uptime().saturating_add(timeout);
        loop {
            let (seen, now) = (self.news.count(), storage.time().uptime());
            if let Some(event) = self.ready.pop_front() {
                self.last_event = now;
                return Ok(Some(event));
            }
            let mut events = Vec::new();
            let more = self.feed.poll(&mut events)?;
            self.ready = events.into();
            let mark_due = self.last_event + PROGRESS_EVERY;
            if self.ready.is_empty() && now >= mark_due {
                self.ready.push_back(WatchEvent::Progress(self.feed.position()));
            } else if self.ready.is_empty() && !more {
                if now >= deadline {
                    return Ok(None);
                }
                self.news.wait(seen, deadline.min(mark_due) - now);
            }
        }
    }
}
