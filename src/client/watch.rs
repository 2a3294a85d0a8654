//! A watch on a connection of its own. When that is lost, a new one starts after the last event
//! that was delivered, so nothing is missed or repeated. Its bookmark makes another store refuse it.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, thread};

use super::connection::{Connection, is_passing, out_of_turn, timed_out};
use super::dialer::{Dialer, reconnect_backoff};
use super::lane::Lane;
use super::owner::Owner;
use crate::db::{Backoff, WatchBackend};
use crate::model::{Change, KeyRange, Reply, Result, Revision, WatchEvent};
use crate::wire::{Answer, Bookmark, Command, Response};

/// A server sends a mark at least every four seconds, so however short the time-out, it gets this long.
const LEAST_PATIENCE: Duration = Duration::from_secs(5);

pub struct Watcher {
    dialer: Arc<Dialer>,
    range: KeyRange,
    /// Everything up to here has been delivered.
    position: Revision,
    bookmark: Bookmark,
    connection: Option<Connection>,
    /// The parts so far of a commit that takes several frames.
    partial: Vec<Change>,
    outage: Option<Outage>,
    owner: Owner,
}

struct Outage {
    deadline: Instant,
    backoff: Backoff,
    next_attempt: Instant,
}

impl Watcher {
    pub fn start(dialer: Arc<Dialer>, range: KeyRange, after: Option<Revision>) -> Result<Self> {
        let mut lane = Lane::new(None);
        let command = Command::Watch { range: range.clone(), after, bookmark: Bookmark::new() };
        let (position, bookmark) = started(lane.command(&dialer, &command)?)?;
        Ok(Self {
            dialer,
            range,
            position,
            bookmark,
            connection: lane.connection,
            partial: Vec::new(),
            outage: None,
            owner: Owner::this_process(),
        })
    }

    fn resume(&mut self) -> Result<Connection> {
        let deadline = self.dialer.deadline();
        let mut connection = self.dialer.dial(deadline)?;
        let command = Command::Watch {
            range: self.range.clone(),
            after: Some(self.position),
            bookmark: self.bookmark.clone(),
        };
        (_, self.bookmark) = started(connection.ask(&command, deadline)?)?;
        Ok(connection)
    }

    /// Keeps the connection unless it fails.
    fn listen(&mut self, until: Instant) -> Result<Option<WatchEvent>> {
        let mut connection = self.connection.take().map_or_else(|| self.resume(), Ok)?;
        let patience = self.dialer.options.timeout.max(LEAST_PATIENCE);
        let event = loop {
            let deadline = until.min(Instant::now() + patience);
            match connection.receive(Some(deadline), &mut Reply::default())?.map(|(_, response)| response) {
                Some(Response::Answer(Answer::WatchCommit { mut commit, continued, bookmark })) => {
                    self.partial.append(&mut commit.changes);
                    if !continued {
                        commit.changes = mem::take(&mut self.partial);
                        self.bookmark = bookmark;
                        break Some(WatchEvent::Commit(commit));
                    }
                }
                Some(Response::Answer(Answer::WatchProgress(mark, bookmark))) => {
                    self.bookmark = bookmark;
                    break Some(WatchEvent::Progress(mark));
                }
                Some(Response::Error(end)) => return Err(end),
                Some(_) => return Err(out_of_turn()),
                None if connection.silence() >= patience => return Err(timed_out()),
                None if deadline == until => break None,
                None => {}
            }
        };
        self.connection = Some(connection);
        self.outage = None;
        Ok(event.inspect(|event| self.position = event.revision()))
    }

    /// Plans the next attempt to reconnect, unless the time for that is up.
    fn keep_trying(&mut self) -> bool {
        let now = Instant::now();
        let deadline = self.dialer.deadline();
        let outage =
            self.outage.get_or_insert(Outage { deadline, backoff: reconnect_backoff(), next_attempt: now });
        outage.next_attempt = now + outage.backoff.next_pause();
        now < outage.deadline
    }
}

fn started(answer: Answer) -> Result<(Revision, Bookmark)> {
    if let Answer::WatchStarted(after, bookmark) = answer {
        Ok((after, bookmark))
    } else {
        Err(out_of_turn())
    }
}

impl WatchBackend for Watcher {
    fn next(&mut self, timeout: Duration) -> Result<Option<WatchEvent>> {
        if !self.owner.is_this_process() {
            (self.connection, self.partial, self.owner) = (None, Vec::new(), Owner::this_process());
        }
        let until = Instant::now() + timeout;
        loop {
            if let Some(outage) = &self.outage {
                thread::sleep(outage.next_attempt.min(until).saturating_duration_since(Instant::now()));
                if Instant::now() < outage.next_attempt {
                    return Ok(None);
                }
            }
            let cause = match self.listen(until) {
                Err(cause) => cause,
                event => return event,
            };
            self.partial.clear();
            if !(self.dialer.options.retry && is_passing(&cause) && self.keep_trying()) {
                self.outage = None;
                return Err(self.dialer.blame(cause));
            }
        }
    }
}
