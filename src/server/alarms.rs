//! The moments at which a worker's connections need a turn.

use std::collections::BTreeSet;
use std::time::Instant;

/// At most one for each slot.
#[derive(Default)]
pub struct Alarms {
    by_slot: Vec<Option<Instant>>,
    in_order: BTreeSet<(Instant, usize)>,
}

impl Alarms {
    #[inline]
    pub fn set(&mut self, slot: usize, time: Option<Instant>) {
        let old = self.by_slot.get(slot).copied().flatten();
        if old == time {
            return;
        }
        if let Some(old) = old {
            self.in_order.remove(&(old, slot));
        }
        self.in_order.extend(time.map(|time| (time, slot)));
        self.by_slot.resize(self.by_slot.len().max(slot + 1), None);
        self.by_slot[slot] = time;
    }

    #[inline]
    pub fn next(&self) -> Option<Instant> {
        self.in_order.first().map(|&(time, _)| time)
    }

    /// Gives the slot of an alarm whose time has come.
    #[inline]
    pub fn take_due(&mut self, now: Instant) -> Option<usize> {
        let (_, slot) = *self.in_order.first().filter(|(time, _)| *time <= now)?;
        self.set(slot, None);
        Some(slot)
    }
}
