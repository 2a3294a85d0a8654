//! What a store does by itself, in steps: checkpoints, sweeping, growth and periodic snapshots.

use std::time::{Duration, UNIX_EPOCH};

use super::clock_steps::ClockSteps;
use super::sweeper::{Sweep, Sweeper};
use super::{Engine, Ticket};
use crate::model::{ErrorKind, Result, Revision};

const SECOND: Duration = Duration::from_secs(1);
/// How long waiting commits are left alone when nothing else wakes them.
const PATIENCE: Duration = Duration::from_millis(50);
const GROW_BELOW_FREE_PERCENT: u64 = 15;
const WARN_BELOW_FREE_PERCENT: u64 = 10;
const PERIODIC_PREFIX: &str = "auto-";
/// The end of the year 9999, after which a date has no name.
const LAST_DATE_MS: u64 = 253_402_300_799_000;

/// Takes a periodic snapshot of this name and then drops those, in the store's place.
pub type SnapshotTaker = Box<dyn FnMut(String, Vec<String>) + Send>;

/// Its times are the store's uptime.
#[derive(Default)]
pub struct Upkeep {
    snapshot_taker: Option<SnapshotTaker>,
    clock_steps: ClockSteps,
    sweeper: Sweeper,
    sweeping: bool,
    last_sweep: Duration,
    last_checkpoint: Duration,
    last_second: Duration,
    last_snapshot_attempt: Option<Duration>,
    blocked_since: Option<Duration>,
    /// The last revision as of `last_second`, and the same if it had not moved for a second.
    revision: Revision,
    idle_at: Option<Revision>,
    warned_of_space: bool,
}

impl Upkeep {
    /// For a member of a cluster, whose snapshots all members take together.
    pub fn with_snapshot_taker(taker: SnapshotTaker) -> Self {
        Self { snapshot_taker: Some(taker), ..Self::default() }
    }

    /// Does what is most urgent. Returns how long there is nothing more to do, unless it is notified.
    pub fn step(&mut self, engine: &Engine) -> Result<Duration> {
        let (storage, options) = (&engine.storage, engine.options());
        storage.device().check_writable().map_err(|cause| storage.stop(cause))?;
        self.clock_steps.record(storage)?;
        let now = storage.time().uptime();
        let until = |last: Duration, interval: Duration| interval.saturating_sub(now.saturating_sub(last));
        if until(self.last_second, SECOND).is_zero() {
            self.last_second = now;
            self.check_file(engine)?;
            engine.counters.sample_rates(now, storage.status().commits);
            let revision = storage.last_revision();
            self.idle_at = (std::mem::replace(&mut self.revision, revision) == revision).then_some(revision);
            self.take_periodic_snapshot(engine, now);
        }
        if storage.status().needs.reclaim {
            self.reclaim(engine)?;
            return Ok(Duration::ZERO);
        }
        if until(self.last_checkpoint, options.checkpoint_interval).is_zero() {
            // If the wall clock is set back while the store is down, keys gain no more time than this.
            if storage.has_deadlines() && !storage.status().is_held {
                storage.sync(Ticket::of_time(storage.time().now_ms()))?;
            }
            self.checkpoint(engine)?;
        } else if storage.status().needs.checkpoint {
            self.checkpoint(engine)?;
        }
        // Reads are quicker without a backlog, so it goes as soon as writers leave time for it.
        let settles = storage.status().can_settle && self.idle_at == Some(storage.last_revision());
        if settles {
            self.checkpoint(engine)?;
        }
        // A starving commit needs a moment with nothing pending, which a sweep would never leave it.
        let needs = storage.status().needs;
        let yielding = needs.yielding;
        let until_sweep =
            if self.sweeping { Duration::ZERO } else { until(self.last_sweep, options.sweep_interval) };
        if until_sweep.is_zero() && !yielding {
            self.sweeping = self.sweep(engine)? != Sweep::Done;
            self.last_sweep = now;
            return Ok(Duration::ZERO);
        }

        let since = (yielding || needs.blocked).then(|| self.blocked_since.unwrap_or(now));
        self.blocked_since = since.filter(|&since| !until(since, PATIENCE).is_zero());
        if since.is_some() && self.blocked_since.is_none() {
            storage.release_waiters();
        }
        let timers = [
            until(self.last_second, SECOND),
            if yielding { PATIENCE } else { until_sweep },
            // A pause lets others have the checkpointer.
            if settles { Duration::from_millis(1) } else { SECOND },
            until(self.last_checkpoint, options.checkpoint_interval),
        ];
        Ok(timers
            .into_iter()
            .fold(self.blocked_since.map_or(SECOND, |since| until(since, PATIENCE)), Duration::min))
    }

    /// Writes look at the file too. This is for a store that is idle.
    fn check_file(&mut self, engine: &Engine) -> Result<()> {
        let (storage, device) = (&engine.storage, engine.storage.device());
        device.check_own().map_err(|cause| storage.stop(cause))?;
        if device.has_lost_log_writes() {
            tracing::warn!(
                "recent commits are gone from the log in the file, through damage or a copy put over it; writing them again"
            );
            self.checkpoint(engine)?;
        }
        Ok(())
    }

    fn checkpoint(&mut self, engine: &Engine) -> Result<()> {
        let storage = &engine.storage;
        storage.routine_checkpoint()?;
        (self.last_checkpoint, self.blocked_since) = (storage.time().uptime(), None);
        let status = storage.status();
        if status.needs.growth || status.free_percent < GROW_BELOW_FREE_PERCENT {
            storage.grow_by_itself();
        }
        let free = storage.status().free_percent;
        if free < WARN_BELOW_FREE_PERCENT && !self.warned_of_space {
            tracing::warn!(
                "the store is nearly full: {free}% of it is free; delete keys, or run \"jubectl grow\""
            );
        }
        self.warned_of_space =
            free < WARN_BELOW_FREE_PERCENT || self.warned_of_space && free < GROW_BELOW_FREE_PERCENT;
        Ok(())
    }

    fn sweep(&mut self, engine: &Engine) -> Result<Sweep> {
        if engine.storage.status().is_held {
            return Ok(Sweep::Done);
        }
        match self.sweeper.step(engine) {
            Ok(Sweep::Blocked) => self.checkpoint(engine).map(|()| Sweep::Blocked),
            // Expired keys are absent whether or not they can be swept.
            Err(error) if !matches!(error.kind(), ErrorKind::ReadOnly | ErrorKind::Busy) => {
                tracing::debug!("the sweeper gave up a pass: {error}");
                Ok(Sweep::Done)
            }
            outcome => outcome,
        }
    }

    /// Gets back all the space that can be had, for a commit that would otherwise be refused.
    fn reclaim(&mut self, engine: &Engine) -> Result<()> {
        let storage = &engine.storage;
        rare!(Reclaim);
        // The pass under way may have gone by keys that have expired since.
        for _ in 0..1 + usize::from(std::mem::take(&mut self.sweeping)) {
            while self.sweep(engine)? != Sweep::Done {}
        }
        let size = storage.version().superblock.file_pages;
        storage.reclaiming(|| {
            self.checkpoint(engine)?;
            if storage.version().superblock.file_pages == size {
                storage.grow_by_itself();
            }
            Ok(())
        })
    }

    fn take_periodic_snapshot(&mut self, engine: &Engine, uptime: Duration) {
        let (storage, options) = (&engine.storage, engine.options());
        let Some(interval) = options.snapshot_interval.filter(|_| !storage.status().is_held) else { return };
        let snapshots = storage.version().snapshots.clone();
        let mut periodic: Vec<_> =
            snapshots.iter().filter(|(name, _)| name.starts_with(PERIODIC_PREFIX)).collect();
        periodic.sort_by_key(|(_, record)| record.generation);
        let now_ms = storage.time().now_ms();
        let age = periodic
            .last()
            .map(|(_, newest)| Duration::from_millis(now_ms.saturating_sub(newest.created_at_ms)));
        let since_attempt = self.last_snapshot_attempt.map(|last| uptime.saturating_sub(last));
        if age.into_iter().chain(since_attempt).any(|elapsed| elapsed < interval) {
            return;
        }
        self.last_snapshot_attempt = Some(uptime);
        let surplus = (periodic.len() + 1).saturating_sub(options.snapshots_kept as usize);
        let moment = UNIX_EPOCH + Duration::from_millis(storage.time().unix_now_ms().min(LAST_DATE_MS));
        let mut name = format!("{PERIODIC_PREFIX}{}", humantime::format_rfc3339_seconds(moment));
        // After a step back the same second can come again.
        if periodic.iter().any(|(taken, _)| *taken == name) {
            name += &format!("-{}", storage.version().generation().0);
        }
        let mut surplus = periodic.iter().take(surplus).map(|(name, _)| name);
        if let Some(taker) = &mut self.snapshot_taker {
            return taker(name, surplus.cloned().collect());
        }
        let taken = storage
            .create_snapshot(&name)
            .and_then(|_| surplus.try_for_each(|name| storage.drop_snapshot(name)));
        if let Err(error) = taken {
            tracing::warn!("the periodic snapshot failed: {error}");
        }
    }
}
