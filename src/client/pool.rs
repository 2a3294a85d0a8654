//! A lane for each caller at a time: threads never wait for one another, and the server sees as
//! many connections as there are calls at once.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::call::Message;
use super::connection::out_of_turn;
use super::dialer::Dialer;
use super::lane::Lane;
use super::view::View;
use super::watch::Watcher;
use crate::db::{Backend, ViewBackend, WatchBackend};
use crate::model::{AdminReply, AdminRequest, KeyRange, Reply, Request, Result, Revision};
use crate::wire::{Answer, Command};

/// A spare connection that no call has needed for this long is closed.
const LONGEST_IDLE: Duration = Duration::from_secs(60);

pub struct Pool {
    pub dialer: Arc<Dialer>,
    idle: Arc<Idle>,
}

/// The lanes that nobody uses. The one used last is at the back.
pub struct Idle(Mutex<VecDeque<Lane>>);

impl Pool {
    /// Makes the first connection, so that a wrong address or token shows at once.
    pub fn connect(dialer: Dialer) -> Result<Self> {
        let connection = dialer.dial(dialer.deadline()).map_err(|cause| dialer.blame(cause))?;
        let idle = Idle(Mutex::new([Lane::new(Some(connection))].into()));
        Ok(Self { dialer: Arc::new(dialer), idle: Arc::new(idle) })
    }

    pub fn with_lane<T>(&self, work: impl FnOnce(&mut Lane) -> T) -> T {
        let mut lane = self.idle.take();
        let outcome = work(&mut lane);
        self.idle.put(lane);
        outcome
    }
}

impl Idle {
    pub fn take(&self) -> Lane {
        self.lanes().pop_back().unwrap_or_else(|| Lane::new(None))
    }

    pub fn put(&self, lane: Lane) {
        let mut lanes = self.lanes();
        let unneeded =
            |lane: &Lane| lane.connection.as_ref().is_none_or(|spare| spare.silence() > LONGEST_IDLE);
        if lanes.front().is_some_and(unneeded) {
            lanes.pop_front();
        }
        lanes.push_back(lane);
    }

    fn lanes(&self) -> MutexGuard<'_, VecDeque<Lane>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Backend for Pool {
    fn run(&self, request: &Request<'_>, reply: &mut Reply) -> Result<()> {
        self.with_lane(|lane| match request.wait {
            Some(wait) => lane.wait(&self.dialer, request, wait.limit, reply),
            None => lane.call(&self.dialer, Message::Txn(request), reply).map(drop),
        })
    }

    fn admin(&self, request: AdminRequest) -> Result<AdminReply> {
        match self.with_lane(|lane| lane.command(&self.dialer, &Command::Admin(request)))? {
            Answer::Admin(reply) => Ok(reply),
            _ => Err(out_of_turn()),
        }
    }

    fn view(&self, snapshot: Option<&str>) -> Result<Box<dyn ViewBackend>> {
        Ok(Box::new(View::open(Arc::clone(&self.dialer), &self.idle, snapshot)?))
    }

    fn watch(&self, range: KeyRange, after: Option<Revision>) -> Result<Box<dyn WatchBackend>> {
        Ok(Box::new(Watcher::start(Arc::clone(&self.dialer), range, after)?))
    }
}
