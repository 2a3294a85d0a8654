//! The storage engine. `Storage` puts its parts together, and is all that the rest of Jube sees of an open store.
//! Imports point down this list only:
//!
//! | Part | Owns |
//! |---|---|
//! | `replica` | the ring as the log of a cluster's member; only `cluster` uses it |
//! | `recovery` | create, open, replay, close |
//! | `checkpoint` | freezing, merging in steps, the backlog, snapshots, growth; each ends in a new version |
//! | `commit` | the next revision, the open group, back-pressure, `Full` |
//! | `space` | the space budget: what is free, and what pending changes may need |
//! | `read` | gets, scans, views and the log's history |
//! | `writer` | the one handle that writes: orders in, the durable mark out |
//! | `version` | the file as of one superblock switch, who pins it, and the next one |
//! | `pending`, `log`, `tree` | the three places where a change lives; none knows the others |
//! | `pages` | the cache, fetching and checking, the bitmap and its allocator |
//! | `record`, `events` | encodings; waking other threads |
//!
//! It starts no thread. Every piece of work is a step that some caller drives, so that a simulation can run all
//! of them from one thread.

mod base;
mod checkpoint;
mod commit;
mod events;
mod info;
mod log;
pub mod offline;
mod pages;
mod pending;
mod read;
mod record;
mod recovery;
mod replica;
mod space;
mod tree;
mod version;
mod writer;

use std::sync::Arc;

pub use checkpoint::{Intent, Turn};
pub use commit::{PeerLimits, PeerRoom, Room, Status, Waiting};
pub use events::{Event, Events, Signal};
pub use log::{EntryId, Group};
pub use pages::{Haste, Loan, Memory};
pub use read::{Batch, Held, History, Lookup, Reader, View, scan_with_changes};
pub use record::{Cell, ChangeList, Entry, Kind, Span, SpanMap};
pub use recovery::create;
pub use replica::{Proposal, Replica};
pub use version::{Opened, Pin, Version};
pub use writer::{Tap, Ticket, Writer};

use self::checkpoint::{features, growth, snapshots, unless_stalled};
use self::commit::Backpressure;
use self::read::{KeyCount, count_viewed_keys};
use self::recovery::Parts;
use self::space::Budget;
use self::tree::unless_damaged;
use self::version::read_manifest;
use crate::clock::{Clock, StoreTime};
use crate::disk::{Device, Disk};
use crate::format::{LogMark, Membership, Superblock, manifest};
use crate::model::{Durability, Error, ErrorKind, Info, Manifest, Options, Result, Revision, SnapshotInfo};
use crate::sync::Unpoisoned;

pub struct Storage {
    parts: Parts,
    keys: KeyCount,
}

impl Storage {
    pub fn open(disk: Arc<dyn Disk>, clock: Arc<dyn Clock>, options: Options) -> Result<Self> {
        Ok(Self { parts: recovery::open(disk, clock, options, false)?.0, keys: KeyCount::default() })
    }

    /// For a thread that will run the writer from now on. Until then, whoever waits for the writer steps it.
    pub fn take_writer(&self) -> Option<Writer> {
        self.parts.orders.take_writer()
    }

    /// Refuses further commits, checkpoints those made, and lets another process open the file.
    pub fn close(&self) -> Result<()> {
        let closed = match self.options().read_only {
            true => Ok(()),
            false => self.checkpointer().and_then(|mut turn| recovery::close(&mut turn)),
        };
        // Whoever is still making a version finishes first.
        let _last_turn = self.parts.checkpointer.lock().unpoisoned();
        self.parts.orders.close();
        self.events().announce(Event::Stopped);
        closed
    }

    /// Stops all writing, and wakes everyone who waits for some. Returns `cause`.
    pub fn stop(&self, cause: Error) -> Error {
        self.parts.base.stop(cause)
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        self.parts.durability.check_open()
    }

    #[inline]
    pub fn options(&self) -> &Options {
        &self.parts.base.options
    }

    #[inline]
    pub fn time(&self) -> &StoreTime {
        &self.parts.base.time
    }

    pub fn events(&self) -> &Events {
        &self.parts.base.events
    }

    #[inline]
    pub fn memory(&self) -> &Memory {
        self.parts.base.pager.memory()
    }

    /// It cannot write.
    pub fn device(&self) -> &Device {
        self.parts.base.pager.device()
    }

    /// Its pages are not reused while it is held, and a checkpoint may wait for them, so let go soon.
    pub fn version(&self) -> Arc<Version> {
        self.parts.contents.version()
    }

    pub fn last_revision(&self) -> Revision {
        self.parts.contents.last_revision()
    }

    // Transactions.

    /// Reads the live data, or `view`.
    #[inline]
    pub fn reader<'a>(&'a self, view: Option<&'a View>) -> Reader<'a> {
        Reader::new(&self.parts.base, &self.parts.contents, view)
    }

    #[inline]
    pub fn read_batch(&self, keys: &[&[u8]]) -> Result<Batch<'_>> {
        Batch::read(&self.parts.base, &self.parts.contents, keys)
    }

    /// Commits `entries`, deleted ranges first, whose keys the caller has locked. `floor` is the revision floor
    /// from before it read anything. `None` means that nothing happened, and that it should run the transaction
    /// again after the next event.
    #[inline]
    pub fn commit(
        &self,
        entries: &[Entry<'_>],
        floor: Revision,
        durability: Durability,
        waiting: &mut Waiting,
    ) -> Result<Option<Revision>> {
        self.parts.committer.commit(entries, floor, durability, waiting)
    }

    /// An error means that it never will be.
    #[inline]
    pub fn reached(&self, ticket: Ticket) -> Result<bool> {
        self.parts.durability.reached(ticket)
    }

    /// Asks the writer to reach `ticket`, and does not wait.
    pub fn request_sync(&self, ticket: Ticket) {
        self.parts.durability.request(ticket);
    }

    /// What the reply to a read that has just run must also wait for. Outside a cluster that is nothing.
    #[inline]
    pub fn next_round(&self) -> Ticket {
        if planted!(ReadWithoutQuorum) { Ticket::default() } else { self.parts.durability.next_round() }
    }

    /// As `request_sync`, and steps the writer if no thread runs it. Returns whether `ticket` is reached.
    pub fn sync(&self, ticket: Ticket) -> Result<bool> {
        self.request_sync(ticket);
        self.parts.orders.drive();
        self.reached(ticket)
    }

    pub fn wait(&self, ticket: Ticket) -> Result<()> {
        self.sync(ticket)?;
        self.parts.durability.wait(ticket, self.events().signal())
    }

    /// The durable log.
    pub fn history(&self) -> History<'_> {
        History::new(self.device(), &self.parts.contents, &self.parts.durability)
    }

    pub fn tap_log(&self, tap: Tap) {
        self.parts.durability.tap(tap);
    }

    /// Holds the present state for as long as the view lives. It neither writes nor waits.
    pub fn open_view(&self) -> Result<View> {
        self.check_open()?;
        // After a panic, memory may hold half of a commit.
        if let Some(cause) = self.device().failure().filter(|cause| cause.kind() == ErrorKind::Internal) {
            return Err(cause.clone());
        }
        Ok(self.parts.committer.open_view())
    }

    /// Holds a named snapshot, even if it is dropped. That pins the present version, so it waits for a checkpoint
    /// that is running, and makes one if the pending changes have no room beside the pin.
    pub fn open_snapshot(&self, name: &str) -> Result<View> {
        self.version().snapshot(name)?;
        let _turn = self.try_in_turn(|turn| {
            let fits = self.parts.committer.with_budget(Budget::try_expect_pin);
            if fits { Ok(()) } else { turn.run(Intent::Hold).map(drop) }
        })?;
        let (version, pins) = (self.version(), &self.parts.pins);
        let pin = (pins.pin(&version, 0), pins.note_view(self.time().uptime()));
        View::of_snapshot(version, name, Some(pin))
    }

    /// The number of a view's keys, once all that it holds is durable. Where damage hides some, it is an estimate.
    pub fn count_view(&self, view: &View) -> Result<u64> {
        self.check_open()?;
        self.wait(view.ticket())?;
        let counted = count_viewed_keys(&self.parts.base.pager, &self.parts.contents, view);
        Ok(unless_damaged(counted)?.unwrap_or_else(|| self.version().superblock.data.keys()))
    }

    /// Holds the version that a checkpoint makes or, where none can be made, the present one.
    pub fn pin_version(&self) -> Result<(Pin, Opened)> {
        let _turn = self.try_in_turn(|turn| turn.run(Intent::Pin).map(drop))?;
        Ok((self.parts.pins.pin(&self.version(), 0), self.parts.pins.note_view(self.time().uptime())))
    }

    // Operators.

    /// The sole right to checkpoint, and to make any other new version.
    pub fn checkpointer(&self) -> Result<Turn<'_>> {
        let checkpointer = self.parts.checkpointer.lock().unpoisoned();
        self.check_open()?;
        self.device().check_writable()?;
        Ok(Turn::new(checkpointer))
    }

    /// Returns the last revision that the data tree now holds.
    pub fn checkpoint(&self) -> Result<Revision> {
        self.checkpointer()?.run(Intent::Complete)
    }

    /// Keeps the superblocks as they are while `look` runs, and with them the log up to the mark that it is
    /// given. Commits go on.
    pub fn between_checkpoints<T>(&self, look: impl FnOnce(&Superblock, LogMark) -> T) -> T {
        let _checkpointer = self.parts.checkpointer.lock().unpoisoned();
        look(&self.version().superblock, self.parts.durability.log_end())
    }

    /// Keeps a member from writing its vote to the superblocks while `look` runs.
    pub fn between_ballots<T>(&self, look: impl FnOnce() -> T) -> T {
        self.parts.orders.with_writer(|_| look())
    }

    pub fn grow(&self, size: u64) -> Result<()> {
        growth::grow(&mut *self.checkpointer()?, size)
    }

    pub fn create_snapshot(&self, name: &str) -> Result<Revision> {
        snapshots::create(&mut *self.checkpointer()?, name, None)
    }

    pub fn drop_snapshot(&self, name: &str) -> Result<()> {
        snapshots::remove(&mut *self.checkpointer()?, name)
    }

    /// Makes a snapshot's data the live data, as one new revision.
    pub fn rollback(&self, name: &str) -> Result<Revision> {
        snapshots::roll_back(&mut *self.checkpointer()?, name, None)
    }

    /// Oldest first.
    pub fn list_snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        info::snapshots(&self.parts)
    }

    pub fn manifest(&self) -> Result<Manifest> {
        read_manifest(&self.parts.base.pager, &self.version().superblock)
    }

    pub fn info(&self) -> Info {
        info::info(&self.parts, self.count_keys())
    }

    // Upkeep.

    pub fn status(&self) -> Status {
        self.parts.committer.status()
    }

    /// Notified when the status shows a new need.
    pub fn upkeep_signal(&self) -> &Signal {
        self.parts.committer.upkeep_signal()
    }

    pub fn request_checkpoint(&self) {
        self.parts.committer.with_backpressure(|waiting| waiting.ask_for(|needs| &mut needs.checkpoint));
    }

    /// A checkpoint at the least cost in the long run. If it stalls, the time is persisted all the same.
    pub fn routine_checkpoint(&self) -> Result<()> {
        let mut turn = self.checkpointer()?;
        match unless_stalled(turn.run(Intent::Routine))? {
            None => turn.publisher().record_time(),
            Some(_) => Ok(()),
        }
    }

    /// Grows as far as `max_size` allows in one go.
    pub fn grow_by_itself(&self) {
        if let Some(Err(error)) = self.status().next_size.map(|size| self.grow(size)) {
            tracing::warn!("the store could not grow: {error}");
            self.parts.committer.with_backpressure(|waiting| waiting.end_growth(Some(self.time().uptime())));
        }
    }

    /// Runs `reclaim`, whose checkpoints settle the backlog, for the commits that would otherwise be refused.
    pub fn reclaiming(&self, reclaim: impl FnOnce() -> Result<()>) -> Result<()> {
        self.parts.committer.with_backpressure(|waiting| waiting.ask_for(|needs| &mut needs.settling));
        reclaim().map(|()| self.parts.committer.with_backpressure(Backpressure::end_reclaim))
    }

    /// Lets waiting commits try again, in case the one that they yield to has gone away.
    pub fn release_waiters(&self) {
        self.parts.committer.with_backpressure(Backpressure::stop_yielding);
    }

    pub fn record_clock_offset(&self) -> Result<()> {
        features::record_clock_offset(self.checkpointer()?.publisher())
    }

    pub fn has_deadlines(&self) -> bool {
        self.parts.contents.has_deadlines()
    }

    /// Up to `most` keys whose deadline came while they were pending, each once, and whether there are more.
    pub fn take_due_pending(&self, most: usize) -> (Vec<Vec<u8>>, bool) {
        self.parts.contents.take_due(self.time().now_ms(), most)
    }

    /// Up to `most` stored keys from `start` on whose deadline has come, and whether those are all.
    pub fn due_keys(&self, start: &[u8], most: usize, skips_pinned: bool) -> Result<(Vec<Vec<u8>>, bool)> {
        let pinned = self.parts.committer.with_budget(|budget, _| budget.pinned()).filter(|_| skips_pinned);
        read::due_keys(
            &self.parts.base.pager,
            &self.version().superblock,
            start,
            self.time().now_ms(),
            pinned,
            most,
        )
    }

    /// Makes the next checkpoint use the backlog, if it has room.
    #[cfg(any(test, fuzzing))]
    pub fn expect_scattered_changes(&self) {
        self.parts.checkpointer.lock().unpoisoned().expect_scattered_changes();
    }

    /// For `work` that may stall, or be left undone. Returns the turn, unless the store has stopped.
    fn try_in_turn(&self, work: impl FnOnce(&mut Turn<'_>) -> Result<()>) -> Result<Option<Turn<'_>>> {
        let outcome = self.checkpointer().and_then(|mut turn| unless_stalled(work(&mut turn)).map(|_| turn));
        self.check_open()?;
        match outcome {
            // A store that has stopped reuses no page, so what it holds can still be read.
            Err(_) if self.device().failure().is_some() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// A damaged store is the one whose report is most wanted, so this does not fail.
    fn count_keys(&self) -> u64 {
        self.keys
            .count(&self.parts.base, &self.parts.contents)
            .unwrap_or_else(|_| self.version().superblock.data.keys())
    }
}

/// For a member of a cluster. Its own commits wait until its replica lets them go on.
impl Storage {
    pub fn open_member(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        options: Options,
    ) -> Result<(Self, Replica)> {
        let (parts, log) = recovery::open(disk, clock, options, true)?;
        let replica = Replica::new(&parts, log.expect("a member has a log"));
        Ok((Self { parts, keys: KeyCount::default() }, replica))
    }

    /// Makes the file a member's. From then on commits wait, and the store is only good for closing.
    pub fn enlist(&self, member: Membership) -> Result<()> {
        let mut turn = self.checkpointer()?;
        if self.version().superblock.member.is_some() {
            return Err(Error::new(ErrorKind::AlreadyExists, "the store is a member of a cluster already"));
        }
        // The first leaves little for the second, during which commits wait.
        turn.run(Intent::Routine)?;
        turn.run(Intent::Pause)?;
        features::set_feature(turn.publisher(), (manifest::REPLICATION, true), |it| {
            it.member = Some(member)
        })?;
        self.parts.committer.hold(true);
        Ok(())
    }

    /// Makes the file a plain store that goes on from `revision`. All of its log must be confirmed.
    pub fn discharge(&self, revision: Revision) -> Result<()> {
        let mut turn = self.checkpointer()?;
        turn.run(Intent::Pause)?;
        features::set_feature(turn.publisher(), (manifest::REPLICATION, false), |superblock| {
            superblock.member = None;
            superblock.break_history(revision);
        })
    }

    /// The cluster's state as of the last confirmed entry.
    pub fn cluster_state(&self) -> Option<Vec<u8>> {
        self.parts.committer.with_replication(|replication| replication.confirmed.applied.state.clone())
    }

    /// Refuses a snapshot that could not be made.
    pub fn check_new_snapshot(&self, name: &str) -> Result<()> {
        let spare_pages = self.parts.committer.with_budget(|budget, _| budget.spare());
        snapshots::check_new(&self.version(), name)?;
        snapshots::check_room(&self.version(), spare_pages)
    }

    pub fn create_snapshot_as(&self, name: &str, revision: Revision) -> Result<()> {
        snapshots::create(&mut *self.checkpointer()?, name, Some(revision)).map(drop)
    }

    pub fn rollback_as(&self, name: &str, revision: Revision) -> Result<()> {
        snapshots::roll_back(&mut *self.checkpointer()?, name, Some(revision)).map(drop)
    }

    /// Holds a version that needs nothing of the log before its tail, and leaves the backlog as it is. Without a quorum
    /// that is the present one, since the quorum may be waiting for this copy. At worst the pin stalls a checkpoint.
    pub fn pin_for_copy(&self) -> Result<(Pin, Opened)> {
        let mut turn = self.checkpointer()?;
        match turn.run(Intent::Hold) {
            Err(error) if error.kind() == ErrorKind::Busy => {}
            outcome => drop(outcome?),
        }
        Ok((self.parts.pins.pin(&self.version(), 0), self.parts.pins.note_view(self.time().uptime())))
    }
}
