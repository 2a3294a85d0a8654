//! Views, which are opened at any moment, in the middle of a checkpoint too, and held against the model.

use super::semantics::is_expired;
use super::world::{Process, World, trace};
use crate::model::{Mode, Op, RangeOp, RangeUse, Request};

pub const MAX_VIEWS: usize = 4;

impl World {
    pub fn use_views(&mut self, process: &mut Process) {
        match self.rng.u8(..8) {
            0..4 => self.open_or_close_view(process),
            4 => self.scan_and_count_view(process),
            _ => self.read_snapshot(process),
        }
    }

    /// The newest is the likeliest to be closed, so some live long.
    pub fn open_or_close_view(&mut self, process: &mut Process) {
        let (storage, open) = (&process.engine.storage, process.views.len());
        if self.rng.usize(..MAX_VIEWS) < open {
            let index = if self.rng.u8(..4) == 0 { self.rng.usize(..open) } else { open - 1 };
            trace!(self, "close the view of {}", process.views[index].0.revision());
            return drop(process.views.remove(index));
        }
        let last = storage.last_revision();
        trace!(self, "open a view of {last}");
        process.views.push((storage.open_view().unwrap(), self.model.freeze(last)));
        let keys = storage.info().keys;
        // It gives an estimate if a read fails.
        if !self.disk.platter().failed {
            process.key_counts.insert(last, keys);
        }
    }

    fn scan_and_count_view(&mut self, process: &mut Process) {
        let Some((view, mut frozen)) = self.rng.choice(&process.views).cloned() else { return };
        let scan = RangeOp::Scan { limit: 0, reverse: self.rng.bool(), keys_only: self.rng.bool() };
        let ranges = vec![RangeUse { start: &[], end: &[], mode: Mode::Read }];
        let request =
            Request { ranges, ops: [Op::Range(0, scan)].into_iter().collect(), ..Request::default() };
        let _checked = self.read_frozen(process, &request, Some(view.clone()), &mut frozen);

        let storage = &process.engine.storage;
        let was_stopped = storage.device().failure().is_some();
        let Some(keys) = self.excused(storage.count_view(&view)) else { return };
        // The model does not know which of the expired keys had been swept.
        let records = frozen.data.values().filter_map(|slot| slot.record);
        let least = records.filter(|record| !is_expired(record, self.now_ms)).count() as u64;
        let expected = process.key_counts.get(&view.revision()).copied().unwrap_or(keys);
        assert!(
            keys == expected && keys >= least || self.is_damaged(),
            "{keys} keys, not {expected} or {least}"
        );
        if !was_stopped {
            self.model.acknowledge_up_to(view.revision());
        }
    }
}
