//! A run from creation to its end, one process after another, and what must hold after each recovery.

use std::rc::Rc;

use super::disk::{Mishap, SimDisk};
use super::harsh;
use super::model::Doubt;
use super::workload::{options, pick};
use super::world::{Process, World, trace};
use crate::admin::validate_disk;
use crate::model::{ErrorKind, Fault, Revision};
use crate::storage::offline::REVISIONS_SKIPPED;
use crate::storage::{Storage, create};
use crate::txn::{Engine, Upkeep};

/// Steps that a run goes on for once its file is damaged.
const STEPS_AFTER_DAMAGE: u32 = 120;

impl World {
    pub fn run(&mut self) {
        self.disk.platter().armed = self.script.only;
        self.harsh.iter().for_each(|harsh| trace!(self, "harsh: {harsh}"));
        self.create();
        while let Some(mut process) = self.start() {
            self.check_recovery(&mut process);
            if self.steps_taken >= self.script.steps {
                return;
            }
            self.arm(self.kind.calls_at_risk(), self.kind.has_damage());
            self.live(&mut process);
            let resets_clock = self.prepare_clock_reset(&mut process);
            self.stop(process);
            if resets_clock && !self.is_damaged() {
                self.reset_clock();
            }
        }
    }

    /// A creation that is cut short leaves a file that is refused, or else a whole store.
    fn create(&mut self) {
        if self.rng.u8(..4) == 0 {
            self.arm(8, false);
        }
        let created = create(self.disk.clone(), self.header);
        self.disk.platter().short_writes = self.script.only.is_none() && self.rng.u8(..4) == 0;
        if self.excused(created).is_some() {
            return;
        }
        rare!(CutInCreation if self.disk.platter().down);
        self.disk.platter().boot();
        if let Err(error) = Storage::open(self.disk.clone(), self.clock.clone(), Default::default()) {
            assert!(matches!(error.kind(), ErrorKind::NotAStore | ErrorKind::Corrupt), "{error:?}");
            let cuts = self.disk.platter().cuts;
            self.disk = SimDisk::new(self.rng.u64(..), self.header.page_size).into();
            self.disk.platter().cuts = cuts;
            create(self.disk.clone(), self.header).unwrap();
        }
        self.now_ms = self.clock.wall_ms();
    }

    /// Draws a mishap for one of the next `calls`. Damage comes once in a run, and is not joined by a
    /// torn write: with one superblock lost and the other torn, nothing could help.
    fn arm(&mut self, calls: u64, may_damage: bool) {
        use Mishap::*;
        if self.script.only.is_some() || self.is_damaged() {
            return;
        }
        let mishap = match self.rng.u8(..200) {
            0..8 if may_damage => pick(&mut self.rng, &[FlippedBit, LostWrite, LostWrite, MisplacedWrite]),
            8..20 => Kill,
            20..40 => Failure,
            _ => PowerCut,
        };
        let armed = (mishap, self.rng.u64(..calls));
        trace!(self, "arm {armed:?}");
        self.disk.platter().armed = Some(armed);
    }

    fn stop(&mut self, mut process: Process) {
        if !self.disk.platter().down && self.rng.u8(..8) == 0 {
            trace!(self, "close");
            if self.excused(process.engine.storage.close()).is_some() {
                self.model.acknowledge_up_to(process.engine.storage.last_revision());
            }
            self.settle(&mut process);
        } else if !self.disk.platter().down && self.rng.u8(..8) > 0 {
            trace!(self, "cut");
            self.disk.platter().cut_power();
        }
        self.watchers.iter_mut().for_each(|watcher| watcher.feed = None);
        if self.script.only.is_some() {
            return;
        }
        self.disk.platter().armed = None;
        let may_be_torn = self.disk.platter().failed;
        if !self.is_damaged() && !may_be_torn && self.kind.has_damage() && self.rng.u8(..50) == 0 {
            let version = process.engine.storage.version();
            let used = (0..self.header.shape.pages()).filter(|&page| version.bitmap.used.contains(page));
            let (any, superblock) = (pick(&mut self.rng, &used.collect::<Vec<_>>()), &version.superblock);
            let log_tail = superblock.ring.start + superblock.tail.position % superblock.ring_pages();
            let page = pick(&mut self.rng, &[any, any, any, any, log_tail, superblock.bitmap_page.0]);
            let within = pick(&mut self.rng, &[200, self.header.offset(1)]);
            let offset = self.header.offset(page) + self.rng.u64(..within);
            trace!(self, "flip a bit at {offset}");
            self.disk.platter().flip_bit(offset as usize);
        }
        if self.is_damaged() {
            self.script.steps = self.script.steps.min(self.steps_taken + STEPS_AFTER_DAMAGE);
        }
    }

    /// Opens the store, as often as mishaps make it necessary. `None` once a repair has lost data.
    fn start(&mut self) -> Option<Process> {
        let mut wants_repair =
            self.script.only.is_none() && self.rng.u8(..if self.is_damaged() { 5 } else { 40 }) == 0;
        loop {
            self.disk.platter().boot();
            if std::mem::take(&mut wants_repair) && !self.repair() {
                return None;
            }
            self.clock.advance(pick(&mut self.rng, &[0, 0, 5, 700]));
            self.clock.jump(pick(&mut self.rng, &[0, 0, 0, -40, -2000, 1500]));
            self.opened_at_wall_ms = self.opened_at_wall_ms.max(self.clock.wall_ms());
            if self.rng.u8(..5) < 2 {
                self.arm(12, false);
            }
            let mut options = options(&mut self.rng, &self.header, self.uses_snapshots);
            if self.harsh.is_some() {
                options = harsh::adapt(&mut self.rng, options);
            }
            trace!(self, "open with {} bytes of memory", options.memory_limit);
            match Storage::open(self.disk.clone(), self.clock.clone(), options) {
                Ok(storage) => {
                    let engine = Rc::new(Engine::new(storage));
                    return Some(Process {
                        engine,
                        upkeep: Upkeep::default(),
                        schedule: Default::default(),
                        views: vec![],
                        key_counts: Default::default(),
                        replies: vec![],
                    });
                }
                Err(error) => {
                    self.excuse(&error);
                    rare!(CutInRecovery if self.disk.platter().down);
                    wants_repair = error.kind() == ErrorKind::Corrupt;
                    rare!(OpenRefused if wants_repair);
                }
            }
        }
    }

    fn check_recovery(&mut self, process: &mut Process) {
        let armed = self.disk.platter().armed.take();
        let storage = process.engine.storage.clone();
        let (last, version) = (storage.last_revision(), storage.version());
        trace!(self, "recovered at {last}: {:?}", version.superblock);
        assert!(!storage.status().is_stalled || self.script.may_stall, "the replay did not fit");
        let has_snapshot = |name| version.snapshot(name).is_ok();
        let happened = self.doubt.take().and_then(|doubt| match doubt {
            Doubt::Created(name, _) => has_snapshot(name).then_some(doubt),
            Doubt::TookPeriodic(frozen) => self.name_periodic(&storage, frozen),
            Doubt::Dropped(name) => (!has_snapshot(name)).then_some(doubt),
            Doubt::RolledBack(_, revision) => {
                (version.superblock.revision_floor == revision).then_some(doubt)
            }
        });
        happened.into_iter().for_each(|change| self.confirm(change));
        assert!(version.snapshots.iter().map(|(name, _)| name).eq(self.model.snapshots.keys()), "snapshots");

        // Recovery skips revisions by the same amount each time, so the rest tells which prefix it kept.
        let is_lost = |revision: Revision| revision.0 % REVISIONS_SKIPPED > last.0 % REVISIONS_SKIPPED;
        if self.disk.platter().damaged.iter().any(|page| version.superblock.ring.contains(page)) {
            self.forgive_the_last_group(is_lost(self.log_ends[1]));
        }
        self.model.lose(is_lost);
        self.model.acknowledge_up_to(last);
        self.log_ends = [last; 2];
        drop(version);

        // A step that nothing was written after may be lost, and then counts as time that has passed.
        let offset = storage.time().offset();
        let committed = self.model.commits.last().map(|it| it.clock_offset).unwrap_or_default();
        assert!(offset.changes >= committed.changes, "{offset:?} is older than the last commit's");
        assert!(offset == self.clock_offset || offset.changes < self.clock_offset.changes, "{offset:?}");
        let wall_ms = offset.to_store(self.clock.wall_ms());
        self.now_ms = self.now_ms.max(offset.to_store(std::mem::take(&mut self.opened_at_wall_ms)));
        self.clock_offset = offset;

        let persisted = self.model.promised.time_ms.max(self.model.commits.last().map_or(0, |it| it.time_ms));
        let (now_ms, earliest) = (storage.time().now_ms(), persisted.max(wall_ms));
        assert!(
            (earliest..=self.now_ms).contains(&now_ms),
            "the time is {now_ms}, not {earliest}..={}",
            self.now_ms
        );
        rare!(ClockBehindStore if now_ms > wall_ms);
        (self.now_ms, self.model.promised.time_ms) = (now_ms, now_ms);

        let is_sound = self.faults().is_empty();
        assert!(is_sound || self.is_damaged(), "{:?}", self.faults());
        assert!(self.read_all(process, None) || !is_sound, "validation missed what a scan trips on");
        if let Some(name) = self.rng.choice(self.model.snapshots.keys().copied().collect::<Vec<_>>()) {
            self.read_all(process, Some(name));
        }
        self.disk.platter().armed = armed.filter(|_| self.script.only.is_some());
    }

    pub fn faults(&self) -> Vec<Fault> {
        validate_disk(self.disk.clone(), &mut |_, _| ()).unwrap().faults
    }

    /// Damage to the last group cannot be told from a torn tail, so that one group may be lost.
    fn forgive_the_last_group(&mut self, is_lost: bool) {
        self.model.promised.time_ms = 0;
        if is_lost {
            self.model.promised.revision = self.model.promised.revision.min(self.log_ends[0]);
            self.watchers.clear();
        }
    }
}
