//! The lock table: shared and exclusive locks on keys and ranges. A transaction claims all of its locks
//! at once, in key order, and gets them when no earlier claim conflicts. So there are no deadlocks, and
//! nobody starves. Locks are held only while a thread runs the transaction, so claims are few.

use std::ops::Range;

use smallvec::SmallVec;

use super::sync::{Condvar, Mutex, Unpoisoned};
use crate::model::Mode;
use crate::storage::Span;

/// Most locks are held for less time than it takes to sleep and wake.
const SPINS_BEFORE_SLEEP: usize = if cfg!(test) { 1 } else { 20 };

#[derive(Default)]
pub struct Claim {
    bytes: SmallVec<[u8; 128]>,
    keys: SmallVec<[(Range<u32>, Mode); 4]>,
    ranges: Vec<(Range<u32>, Range<u32>, Mode)>,
    /// Its transaction may take long, or waits for one that may.
    pub is_slow: bool,
}

impl Claim {
    /// Keys are added in key order, each once.
    #[inline]
    pub fn add_key(&mut self, key: &[u8], mode: Mode) {
        let key = self.store(key);
        self.keys.push((key, mode));
    }

    pub fn add_range(&mut self, span: Span<'_>, mode: Mode) {
        let (start, end) = (self.store(span.start), self.store(span.end));
        self.ranges.push((start, end, mode));
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        let (fewer, more) = if self.keys.len() <= other.keys.len() { (self, other) } else { (other, self) };
        let same_key = fewer.keys.iter().any(|(key, mode)| {
            let found = more.keys.binary_search_by(|(held, _)| more.get(held).cmp(fewer.get(key)));
            found.is_ok_and(|index| clash(*mode, more.keys[index].1))
        });
        let ranges_meet = |(span, mode): (Span<'_>, Mode)| {
            other.spans().any(|(held, other)| clash(mode, other) && held.overlaps(span))
        };
        same_key
            || self.has_key_in_ranges_of(other)
            || other.has_key_in_ranges_of(self)
            || self.spans().any(ranges_meet)
    }

    fn has_key_in_ranges_of(&self, other: &Self) -> bool {
        other.spans().any(|(span, mode)| {
            let from_start = &self.keys[self.keys.partition_point(|(key, _)| self.get(key) < span.start)..];
            from_start
                .iter()
                .take_while(|(key, _)| self.get(key) < span.end)
                .any(|(_, own)| clash(mode, *own))
        })
    }

    fn spans(&self) -> impl Iterator<Item = (Span<'_>, Mode)> {
        self.ranges
            .iter()
            .map(|(start, end, mode)| (Span { start: self.get(start), end: self.get(end) }, *mode))
    }

    #[inline]
    fn store(&mut self, bytes: &[u8]) -> Range<u32> {
        self.bytes.extend_from_slice(bytes);
        (self.bytes.len() - bytes.len()) as u32..self.bytes.len() as u32
    }

    fn get(&self, range: &Range<u32>) -> &[u8] {
        &self.bytes[range.start as usize..range.end as usize]
    }
}

fn clash(one: Mode, other: Mode) -> bool {
    one.max(other) == Mode::Write
}

#[derive(Default)]
pub struct LockTable {
    queue: Mutex<Queue>,
    released: Condvar,
}

#[derive(Default)]
struct Queue {
    /// Granted and waiting, in the order of their numbers.
    claims: Vec<(u64, Claim)>,
    next_number: u64,
    sleepers: usize,
}

/// The locks of one claim, until this is dropped.
pub struct Locks<'a> {
    table: &'a LockTable,
    number: u64,
}

impl LockTable {
    #[inline]
    pub fn lock(&self, claim: Claim) -> Locks<'_> {
        self.lock_unless_slow(claim, false).expect("it waits for any claim")
    }

    /// If `is_hurried`, it gives `None` rather than wait for a slow claim.
    #[inline]
    pub fn lock_unless_slow(&self, mut claim: Claim, is_hurried: bool) -> Option<Locks<'_>> {
        let mut queue = self.queue.lock().unpoisoned();
        let (mut ahead, mut is_behind_slow) = (SmallVec::<[u64; 4]>::new(), false);
        for (number, earlier) in queue.claims.iter().filter(|(_, earlier)| earlier.conflicts_with(&claim)) {
            ahead.push(*number);
            is_behind_slow |= earlier.is_slow;
        }
        if is_behind_slow && is_hurried {
            return None;
        }
        claim.is_slow |= is_behind_slow;
        let number = queue.next_number;
        queue.next_number += 1;
        queue.claims.push((number, claim));

        let mut spins = 0;
        while !ahead.is_empty() && queue.claims.iter().any(|(number, _)| ahead.contains(number)) {
            if spins < SPINS_BEFORE_SLEEP {
                spins += 1;
                drop(queue);
                (0..16).for_each(|_| std::hint::spin_loop());
                queue = self.queue.lock().unpoisoned();
            } else {
                queue.sleepers += 1;
                queue = self.released.wait(queue).unpoisoned();
                queue.sleepers -= 1;
            }
        }
        Some(Locks { table: self, number })
    }

    /// Transactions that hold or await locks.
    pub fn len(&self) -> usize {
        self.queue.lock().unpoisoned().claims.len()
    }
}

impl Drop for Locks<'_> {
    #[inline]
    fn drop(&mut self) {
        let mut queue = self.table.queue.lock().unpoisoned();
        queue.claims.retain(|(number, _)| *number != self.number);
        let anyone_sleeps = queue.sleepers > 0;
        drop(queue);
        if anyone_sleeps {
            self.table.released.notify_all();
        }
    }
}
