//! How far the log is on disk. A reply carries a ticket for all that its transaction wrote or observed, and
//! leaves only once the durable mark has reached it. The mark only rises, and only the writer raises it.
//! On a member of a cluster it shows what a quorum has on disk.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::Waker;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded};

use super::orders::LogOrder;
use crate::disk::Device;
use crate::format::LogMark;
use crate::model::{Error, ErrorKind, Result, Revision};
use crate::storage::events::Signal;
use crate::storage::log::Group;
use crate::sync::{Mutex, Unpoisoned};

/// An order to flush is sent only into an empty channel, so this is seldom reached.
const MAX_LOG_ORDERS: usize = 64;

/// Waking a thread takes about as long as a quick sync. So where syncs take no longer than this, one waiter
/// looks for the mark instead of sleeping.
const LONGEST_POLL: Duration = Duration::from_micros(500);

/// A revision that must be on disk, and a time that must be persisted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ticket {
    pub revision: Revision,
    pub time_ms: u64,
    /// In a cluster, a round in which a quorum must confirm that this member still leads. Otherwise 0.
    pub round: u64,
}

impl Ticket {
    pub fn of_revision(revision: Revision) -> Self {
        Self { revision, ..Self::default() }
    }

    pub fn of_time(time_ms: u64) -> Self {
        Self { time_ms, ..Self::default() }
    }

    pub fn of_round(round: u64) -> Self {
        Self { round, ..Self::default() }
    }

    #[inline]
    pub fn max(self, other: Self) -> Self {
        Self {
            revision: self.revision.max(other.revision),
            time_ms: self.time_ms.max(other.time_ms),
            round: self.round.max(other.round),
        }
    }

    #[inline]
    pub fn covers(self, other: Self) -> bool {
        self.max(other) == self
    }
}

/// A ticket that only rises.
#[derive(Default)]
#[repr(align(64))]
struct Watermark {
    revision: AtomicU64,
    time_ms: AtomicU64,
    round: AtomicU64,
}

impl Watermark {
    #[inline]
    fn get(&self) -> Ticket {
        Ticket {
            revision: Revision(self.revision.load(SeqCst)),
            time_ms: self.time_ms.load(SeqCst),
            round: self.round.load(SeqCst),
        }
    }

    fn raise(&self, ticket: Ticket) {
        self.revision.fetch_max(ticket.revision.0, SeqCst);
        self.time_ms.fetch_max(ticket.time_ms, SeqCst);
        if ticket.round > 0 {
            self.round.fetch_max(ticket.round, SeqCst);
        }
    }
}

/// The groups written since the store was opened.
#[derive(Clone, Copy, Default)]
pub struct GroupStats {
    pub groups: u64,
    pub transactions: u64,
    pub largest: u64,
    pub bytes: u64,
    /// How long the last one took.
    pub latest: Duration,
}

/// Is given every group, in order, once `log_end` shows it. The next group waits for it.
pub type Tap = Box<dyn Fn(&Group) + Send + Sync>;

pub struct Durability {
    device: Device,
    orders: Sender<LogOrder>,
    wanted: Watermark,
    durable: Watermark,
    written: Mutex<(LogMark, GroupStats)>,
    /// The end of the group that is being written, or of the last.
    writing_to: AtomicU64,
    tap: OnceLock<Tap>,
    /// The first round that has not begun, or 0 outside a cluster.
    next_round: AtomicU64,
    /// For a writer that does not sleep on the channels.
    waker: OnceLock<Waker>,
    is_polled: AtomicBool,
    closed: AtomicBool,
}

impl Durability {
    /// For a log that is on disk up to `end`, and a time that is up to `time_ms`. The receiver is the writer's.
    pub fn new(device: Device, end: LogMark, time_ms: u64) -> (Self, Receiver<LogOrder>) {
        let (orders, inbox) = bounded(MAX_LOG_ORDERS);
        let (wanted, durable, tap, next_round, waker, is_polled, closed) = Default::default();
        let (written, writing_to) = (Mutex::new((end, GroupStats::default())), end.position.into());
        let own = Self {
            device,
            orders,
            wanted,
            durable,
            written,
            writing_to,
            tap,
            next_round,
            waker,
            is_polled,
            closed,
        };
        own.durable.raise(Ticket { revision: end.revision, time_ms, round: 0 });
        (own, inbox)
    }

    /// An error means that it never will be.
    #[inline]
    pub fn reached(&self, ticket: Ticket) -> Result<bool> {
        if self.mark().covers(ticket) {
            return Ok(true);
        }
        if let Some(cause) = self.device.failure() {
            let message = format!("the store stopped before this was known to be on disk: {cause}");
            return Err(Error::new(ErrorKind::Io, message));
        }
        // Closing raises the mark first, so a ticket is looked at again.
        self.check_open()
            .map(|()| false)
            .or_else(|closed| self.mark().covers(ticket).then_some(true).ok_or(closed))
    }

    /// Asks the writer to reach `ticket`. Never blocks.
    pub fn request(&self, ticket: Ticket) {
        if !self.mark().covers(ticket) && !self.wanted().covers(ticket) {
            self.wanted.raise(ticket);
            self.remind();
        }
    }

    /// Waits for a ticket that was requested. `signal` is notified whenever the mark rises or the store stops.
    pub fn wait(&self, ticket: Ticket, signal: &Signal) -> Result<()> {
        if self.stats().latest <= LONGEST_POLL && !self.is_polled.swap(true, SeqCst) {
            let since = Instant::now();
            while self.reached(ticket) == Ok(false) && since.elapsed() < LONGEST_POLL {
                // The writer may be waiting for this core.
                std::thread::yield_now();
            }
            self.is_polled.store(false, SeqCst);
        }
        loop {
            let seen = signal.count();
            if self.reached(ticket)? {
                return Ok(());
            }
            signal.wait(seen, Duration::from_secs(1));
        }
    }

    /// Has the writer look again at what is wanted. It does so after any order, so one that waits will do.
    pub fn remind(&self) {
        if self.orders.is_empty() {
            let _ = self.orders.try_send(LogOrder::Flush);
            self.wake_writer();
        }
    }

    /// Asks for the open group to be written within the time allowed for buffered commits.
    pub fn request_soon(&self) {
        // It fails only if the writer has gone, and then the store has stopped.
        let _ = self.orders.send(LogOrder::FlushSoon);
        self.wake_writer();
    }

    /// For the reply to a read that has just run.
    #[inline]
    pub fn next_round(&self) -> Ticket {
        Ticket::of_round(self.next_round.load(SeqCst))
    }

    /// Returns its number. The first call makes reads wait for rounds.
    pub fn begin_round(&self) -> u64 {
        self.next_round.fetch_add(1, SeqCst)
    }

    pub fn end_round(&self, round: u64) {
        self.durable.raise(Ticket::of_round(round));
    }

    pub fn set_waker(&self, waker: Waker) {
        assert!(self.waker.set(waker).is_ok(), "the writer has one waker");
    }

    pub fn waker(&self) -> Option<&Waker> {
        self.waker.get()
    }

    fn wake_writer(&self) {
        self.waker().into_iter().for_each(Waker::wake_by_ref);
    }

    #[inline]
    pub fn mark(&self) -> Ticket {
        self.durable.get()
    }

    pub fn wanted(&self) -> Ticket {
        self.wanted.get()
    }

    /// The end of the durable log.
    pub fn log_end(&self) -> LogMark {
        self.written.lock().unpoisoned().0
    }

    /// What lies a whole ring before this position may have been overwritten.
    pub fn writing_to(&self) -> u64 {
        self.writing_to.load(SeqCst)
    }

    pub fn tap(&self, tap: Tap) {
        assert!(self.tap.set(tap).is_ok(), "the log has one tap");
    }

    pub fn stats(&self) -> GroupStats {
        self.written.lock().unpoisoned().1
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.closed.load(Acquire) { Err(closed()) } else { Ok(()) }
    }

    pub fn begin_group(&self, end: u64) {
        self.writing_to.store(end, SeqCst);
    }

    pub fn end_group(&self, group: &Group, transactions: u64, bytes: u64, took: Duration) {
        let mut written = self.written.lock().unpoisoned();
        let (end, stats) = &mut *written;
        (stats.groups, stats.transactions) = (stats.groups + 1, stats.transactions + transactions);
        (stats.largest, stats.bytes) = (stats.largest.max(transactions), stats.bytes + bytes);
        (*end, stats.latest) = (group.end(), took);
        drop(written);
        self.durable.raise(Ticket { revision: group.revision, time_ms: group.time_ms, round: 0 });
    }

    pub fn show_to_tap(&self, group: &Group) {
        self.tap.get().into_iter().for_each(|tap| tap(group));
    }

    /// The file holds this time.
    pub fn persist_time(&self, time_ms: u64) {
        self.durable.raise(Ticket::of_time(time_ms));
    }

    pub fn restart_log(&self, end: LogMark) {
        self.written.lock().unpoisoned().0 = end;
        self.durable.raise(Ticket::of_revision(end.revision));
    }

    pub fn close(&self) {
        self.closed.store(true, SeqCst);
    }
}

pub fn closed() -> Error {
    Error::new(ErrorKind::Busy, "the store is closing, or closed")
}
