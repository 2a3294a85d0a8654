//! The steps that are drawn for a process.

use super::kind::Kind;
use super::workload::{Mood, pick};
use super::world::{Process, World, trace};
use crate::clock::LEAST_STEP_MS;
use crate::storage::Intent;

impl World {
    /// Takes steps until the process is to end.
    pub fn live(&mut self, process: &mut Process) {
        let mut lifetime = pick(&mut self.rng, self.kind.lifetimes());
        while lifetime > 0 && self.steps_taken < self.script.steps && !self.disk.platter().down {
            (lifetime, self.steps_taken) = (lifetime - 1, self.steps_taken + 1);
            if self.rng.u8(..60) == 0 {
                self.workload.mood =
                    pick(&mut self.rng, &[Mood::Mixed, Mood::Mixed, Mood::Filling, Mood::Emptying]);
            }
            if self.scatters && self.rng.bool() {
                process.engine.storage.expect_scattered_changes();
            }
            match self.rng.u8(..100) {
                _ if process.engine.storage.status().is_stalled => self.while_stalled(process),
                _ if self.press(process) => {}
                _ if self.rng.u32(..self.admin_odds) == 0 => self.administer(process),
                0..3 => self.checkpoint_beside_commits(process),
                9 if self.kind == Kind::Ordinary => self.flood(process),
                3..6 if process.engine.options().snapshot_interval.is_some() => self.await_snapshot(process),
                3..9 => self.keep_up(process),
                _ => self.client_step(process, false),
            }
            if self.settle(process) {
                lifetime = lifetime.min(4);
            }
        }
    }

    /// All must stay within reach, until growth sets the store going again.
    fn while_stalled(&mut self, process: &mut Process) {
        let storage = process.engine.storage.clone();
        trace!(self, "stalled");
        self.stalled_steps += 1;
        match self.rng.u8(..10) {
            0 => {
                let size = storage.version().superblock.file_bytes() + self.header.offset(20);
                self.excused(storage.grow(size));
            }
            1 => assert!(self.read_all(process, None) || self.is_damaged()),
            2 => self.open_or_close_view(process),
            3 => self.keep_up(process),
            _ => self.client_step(process, false),
        }
    }

    /// Unix times follow the step, and the store's own clock does not.
    fn step_wall_clock(&mut self, process: &Process) {
        let most = pick(&mut self.rng, &[150, 3000, 3000, 86_400_000]);
        let (step, time) = (self.rng.i64(-most..most), &process.engine.storage.time());
        trace!(self, "step the wall clock by {step}");
        self.clock.jump(step);
        self.clock_offset = time.offset();
        assert_eq!(time.now_ms(), self.now_ms);
        let is_followed = self.unix_now_ms().abs_diff(self.clock.wall_ms()) < LEAST_STEP_MS;
        assert!(is_followed || step.unsigned_abs() < 2 * LEAST_STEP_MS, "a step of {step} ms was missed");
    }

    /// Many writes in a row, which no mishap ends before they have filled the ring or the file.
    fn flood(&mut self, process: &mut Process) {
        let armed = self.disk.platter().armed.take_if(|_| self.script.only.is_none());
        let mood = std::mem::replace(&mut self.workload.mood, Mood::Filling);
        for _ in 0..self.rng.u8(..60) {
            self.transact(process, false);
            self.settle(process);
        }
        self.workload.mood = mood;
        if armed.is_some() {
            self.disk.platter().armed = armed;
        }
    }

    fn client_step(&mut self, process: &mut Process, in_checkpoint: bool) {
        match self.rng.u8(..100) {
            0..18 => self.sync(process),
            18..28 => {
                let ms = pick(&mut self.rng, &[1, 1, 8, 90, 1100]);
                self.pass_time(ms);
            }
            28 => self.step_wall_clock(process),
            29..35 => self.watch(process),
            35..40 => self.read_snapshot(process),
            40..52 if self.uses_views => self.use_views(process),
            _ => self.transact(process, in_checkpoint),
        }
    }

    fn checkpoint_beside_commits(&mut self, process: &mut Process) {
        trace!(self, "checkpoint");
        let engine = process.engine.clone();
        let Some(mut checkpointer) = self.excused(engine.storage.checkpointer()) else { return };
        let mut done = checkpointer.begin(Intent::Routine).map(|()| true);
        while done == Ok(true) {
            for _ in 0..self.rng.u8(..5) {
                self.settle(process);
                self.client_step(process, true);
            }
            trace!(self, "checkpoint step");
            done = checkpointer.step();
        }
        rare!(CutInCheckpoint if done.is_err() && self.disk.platter().down);
        self.excused(done);
    }
}
