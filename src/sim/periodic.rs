//! Upkeep, and the periodic snapshots that it takes. One must come when it is due and not before, hold what
//! the store held, and push out the oldest, but only once it exists.

use std::time::Duration;

use super::model::{Doubt, Frozen};
use super::world::{Process, World, trace};
use crate::model::Revision;
use crate::storage::Storage;

const PREFIX: &str = "auto-";
/// Upkeep asks itself this often whether one is due.
const LOOKS_EVERY: Duration = Duration::from_secs(1);

/// What a step of upkeep finds, or leaves.
struct Scene {
    /// Oldest first.
    snapshots: Vec<Taken>,
    revision: Revision,
    file_pages: u64,
    is_nearly_full: bool,
    is_stopped: bool,
}

#[derive(Debug, PartialEq)]
struct Taken {
    name: String,
    revision: Revision,
    at_ms: u64,
}

impl Scene {
    fn of(storage: &Storage) -> Self {
        let version = storage.version();
        let mut periodic: Vec<_> =
            version.snapshots.iter().filter(|(name, _)| name.starts_with(PREFIX)).collect();
        periodic.sort_by_key(|(_, record)| record.generation);
        let snapshots = periodic.into_iter().map(|(name, record)| Taken {
            name: name.clone(),
            revision: record.revision,
            at_ms: record.created_at_ms,
        });
        Self {
            snapshots: snapshots.collect(),
            revision: storage.last_revision(),
            file_pages: version.superblock.file_pages,
            is_nearly_full: storage.status().free_percent < 5,
            is_stopped: storage.device().failure().is_some(),
        }
    }
}

impl World {
    pub fn keep_up(&mut self, process: &mut Process) {
        trace!(self, "upkeep");
        let before = Scene::of(&process.engine.storage);
        self.excused(process.upkeep.step(&process.engine));
        let after = Scene::of(&process.engine.storage);

        let options = process.engine.options();
        let newest_ms = before.snapshots.last().map(|newest| newest.at_ms);
        let is_due = options.snapshot_interval.is_some_and(|interval| {
            newest_ms.is_none_or(|newest_ms| self.now_ms >= newest_ms + interval.as_millis() as u64)
        });
        let stopped = after.is_stopped && !before.is_stopped;
        let surplus = (before.snapshots.len() + 1).saturating_sub(options.snapshots_kept as usize);
        let uptime = process.engine.storage.time().uptime();
        match after.snapshots.split_last().filter(|(newest, _)| !before.snapshots.contains(newest)) {
            Some((new, kept)) => {
                assert!(is_due, "{new:?} came early");
                assert_eq!((new.revision, new.at_ms), (before.revision, self.now_ms));
                self.confirm(Doubt::Created(new.name.clone().leak(), self.model.freeze(new.revision)));
                process.schedule.last_attempt = Some(uptime);
                self.check_dropped(&before.snapshots, kept, surplus, stopped);
            }
            None => {
                assert_eq!(after.snapshots, before.snapshots, "one was dropped, and none taken");
                if is_due && stopped {
                    rare!(CutInPeriodicSnapshot if self.disk.platter().down);
                    self.doubt = Some(Doubt::TookPeriodic(self.model.freeze(before.revision)));
                } else if is_due {
                    self.check_missed(process, &before, &after);
                }
            }
        }
        process.schedule.last_upkeep = uptime;
    }

    /// Lets time pass first, since few processes would live to see a snapshot.
    pub fn await_snapshot(&mut self, process: &mut Process) {
        self.pass_time(LOOKS_EVERY.as_millis() as u64);
        self.keep_up(process);
    }

    fn check_dropped(&mut self, before: &[Taken], kept: &[Taken], surplus: usize, stopped: bool) {
        let dropped = before.len() - kept.len();
        assert!(dropped <= surplus && before.ends_with(kept), "of {before:?}, {kept:?} are kept");
        assert!(dropped == surplus || self.disk_is_to_blame(), "{kept:?} are too many");
        rare!(PeriodicSnapshotDropped if dropped > 0);
        let drop_of = |taken: &Taken| Doubt::Dropped(taken.name.clone().leak());
        before[..dropped].iter().for_each(|taken| self.confirm(drop_of(taken)));
        if stopped && dropped < surplus {
            rare!(CutInPeriodicDrop if self.disk.platter().down);
            self.doubt = Some(drop_of(&before[dropped]));
        }
    }

    /// One was due, and did not come.
    fn check_missed(&self, process: &mut Process, before: &Scene, after: &Scene) {
        let (uptime, schedule) = (process.engine.storage.time().uptime(), &mut process.schedule);
        // It may have been refused for want of room that a sweep or growth then made.
        let made_room = (after.revision, after.file_pages) != (before.revision, before.file_pages);
        if before.is_nearly_full || after.is_nearly_full || made_room || self.disk_is_to_blame() {
            schedule.last_attempt = Some(uptime);
        }
        let has_rested = schedule
            .last_attempt
            .is_none_or(|last| Some(uptime - last) >= process.engine.options().snapshot_interval);
        assert!(!has_rested || uptime - schedule.last_upkeep < LOOKS_EVERY, "a periodic snapshot is overdue");
    }

    /// If the store stopped as it may have been taking a snapshot, its name is known only after recovery.
    pub fn name_periodic(&self, storage: &Storage, frozen: Frozen) -> Option<Doubt> {
        let newest = Scene::of(storage).snapshots.pop()?;
        let is_new = !self.model.snapshots.contains_key(&*newest.name);
        is_new.then(|| Doubt::Created(newest.name.leak(), frozen))
    }

    fn disk_is_to_blame(&self) -> bool {
        let failed = self.disk.platter().failed;
        failed || self.is_damaged()
    }
}
