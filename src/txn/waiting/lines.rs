//! Every line of a store, found by the keys that it waits for.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Waker;

use smallvec::SmallVec;

use super::condition::Condition;
use super::line::{Line, Place};
use crate::model::KeyRange;
use crate::range_index::RangeIndex;
use crate::storage::{Entry, Event, Kind, Storage};
use crate::sync::{Mutex, Unpoisoned};

#[derive(Default)]
pub struct Lines {
    /// How many are parked, so that a commit need not lock anything while there is none.
    parked: AtomicUsize,
    inner: Mutex<Inner>,
}

#[derive(Default)]
struct Inner {
    numbers: RangeIndex<u64>,
    lines: HashMap<u64, Line, foldhash::fast::RandomState>,
    opened: u64,
}

/// Where a waiter stands.
pub struct Seat {
    line: u64,
    place: Place,
    pub condition: Condition,
}

impl Lines {
    pub fn start(storage: &Storage) -> Arc<Self> {
        let lines = Arc::<Self>::default();
        let listening = lines.clone();
        storage.events().subscribe(Box::new(move |event| {
            // The store has closed, or a rollback may have changed any key.
            if matches!(event, Event::Stopped | Event::LogRestarted) {
                listening.inner.lock().unpoisoned().lines.values_mut().for_each(Line::stir);
            }
        }));
        lines
    }

    pub fn parked(&self) -> usize {
        self.parked.load(SeqCst)
    }

    /// Tells the lines concerned of a commit. The caller still holds its locks, as does a waiter when it
    /// joins, so no change falls between a waiter's failure and its joining.
    #[inline]
    pub fn note_commit(&self, entries: &[Entry<'_>]) {
        if self.parked() == 0 {
            return;
        }
        let inner = &mut *self.inner.lock().unpoisoned();
        let mut touched = SmallVec::<[u64; 4]>::new();
        for entry in entries {
            let mut note = |number: &u64| touched.push(*number);
            match entry.kind {
                Kind::RangeDeleted => inner.numbers.overlapping(entry.key, entry.body, &mut note),
                _ => inner.numbers.containing(entry.key, &mut note),
            }
            // Many keys may lie in the same many ranges.
            if touched.len() > 2 * inner.lines.len() {
                touched.sort_unstable();
                touched.dedup();
            }
        }
        touched.sort_unstable();
        touched.dedup();
        touched.into_iter().for_each(|number| inner.line(number).stir());
    }

    /// Whether those who wait for exactly these keys are having their turns.
    pub fn is_moving(&self, keys: &KeyRange) -> bool {
        let inner = &mut *self.inner.lock().unpoisoned();
        inner.numbers.get_mut(keys).is_some_and(|number| inner.lines[&*number].is_moving())
    }

    pub fn join(&self, condition: Condition, place: Place, waker: Waker) -> Seat {
        let inner = &mut *self.inner.lock().unpoisoned();
        inner.opened += 1;
        let line = *inner.numbers.get_or_insert_with(&condition.keys, || inner.opened);
        inner.lines.entry(line).or_default().join(place, condition.class, waker);
        self.parked.fetch_add(1, SeqCst);
        Seat { line, place, condition }
    }

    pub fn leave(&self, seat: Seat) {
        let mut inner = self.inner.lock().unpoisoned();
        let line = inner.line(seat.line);
        line.leave(seat.place, seat.condition.class);
        if line.is_empty() {
            inner.lines.remove(&seat.line);
            inner.numbers.remove(&seat.condition.keys);
        }
        self.parked.fetch_sub(1, SeqCst);
    }

    pub fn in_line<T>(&self, seat: &Seat, act: impl FnOnce(&mut Line, Place) -> T) -> T {
        act(self.inner.lock().unpoisoned().line(seat.line), seat.place)
    }
}

impl Inner {
    fn line(&mut self, number: u64) -> &mut Line {
        self.lines.get_mut(&number).expect("a line lasts while anyone stands in it")
    }
}
