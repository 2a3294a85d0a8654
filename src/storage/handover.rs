//! One writer at a time, and whoever needs it next takes over. This is group commit: while one thread
//! writes, the commits of the others gather, and the next turn writes them all.

use std::ops::{Deref, DerefMut};

use super::sync::{Condvar, Mutex, Unpoisoned};

pub struct Handover<W> {
    seat: Mutex<Seat<W>>,
    vacated: Condvar,
}

struct Seat<W> {
    writer: Option<Box<W>>,
    waiting: usize,
}

/// The writer, until this is dropped.
pub struct Turn<'a, W> {
    handover: &'a Handover<W>,
    writer: Option<Box<W>>,
}

impl<W> Handover<W> {
    pub fn new(writer: W) -> Self {
        Self {
            seat: Mutex::new(Seat { writer: Some(Box::new(writer)), waiting: 0 }),
            vacated: Condvar::new(),
        }
    }

    pub fn take(&self) -> Turn<'_, W> {
        self.take_unless(|| false).expect("nothing else ends the wait")
    }

    /// Waits for a turn, unless another thread's turn makes `done` true first.
    pub fn take_unless(&self, done: impl Fn() -> bool) -> Option<Turn<'_, W>> {
        let mut seat = self.seat.lock().unpoisoned();
        while !done() {
            if let Some(writer) = seat.writer.take() {
                return Some(Turn { handover: self, writer: Some(writer) });
            }
            seat.waiting += 1;
            seat = self.vacated.wait(seat).unpoisoned();
            seat.waiting -= 1;
        }
        None
    }
}

impl<W> Drop for Turn<'_, W> {
    fn drop(&mut self) {
        let mut seat = self.handover.seat.lock().unpoisoned();
        seat.writer = self.writer.take();
        let anyone_waits = seat.waiting > 0;
        drop(seat);
        if anyone_waits {
            self.handover.vacated.notify_all();
        }
    }
}

impl<W> Deref for Turn<'_, W> {
    type Target = W;

    fn deref(&self) -> &W {
        self.writer.as_ref().expect("it is given back only on drop")
    }
}

impl<W> DerefMut for Turn<'_, W> {
    fn deref_mut(&mut self) -> &mut W {
        self.writer.as_mut().expect("it is given back only on drop")
    }
}
