//! Repairs a file, with power cuts on the way. One that says it loses nothing is held to the model as any
//! recovery is. One that loses something must leave a sound store that holds nothing made up.

use super::disk::Mishap;
use super::world::{World, trace};
use crate::admin::{RepairOptions, repair_disk};
use crate::disk::Disk;
use crate::model::{ErrorKind, Options};
use crate::storage::{Span, Storage};

impl World {
    /// Returns whether the model still applies.
    pub fn repair(&mut self) -> bool {
        let repair = |world: &Self, dry_run, size| {
            let options = RepairOptions { dry_run, size, accept_data_loss: true, ..RepairOptions::default() };
            repair_disk(world.disk.clone(), world.clock.clone(), &options, &mut |_, _| ())
        };
        self.disk.platter().armed = None;
        self.opened_at_wall_ms = self.opened_at_wall_ms.max(self.clock.wall_ms());
        let plan = repair(self, true, None).unwrap();
        trace!(self, "repair {plan:?}");
        assert!(plan.losses.is_empty() || self.is_damaged(), "a sound file needs {plan:?}");
        let larger = self.disk.len().unwrap() + self.header.offset(100);
        let mut size = (self.rng.u8(..4) == 0).then_some(larger);
        loop {
            self.disk.platter().boot();
            let cut = self.rng.bool().then(|| (Mishap::PowerCut, self.rng.u64(..16)));
            self.disk.platter().armed = cut;
            match repair(self, false, size) {
                Ok(done) => {
                    break assert!(done.losses.is_empty() || !plan.losses.is_empty(), "worse: {done:?}");
                }
                Err(error) if error.kind() == ErrorKind::Full && self.script.may_stall && size.is_none() => {
                    size = Some(larger)
                }
                Err(error) => assert!(self.disk.platter().down, "the repair failed: {error:?}"),
            }
            rare!(CutInRepair);
        }
        self.disk.platter().armed = None;
        assert_eq!(self.faults(), [], "after a repair");
        if !plan.losses.is_empty() {
            rare!(LossyRepair);
            self.check_remains();
        }
        plan.losses.is_empty()
    }

    fn check_remains(&self) {
        let storage = Storage::open(self.disk.clone(), self.clock.clone(), Options::default()).unwrap();
        let mut reader = storage.reader(None);
        assert!(reader.floor > self.model.issued, "revisions from before the loss could still be asserted");
        let changes = || self.model.commits.iter().rev().flat_map(|commit| &commit.changes);
        let scanned = reader.scan(Span::USER, false, |reader, entry| {
            let bytes = reader.value(&entry, true)?;
            let found = entry.record(&bytes)?;
            let mut held =
                changes().filter(|(key, ..)| *key == entry.key).filter_map(|(.., after)| after.record);
            assert!(
                held.any(|it| (it.value, it.flags) == (found.value, found.flags)),
                "a record was made up"
            );
            Ok(true)
        });
        scanned.unwrap();
    }
}
