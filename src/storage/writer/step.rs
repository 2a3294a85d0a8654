//! The writer's step, and the loop that a thread runs it in. Each step writes the group that is wanted, if any,
//! and then carries out one other order. It takes all the commits that have gathered while the last group was
//! written, and never waits for more: that is group commit.
//!
//! On a member of a cluster it closes no group by itself, and writes those that it is given.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Select};

use super::durability::{Durability, Ticket};
use super::orders::{FileOrder, Inbox, LogOrder};
use crate::disk::WriteHandle;
use crate::format::{LogMark, Superblock};
use crate::model::{Result, Revision};
use crate::storage::base::Base;
use crate::storage::events::Event;
use crate::storage::log::{Appender, Group, GroupHeader, Ring};
use crate::storage::record::ChangeList;
use crate::storage::version::Output;

/// Waking a thread takes about as long as a sync. So while orders come this close together, the writer looks
/// for the next one this long before it sleeps.
const POLLING_TIME: Duration = Duration::from_micros(100);
const SLOW_SYNC: Duration = Duration::from_millis(500);
const SLOW_SYNC_WARNING_EVERY: Duration = Duration::from_secs(10);

/// Where the writer gets its groups. The source sees to it that the ring has room for them.
pub trait GroupSource: Send + Sync {
    /// Closes the open group, which gets the memory of `spare`. An empty one is closed only `for_time`.
    fn next_group(&self, spare: &mut ChangeList, for_time: bool) -> NextGroup;
}

pub enum NextGroup {
    Open(Option<ClosedGroup>),
    /// A checkpoint has frozen the changes up to the end of this group, or of the last.
    Sealed(Option<ClosedGroup>),
}

pub struct ClosedGroup {
    pub changes: ChangeList,
    pub transactions: u64,
    pub pages: u64,
    /// The last one issued.
    pub revision: Revision,
}

pub struct Writer {
    handle: WriteHandle,
    base: Arc<Base>,
    durability: Arc<Durability>,
    source: Arc<dyn GroupSource>,
    log_orders: Receiver<LogOrder>,
    inbox: Inbox,
    appender: Appender,
    /// Its ring and epoch are the log's. On a member it is the last one written, and has the present ballot.
    superblock: Superblock,
    spare: ChangeList,
    /// The uptime by which buffered commits are to be on their way.
    flush_due: Option<Duration>,
    /// Where the log ended after the last sealed group, until the checkpoint has asked.
    sealed_end: Option<LogMark>,
    next_warning: Duration,
}

impl Writer {
    pub fn new(
        handle: WriteHandle,
        base: Arc<Base>,
        (durability, log_orders): (Arc<Durability>, Receiver<LogOrder>),
        source: Arc<dyn GroupSource>,
        (superblock, log_end): (Superblock, LogMark),
    ) -> impl FnOnce(Inbox) -> Self {
        move |inbox| Self {
            appender: Appender::new(log_end),
            handle,
            base,
            durability,
            source,
            log_orders,
            inbox,
            superblock,
            spare: ChangeList::default(),
            flush_due: None,
            sealed_end: None,
            next_warning: Duration::ZERO,
        }
    }

    /// Steps until the store is closed, and sleeps while there is nothing to do.
    pub fn run(mut self) {
        let mut is_busy = false;
        while self.durability.check_open().is_ok() {
            if self.step() {
                continue;
            }
            let since = Instant::now();
            while is_busy && !self.has_orders() && since.elapsed() < POLLING_TIME {
                // The thread that would bring the order may be waiting for this core.
                std::thread::yield_now();
            }
            if !self.has_orders() {
                self.sleep();
            }
            is_busy = since.elapsed() < 2 * POLLING_TIME;
        }
    }

    /// Returns whether it did anything.
    pub fn step(&mut self) -> bool {
        for order in self.log_orders.try_iter() {
            if let LogOrder::FlushSoon = order {
                // Half the time allowed goes to gathering buffered commits, and half is left for writing them.
                let gathering = self.base.options.group_commit_max_latency / 2;
                self.flush_due.get_or_insert(self.base.time.uptime().saturating_add(gathering));
            }
        }
        let has_written = self.superblock.member.is_none() && self.is_group_wanted() && self.flush();
        let Ok(order) = self.inbox.orders.try_recv() else { return has_written };
        let was_writing = self.base.pager.device().failure().is_none();
        self.carry_out(order);
        if was_writing && self.base.pager.device().failure().is_some() {
            self.base.events.announce(Event::Stopped);
        }
        true
    }

    pub fn is_group_wanted(&self) -> bool {
        !self.durability.mark().covers(Ticket { round: 0, ..self.durability.wanted() })
            || self.flush_due.is_some_and(|due| due <= self.base.time.uptime())
    }

    /// The uptime by which buffered commits are to be on their way. It is cleared when their group is closed.
    pub fn flush_due(&mut self) -> &mut Option<Duration> {
        &mut self.flush_due
    }

    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    /// Writes a member's `groups`, with one sync, and raises no mark.
    pub fn append_entries(&mut self, groups: &mut [Group]) -> Result<()> {
        let synced = self.appender.end().position;
        for group in &mut *groups {
            group.header.epoch = self.superblock.epoch;
            group.stamp.iter_mut().for_each(|stamp| stamp.synced = synced);
            self.durability.begin_group(group.end().position);
        }
        self.appender.append_all(&self.handle, &Ring::new(self.base.pager.device(), &self.superblock), groups)
    }

    /// Writes a member's superblock again, with a change that needs no page.
    pub fn revise(&mut self, change: impl FnOnce(&mut Superblock)) -> Result<()> {
        change(&mut self.superblock);
        self.superblock.member.iter_mut().for_each(|member| member.ballot.serial += 1);
        Output::switch(&self.handle, &self.superblock)
    }

    pub(super) fn has_orders(&self) -> bool {
        !self.log_orders.is_empty() || !self.inbox.orders.is_empty()
    }

    fn sleep(&self) {
        let mut orders = Select::new();
        orders.recv(&self.log_orders);
        orders.recv(&self.inbox.orders);
        match self.flush_due {
            Some(due) => drop(orders.ready_timeout(due.saturating_sub(self.base.time.uptime()))),
            None => drop(orders.ready()),
        }
    }

    fn carry_out(&mut self, order: FileOrder) {
        // Whoever asked is waiting, so no answer goes astray.
        match order {
            FileOrder::FlushSealed(answer) => {
                if self.sealed_end.is_none() {
                    self.flush();
                }
                let sealed_end = self.sealed_end.take();
                let end = self
                    .base
                    .pager
                    .device()
                    .check_writable()
                    .map(|()| sealed_end.expect("a group was sealed"));
                drop(answer.send(end));
            }
            // A failure stops the device, and the sender finds that.
            FileOrder::Write(slice) => {
                drop(Output::write(&self.handle, slice).map(|spent| self.inbox.spent.try_send(spent)))
            }
            FileOrder::Sync(answer) => drop(answer.send(self.handle.sync())),
            FileOrder::Switch(superblock, answer) => drop(answer.send(self.switch(&superblock))),
            FileOrder::RestartLog(superblock, answer) => {
                self.appender.restart(superblock.tail);
                self.durability.restart_log(superblock.tail);
                self.superblock = superblock.with_ballot_of(&self.superblock);
                self.base.events.announce(Event::LogRestarted);
                drop(answer.send(Ok(())));
            }
            FileOrder::Extend(len, answer) => drop(answer.send(self.handle.extend(len))),
            FileOrder::Close(answer) => {
                self.durability.close();
                self.handle.release();
                drop(answer.send(Ok(())));
            }
        }
    }

    fn switch(&mut self, superblock: &Superblock) -> Result<()> {
        let superblock = superblock.with_ballot_of(&self.superblock);
        Output::switch(&self.handle, &superblock)?;
        if superblock.member.is_some() {
            // Only a quorum makes a time last.
            self.superblock = superblock;
            return Ok(());
        }
        self.durability.persist_time(superblock.time_ms);
        // A reply may be waiting for that time.
        self.base.events.announce(Event::Room);
        Ok(())
    }

    /// Writes the next group. Returns whether there was one, or a seal.
    fn flush(&mut self) -> bool {
        if self.base.pager.device().failure().is_some() {
            self.flush_due = None;
            return false;
        }
        let for_time = self.durability.wanted().time_ms > self.durability.mark().time_ms;
        match self.source.next_group(&mut self.spare, for_time) {
            NextGroup::Open(group) => {
                self.flush_due = None;
                group.map(|group| self.append(group)).is_some()
            }
            NextGroup::Sealed(group) => {
                group.into_iter().for_each(|group| self.append(group));
                self.sealed_end = Some(self.appender.end());
                true
            }
        }
    }

    fn append(&mut self, ClosedGroup { changes, transactions, pages, revision }: ClosedGroup) {
        let Base { pager, time, events, options } = &*self.base;
        let header = GroupHeader { epoch: self.superblock.epoch, start: self.appender.end(), pages };
        let (time_ms, clock_offset) = (time.now_ms(), time.offset());
        let mut group = Group { header, changes, revision, time_ms, clock_offset, stamp: None, checksum: 0 };

        let (charged, started) = (group.changes.bytes().len(), time.uptime());
        pager.memory().charge(charged);
        self.durability.begin_group(group.end().position);
        let written =
            self.appender.append(&self.handle, &Ring::new(pager.device(), &self.superblock), &mut group);
        pager.memory().release(charged);
        if written.is_err() {
            return events.announce(Event::Stopped);
        }
        let (took, bytes) = (time.uptime() - started, pager.header().offset(pages));
        self.durability.end_group(&group, transactions, bytes, took);
        events.announce(Event::Synced { took, transactions });
        self.durability.show_to_tap(&group);
        if took >= SLOW_SYNC && started >= self.next_warning {
            self.next_warning = started + SLOW_SYNC_WARNING_EVERY;
            tracing::warn!("a sync of the log took {} ms; the disk is slow or busy", took.as_millis());
        }
        group.changes.reset(options.max_group_bytes() / 4);
        self.spare = group.changes;
    }
}
