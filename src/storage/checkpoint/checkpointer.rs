//! Runs checkpoints, one at a time and in steps, and keeps what one leaves for the next.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::merging::Merging;
use super::plan::{Intent, plan};
use super::publisher::Publisher;
use super::settling::{Settling, least_settled_bytes};
use super::unmerged;
use crate::format::Superblock;
use crate::model::{ErrorKind, Result, Revision};
use crate::storage::events::Event;
use crate::storage::pending::Sorted;
use crate::storage::read::Anchored;
use crate::sync::MutexGuard;

/// Changes count as scattered if merging them writes this many times their size.
const SCATTERED_FROM: u64 = 4;

pub struct Checkpointer {
    publisher: Publisher,
    /// Begun and not ended. Between turns, that is one which has stalled.
    running: Option<Checkpoint>,
    /// The revisions that the next epoch skips, until recovery has begun it.
    epoch_due: Option<u64>,
    /// The last checkpoint's changes lay so far apart that the next had better use the backlog.
    scattered: bool,
    /// The key at which settling goes on.
    settle_from: Vec<u8>,
}

struct Checkpoint {
    /// `None` once the frozen changes are all merged.
    merging: Option<Merging>,
    /// The views that need the frozen changes, until those are spilled.
    views: Option<Anchored>,
    settling: Settling,
    started: Duration,
    /// The memory of the frozen changes, unless there are none, and the pages that merging them wrote.
    frozen_bytes: Option<u64>,
    data_pages: u64,
}

impl Checkpointer {
    pub fn new(publisher: Publisher) -> Self {
        Self { publisher, running: None, epoch_due: None, scattered: false, settle_from: Vec::new() }
    }

    pub fn publisher(&mut self) -> &mut Publisher {
        &mut self.publisher
    }

    /// Returns the last revision that the trees now hold. `Full` means that it has stalled.
    pub fn run(&mut self, intent: Intent) -> Result<Revision> {
        self.begin(intent)?;
        while self.step()? {}
        Ok(self.publisher.version().superblock.tail.revision)
    }

    /// Merges a replayed log and starts a new epoch, from which on no group that was written before can be
    /// replayed. If that stalls, `resume` completes it.
    pub fn end_recovery(&mut self, skipped_revisions: u64) -> Result<()> {
        self.epoch_due = Some(skipped_revisions);
        self.resume()
    }

    /// Goes on with whatever has stalled.
    pub fn resume(&mut self) -> Result<()> {
        while self.step()? {}
        let Some(skipped) = self.epoch_due else { return Ok(()) };
        self.freeze(Intent::Pause)?;
        while self.step()? {}
        let change = |superblock: &mut Superblock| {
            superblock.begin_epoch(superblock.tail);
            superblock.tail.revision.0 += skipped;
        };
        self.publisher.amend_and_restart_log(change, |_, _| Ok(()))?;
        self.epoch_due = None;
        self.publisher.committer().end_recovery();
        Ok(())
    }

    /// Freezes the pending changes, once they are all in the log.
    pub fn begin(&mut self, intent: Intent) -> Result<()> {
        self.resume()?;
        self.freeze(intent)
    }

    /// Deals with the next stretch of keys. Returns whether there are more.
    pub fn step(&mut self) -> Result<bool> {
        let Self { publisher, running: Some(checkpoint), settle_from, .. } = self else { return Ok(false) };
        let outcome = match (&mut checkpoint.merging, &checkpoint.views) {
            (Some(merging), _) => merging.step(publisher, checkpoint.settling.pace_at_start()),
            (None, Some(views)) => publisher.spill(views).map(|fits| fits.then_some(true)),
            (None, None) => checkpoint.settling.step(publisher, settle_from),
        };
        // Frozen changes cannot be taken back, so any failure but a lack of room is the end of writing.
        let Some(mut is_done) = outcome.map_err(|cause| publisher.base().stop(cause))? else {
            let (error, is_news) = publisher.committer().stall();
            if is_news {
                tracing::error!("{error}");
            }
            return Err(error);
        };
        // The spill comes before settling, whose steps measure the budget anew and so end its promises.
        if let Some(merged) = checkpoint.merging.take_if(|_| is_done) {
            checkpoint.data_pages = merged.data_pages();
            is_done = checkpoint.views.is_none() && !checkpoint.settling.begin(publisher, settle_from);
        } else if checkpoint.views.take_if(|_| is_done).is_some() {
            is_done = !checkpoint.settling.begin(publisher, settle_from);
        }
        rare!(CheckpointInSteps if !is_done);
        self.running.take_if(|_| is_done).into_iter().for_each(|checkpoint| self.end(checkpoint));
        Ok(!is_done)
    }

    /// Makes the next checkpoint use the backlog, if it has room.
    #[cfg(any(test, fuzzing))]
    pub fn expect_scattered_changes(&mut self) {
        self.scattered = true;
    }

    fn freeze(&mut self, intent: Intent) -> Result<()> {
        let (base, version) = (self.publisher.base(), self.publisher.version());
        let started = base.time.uptime();
        let mut confirmed = None;
        let frozen = self.publisher.committer().freeze(intent.gate(), |freezing| {
            confirmed = freezing.confirmed.cloned();
            plan(intent, self.scattered, freezing)
        })?;
        let end =
            confirmed.as_ref().map_or_else(|| self.publisher.orders().flush_sealed(), |it| Ok(it.end))?;
        let Some((plan, layer, views)) = frozen else { return Ok(()) };

        let mark = if let Intent::Replay(mark) = intent { mark } else { end };
        let frozen_bytes = (!layer.is_empty()).then(|| layer.bytes() as u64);
        let changes = Sorted::new(unmerged::beneath(layer, version));
        let merging = Some(
            Merging::new(base, version, changes, plan, (mark, confirmed))
                .map_err(|cause| base.stop(cause))?,
        );
        self.running = Some(Checkpoint {
            merging,
            views,
            settling: Settling::new(plan),
            started,
            frozen_bytes,
            data_pages: 0,
        });
        Ok(())
    }

    fn end(&mut self, Checkpoint { settling, started, frozen_bytes, data_pages, .. }: Checkpoint) {
        let (measured, base) = (self.publisher.measure(), self.publisher.base());
        if let Some(bytes) = frozen_bytes {
            let worthwhile = (SCATTERED_FROM * bytes).max(least_settled_bytes(&base.options));
            let written = base.pager.header().offset(data_pages + settling.data_pages());
            self.scattered = self.publisher.version().has_backlog() || written >= worthwhile;
        }
        self.publisher.committer().end_checkpoint(measured);
        base.events.announce(Event::Checkpointed { took: base.time.uptime() - started });
    }
}

/// The checkpointer, until this is dropped. Then a pause ends, and commits see whatever space was gained.
pub struct Turn<'a>(MutexGuard<'a, Checkpointer>);

impl<'a> Turn<'a> {
    pub fn new(checkpointer: MutexGuard<'a, Checkpointer>) -> Self {
        checkpointer.publisher.committer().begin_turn();
        Self(checkpointer)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let measured = self.publisher.measure();
        self.publisher.committer().end_turn(measured);
    }
}

impl Deref for Turn<'_> {
    type Target = Checkpointer;

    fn deref(&self) -> &Checkpointer {
        &self.0
    }
}

impl DerefMut for Turn<'_> {
    fn deref_mut(&mut self) -> &mut Checkpointer {
        &mut self.0
    }
}

/// For work that can do without the checkpoint: `None` if it has stalled.
pub fn unless_stalled<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Full => Ok(None),
        outcome => outcome.map(Some),
    }
}
