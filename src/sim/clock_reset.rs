//! Sets a store's clock back, with power cuts on the way. Whether or not that is carried through, what had
//! expired stays gone, from the snapshots too, and all else stays as it was.

use super::disk::Mishap;
use super::workload::pick;
use super::world::{Process, World, trace};
use crate::admin::{RepairOptions, repair_disk};
use crate::model::ErrorKind;
use crate::txn::Ticket;

impl World {
    /// Now and then puts the commits and the time in the log, so that the model knows what a reset will find.
    pub fn prepare_clock_reset(&mut self, process: &mut Process) -> bool {
        let down = self.disk.platter().down;
        if down || self.script.only.is_some() || self.rng.u8(..20) > 0 || self.settle(process) {
            return false;
        }
        self.disk.platter().armed = None;
        self.pass_time(1);
        let storage = &process.engine.storage;
        let all = Ticket::of_revision(storage.last_revision()).max(Ticket::of_time(self.now_ms));
        let is_synced = self.excused(storage.sync(all)) == Some(true);
        if is_synced {
            self.model.acknowledge_up_to(storage.last_revision());
        }
        self.settle(process);
        is_synced
    }

    pub fn reset_clock(&mut self) {
        let wall_ms = self.unix_now_ms() - pick(&mut self.rng, &[1, 50, 3000, 86_400_000]);
        self.clock.jump(wall_ms.wrapping_sub(self.clock.wall_ms()) as i64);
        let earlier_ms = self.clock_offset.to_store(wall_ms);
        trace!(self, "reset the clock from {} to {earlier_ms}", self.now_ms);
        self.model.set_time_back(self.now_ms, earlier_ms);
        // They are not told of all that a reset removes, and their copies would bring it back to life.
        self.watchers.clear();

        let options = RepairOptions { reset_clock: true, ..RepairOptions::default() };
        loop {
            self.disk.platter().boot();
            let cut = (self.rng.u8(..3) > 0).then(|| (Mishap::PowerCut, self.rng.u64(..32)));
            self.disk.platter().armed = cut;
            let outcome = repair_disk(self.disk.clone(), self.clock.clone(), &options, &mut |_, _| ());
            let down = self.disk.platter().down;
            match outcome {
                Ok(done) => {
                    assert!(done.losses.is_empty(), "{done:?}");
                    rare!(ClockReset);
                    self.now_ms = earlier_ms;
                    break;
                }
                // Each snapshot needs pages of its own to do without what has expired.
                Err(error) if error.kind() == ErrorKind::Full && !self.model.snapshots.is_empty() => break,
                Err(error) => assert!(down, "the reset failed: {error:?}"),
            }
            rare!(CutInClockReset);
            if self.rng.u8(..3) == 0 {
                break;
            }
        }
        self.disk.platter().armed = None;
    }
}
