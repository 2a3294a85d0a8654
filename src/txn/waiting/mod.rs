//! Transactions that wait for an assertion to hold. One that waits holds no lock and no thread: it stands
//! in a line, and whoever runs it is woken when its turn has come, and keeps its one timer.

mod condition;
mod line;
mod lines;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Duration;

use self::condition::{Condition, asserts, keys_of, next_deadline};
use self::line::Place;
pub use self::lines::Lines;
use self::lines::Seat;
use super::operations::Run;
use crate::model::{ErrorKind, Request, Result, Wait};

/// One request's wait. Dropping it cancels the wait. Its times are the store's uptime.
pub struct Waiter {
    lines: Arc<Lines>,
    waker: Waker,
    place: Place,
    began: Duration,
    ends: Duration,
    /// When a deadline passes that may make its assertion hold. Only the first of a class keeps it.
    due: Option<Duration>,
    seat: Option<Seat>,
    has_stood_in_line: bool,
}

impl Waiter {
    pub fn new(lines: Arc<Lines>, wait: Wait, now: Duration, waker: Waker) -> Self {
        static NUMBER: AtomicU64 = AtomicU64::new(0);
        let micros = |time: Duration| i64::try_from(time.as_micros()).unwrap_or(i64::MAX);
        let place = (micros(now) - micros(wait.waited), NUMBER.fetch_add(1, Relaxed));
        let ends = now.saturating_add(wait.limit);
        Self { lines, waker, place, began: now, ends, due: None, seat: None, has_stood_in_line: false }
    }

    pub fn waited(&self, now: Duration) -> Duration {
        now - self.began
    }

    /// How long it may sleep unless it is woken; `None` if it has to run now.
    pub fn rest(&mut self, now: Duration) -> Option<Duration> {
        let seat = self.seat.as_ref().filter(|_| now < self.ends)?;
        let is_due = self.due.take_if(|due| *due <= now).is_some();
        let is_its_turn = self.lines.in_line(seat, |line, place| {
            if is_due {
                line.stir();
            }
            line.is_turn_of(place)
        });
        (!is_its_turn).then(|| self.sleep(now))
    }

    /// Gives up its turn, for one who cannot take it now. It keeps its place for when it next runs.
    pub fn step_aside(&mut self) {
        self.due = None;
        self.seat.take().into_iter().for_each(|seat| self.lines.leave(seat));
    }

    /// Decides on a run's outcome, under its locks. Gives how long to sleep, if it is to be set aside.
    pub fn park(
        &mut self,
        run: &mut Run<'_, '_, '_>,
        request: &Request<'_>,
        outcome: &Result<()>,
    ) -> Result<Option<Duration>> {
        if run.storage.time().uptime() >= self.ends {
            return Ok(None);
        }
        match outcome {
            Ok(()) => {
                let Some(index) = self.would_overtake(request) else { return Ok(None) };
                let (lines, seat) = self.stand(Condition::of(request, index));
                lines.in_line(seat, |line, _| line.stir());
            }
            Err(error) => {
                let Some(index) = error.op().filter(|_| error.kind() == ErrorKind::AssertFailed) else {
                    return Ok(None);
                };
                let (deadline, now_ms) = (next_deadline(run, request, index)?, run.storage.time().now_ms());
                let (lines, seat) = self.stand(Condition::of(request, index));
                let is_first = lines.in_line(seat, |line, place| {
                    line.stay(place);
                    line.is_first_of_class(place)
                });
                let left = deadline.map(|deadline| Duration::from_millis(deadline.saturating_sub(now_ms)));
                self.due =
                    left.filter(|_| is_first).map(|left| run.storage.time().uptime().saturating_add(left));
            }
        }
        Ok(Some(self.sleep(run.storage.time().uptime())))
    }

    /// An assertion for whose keys others have been woken and have yet to run. A newcomer goes behind
    /// them, or a holder that asks again at once would keep a lock for ever.
    fn would_overtake(&self, request: &Request<'_>) -> Option<usize> {
        if self.has_stood_in_line || self.lines.parked() == 0 {
            return None;
        }
        request.ops.iter().position(|op| asserts(op) && self.lines.is_moving(&keys_of(request, op)))
    }

    fn stand(&mut self, condition: Condition) -> (&Lines, &Seat) {
        if self.seat.as_ref().is_some_and(|seat| seat.condition != condition) {
            self.step_aside();
        }
        self.has_stood_in_line = true;
        let seat =
            self.seat.get_or_insert_with(|| self.lines.join(condition, self.place, self.waker.clone()));
        (&self.lines, seat)
    }

    fn sleep(&self, now: Duration) -> Duration {
        self.due.map_or(self.ends, |due| due.min(self.ends)).saturating_sub(now)
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.step_aside();
    }
}
