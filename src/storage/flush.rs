//! Making commits durable. A reply carries a ticket for all that its transaction wrote or observed, and
//! leaves only once the log has reached it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::time::Duration;

use super::state::{OpenGroup, State};
use super::wal::{Group, GroupHeader, LogWriter, Ring, pages_for};
use super::{Event, Storage};
use crate::model::{Error, ErrorKind, Result, Revision};
use crate::sync::Unpoisoned;

/// A revision that must be on disk, and a time that must be persisted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ticket {
    pub revision: Revision,
    pub time_ms: u64,
}

impl Ticket {
    pub fn of_revision(revision: Revision) -> Self {
        Self { revision, time_ms: 0 }
    }

    pub fn of_time(time_ms: u64) -> Self {
        Self { revision: Revision(0), time_ms }
    }

    #[inline]
    pub fn max(self, other: Self) -> Self {
        Self { revision: self.revision.max(other.revision), time_ms: self.time_ms.max(other.time_ms) }
    }
}

/// A ticket that only rises.
#[derive(Default)]
#[repr(align(64))]
pub struct Watermark {
    revision: AtomicU64,
    time_ms: AtomicU64,
}

impl Watermark {
    #[inline]
    pub fn get(&self) -> Ticket {
        Ticket { revision: Revision(self.revision.load(SeqCst)), time_ms: self.time_ms.load(SeqCst) }
    }

    #[inline]
    pub fn covers(&self, ticket: Ticket) -> bool {
        let mark = self.get();
        mark.max(ticket) == mark
    }

    pub fn raise(&self, ticket: Ticket) {
        self.revision.fetch_max(ticket.revision.0, SeqCst);
        self.time_ms.fetch_max(ticket.time_ms, SeqCst);
    }
}

impl Storage {
    /// An error means that it never will be.
    #[inline]
    pub fn reached(&self, ticket: Ticket) -> Result<bool> {
        if self.durable.covers(ticket) {
            return Ok(true);
        }
        if let Some(cause) = self.pager.device.failure() {
            let message = format!("the store stopped before this was known to be on disk: {cause}");
            return Err(Error::new(ErrorKind::Io, message));
        }
        // Closing raises the mark first, so a ticket is looked at again.
        self.check_open()
            .map(|()| false)
            .or_else(|closed| self.durable.covers(ticket).then_some(true).ok_or(closed))
    }

    /// Asks whoever drives the log to reach `ticket`.
    pub fn request_sync(&self, ticket: Ticket) {
        if !self.durable.covers(ticket) && !self.demands.sync.covers(ticket) {
            self.demands.sync.raise(ticket);
            self.demands.of_log.notify();
        }
    }

    /// Reaches `ticket`, on this thread unless another is writing already. `false` means that the time
    /// cannot be persisted before a checkpoint has made room in the ring.
    pub fn sync(&self, ticket: Ticket) -> Result<bool> {
        if !self.reached(ticket)?
            && let Some(mut log) = self.log.take_unless(|| self.reached(ticket) != Ok(false))
        {
            let event = self.flush(&mut log, ticket, |_| ());
            // The next group can be on its way while listeners are told of this one.
            drop(log);
            self.announce(event);
        }
        self.reached(ticket)
    }

    /// As `sync`, but waits for room in the ring too.
    pub fn wait(&self, ticket: Ticket) -> Result<()> {
        loop {
            let seen = self.events.signal.count();
            if self.sync(ticket)? {
                return Ok(());
            }
            self.events.signal.wait(seen, Duration::from_secs(1));
        }
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.closed.load(Acquire) { Err(closed()) } else { Ok(()) }
    }

    /// Stops all writing, and wakes everyone who waits for some.
    pub fn stop(&self, cause: Error) -> Error {
        let cause = self.pager.device.stop(cause);
        self.events.announce(Event::Stopped);
        cause
    }

    /// Closes the open group and writes it, if it holds commits or `wanted` needs the time persisted.
    /// `at_close` runs under the same lock that closes the group.
    pub(super) fn flush(
        &self,
        log: &mut LogWriter,
        wanted: Ticket,
        at_close: impl FnOnce(&mut State),
    ) -> Option<Event> {
        let mut state = self.state_mut();
        let closed = self.close_group(&mut state, log, wanted);
        at_close(&mut state);
        let version = state.version.clone();
        drop(state);
        let (mut group, transactions) = closed?;
        self.announce_room();

        let memory = &self.pager.memory;
        let charged = group.changes.bytes().len();
        memory.charge(charged);
        let started = self.time.uptime();
        let written = log.append(&Ring::new(&self.pager.device, &version.superblock), &mut group);
        memory.release(charged);
        if written.is_err() {
            return Some(Event::Stopped);
        }
        let (took, bytes) = (self.time.uptime() - started, self.pager.header.offset(group.header.pages));
        *self.log_end.lock().unpoisoned() = group.end();
        self.durable.raise(Ticket { revision: group.revision, time_ms: group.time_ms });
        self.tap.get().into_iter().for_each(|tap| tap(&group));
        self.counters.count_group(transactions, bytes, took, started);
        group.changes.reset(self.max_group_bytes() / 4);
        log.spare = group.changes;
        Some(Event::Synced { took, transactions, bytes })
    }

    pub(super) fn announce(&self, event: Option<Event>) {
        event.into_iter().for_each(|event| self.events.announce(event));
    }

    fn close_group(&self, state: &mut State, log: &mut LogWriter, wanted: Ticket) -> Option<(Group, u64)> {
        if self.pager.device.failure().is_some()
            || state.group.changes.is_empty() && self.durable.covers(wanted)
        {
            return None;
        }
        let pages = pages_for(state.group.changes.bytes().len(), self.pager.page_size());
        let position = state.group.position + pages;
        if position > state.ring_limit() {
            assert!(state.group.changes.is_empty(), "a commit is admitted only if the ring has room for it");
            self.demand(&self.demands.checkpoint);
            return None;
        }
        rare!(GroupOfTimeAlone if state.group.changes.is_empty());
        let next = OpenGroup { changes: std::mem::take(&mut log.spare), position, ..OpenGroup::default() };
        let OpenGroup { changes, transactions, .. } = std::mem::replace(&mut state.group, next);
        self.recharge(state);
        let header = GroupHeader { epoch: state.version.superblock.epoch, start: log.end, pages };
        let group = Group {
            header,
            changes,
            revision: state.last_revision,
            time_ms: self.time.now_ms(),
            clock_offset: self.time.offset(),
            checksum: 0,
        };
        Some((group, transactions))
    }
}

pub(super) fn closed() -> Error {
    Error::new(ErrorKind::Busy, "the store is closing, or closed")
}
