//! A connection with the retry tokens that outlive it: one for each place in a batch, under a
//! sequence that rises with each batch. So what a server remembers follows the callers, not the load.
//!
//! A batch takes effect in order, or says that it could not, even when part of it is resent while
//! the first copies are still on their way.

use std::hash::{BuildHasher, RandomState};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use super::call::{Call, Message};
use super::connection::{Connection, is_passing, out_of_turn, timed_out};
use super::dialer::{Dialer, reconnect_backoff};
use super::owner::Owner;
use super::slice::Slice;
use crate::model::{Error, ErrorKind, Reply, Request, Result, Token};
use crate::wire::{Answer, Command, Response};

/// The most requests in flight on one lane, and so the most tokens that it uses.
pub const MAX_BATCH: usize = 512;
const MAX_UNSENT_BYTES: usize = 4 << 20;
/// A connection heard from this recently is not worth a system call to see whether it still stands.
const FRESH: Duration = Duration::from_micros(200);

pub struct Lane {
    pub connection: Option<Connection>,
    /// The view that requests read from, or 0. A view lives on one connection, so there is no other.
    pub view: u64,
    first_token: u128,
    sequence: u64,
    /// The shortest that any of its connections has announced.
    retry_window: Duration,
    owner: Owner,
}

impl Lane {
    pub fn new(connection: Option<Connection>) -> Self {
        // A forked child draws the same `RandomState` as its parent and its siblings.
        let (owner, now) = (Owner::this_process(), SystemTime::now());
        let random = |half: u8| u128::from(RandomState::new().hash_one((half, owner, now)));
        let first_token = random(0) << 64 | random(1);
        Self { connection, view: 0, first_token, sequence: 0, retry_window: Duration::MAX, owner }
    }

    pub fn call(
        &mut self,
        dialer: &Dialer,
        message: Message<'_, '_>,
        reply: &mut Reply,
    ) -> Result<Option<Answer>> {
        let mut calls = [Call::new(message, reply)];
        // The call's own outcome says all that the exchange's would.
        let _ = self.exchange(dialer, &mut calls);
        let [call] = calls;
        call.into_outcome()
    }

    pub fn command(&mut self, dialer: &Dialer, command: &Command) -> Result<Answer> {
        self.call(dialer, Message::Command(command), &mut Reply::default())?.ok_or_else(out_of_turn)
    }

    /// Lets go of the view, and keeps the connection for other calls.
    pub fn close_view(&mut self) {
        let close = Command::CloseView(std::mem::take(&mut self.view));
        self.connection.take_if(|connection| !(self.owner.is_this_process() && connection.tell(&close)));
    }

    /// Runs a transaction that may wait for `limit`. Its slices share one token and sequence, so that a
    /// copy of an earlier one that is still on its way cannot commit as well.
    pub fn wait(
        &mut self,
        dialer: &Dialer,
        request: &Request<'_>,
        limit: Duration,
        reply: &mut Reply,
    ) -> Result<()> {
        self.begin_batch();
        let (mut slice, mut in_doubt) = (Slice::first(limit), false);
        loop {
            let mut calls = [Call::new(Message::Txn(request), reply)];
            (calls[0].slice, calls[0].in_doubt) = (Some(slice), in_doubt);
            let _ = self.settle(dialer, &mut calls);
            let [call] = calls;
            (slice, in_doubt) = (call.slice.unwrap_or(slice), call.in_doubt);
            match (call.into_outcome(), slice.next()) {
                (Err(error), Some(next)) if error.kind() == ErrorKind::AssertFailed => slice = next,
                (Err(error), _) => return Err(error),
                (Ok(_), _) => {
                    reply.waited =
                        if reply.replayed { Duration::ZERO } else { reply.waited.saturating_add(slice.sent) };
                    return Ok(());
                }
            }
        }
    }

    /// Ends every call. An error is why the server was given up on; the calls have it too.
    pub fn exchange(&mut self, dialer: &Dialer, calls: &mut [Call<'_, '_>]) -> Result<()> {
        self.begin_batch();
        self.settle(dialer, calls)
    }

    fn begin_batch(&mut self) {
        if !self.owner.is_this_process() {
            *self = Self { view: self.view, ..Self::new(None) };
        }
        self.sequence += 1;
    }

    fn settle(&mut self, dialer: &Dialer, calls: &mut [Call<'_, '_>]) -> Result<()> {
        let started = Stopwatch::start();
        let waits = calls.first().and_then(|call| call.slice).map_or(Duration::ZERO, |slice| slice.length());
        let mut deadline = dialer.deadline() + waits;
        let (mut backoff, mut refusal) = (reconnect_backoff(), None);
        loop {
            let Err(cause) = self.attempt(dialer, calls, &started, &mut deadline) else { return Ok(()) };
            // Busy, about the whole connection, is the server's word that it ran nothing further.
            let may_have_run = cause.kind() != ErrorKind::Busy;
            for call in calls.iter_mut().filter(|call| call.is_open()) {
                call.in_doubt |= call.id.take().is_some() && may_have_run;
            }
            // A cluster without a leader says so every few seconds, and the time may run out in between.
            let cause = match &refusal {
                Some(refusal) if cause.kind() == ErrorKind::Unreachable => {
                    Error::new(cause.kind(), format!("{cause}; before that it said: {refusal}"))
                }
                _ => cause,
            };
            refusal = if may_have_run { refusal } else { Some(cause.to_string()) };
            let cause = dialer.blame(cause);
            let pause = backoff.next_pause();
            if dialer.options.retry
                && self.view == 0
                && is_passing(&cause)
                && Instant::now() + pause < deadline
            {
                fail_what_cannot_be_resent(calls, &cause);
            } else {
                calls.iter_mut().filter(|call| call.is_open()).for_each(|call| call.fail(cause.clone()));
            }
            if !calls.iter().any(Call::is_open) {
                return Err(cause);
            }
            thread::sleep(pause);
        }
    }

    /// Keeps the connection only if every reply came.
    fn attempt(
        &mut self,
        dialer: &Dialer,
        calls: &mut [Call<'_, '_>],
        started: &Stopwatch,
        deadline: &mut Instant,
    ) -> Result<()> {
        let mut connection = self.connect(dialer, *deadline)?;
        // The other half of the window is for the copy to get there.
        if calls.iter().any(|call| call.is_open() && call.writes && call.in_doubt)
            && started.elapsed() >= self.retry_window / 2
        {
            *deadline = Instant::now();
            let message = "the connection was lost, and the server's retry window is too far gone to resend";
            return Err(Error::new(ErrorKind::Unreachable, message));
        }
        let last_write = calls.iter().rposition(|call| call.writes).unwrap_or(0);
        let mut queued = 0;
        for awaited in 0..calls.len() {
            while queued < calls.len() && (queued <= awaited || connection.unsent_bytes() < MAX_UNSENT_BYTES)
            {
                if calls[queued].is_open() {
                    self.queue(dialer, &mut connection, &mut calls[queued], queued, queued < last_write);
                }
                queued += 1;
            }
            let call = &mut calls[awaited];
            if call.is_open() {
                let patience = (!call.is_slow()).then_some(*deadline);
                match connection.receive(patience, call.reply)?.ok_or_else(timed_out)? {
                    (id, response) if Some(id) == call.id => call.answer(response)?,
                    (0, Response::Error(refusal)) => return Err(refusal),
                    _ => return Err(out_of_turn()),
                }
                *deadline = dialer.deadline();
            }
        }
        self.connection = Some(connection);
        Ok(())
    }

    fn connect(&mut self, dialer: &Dialer, deadline: Instant) -> Result<Connection> {
        self.connection.take_if(|connection| {
            (self.view == 0 && connection.is_outdated())
                || (connection.silence() > FRESH && connection.is_stale())
        });
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None if self.view == 0 => dialer.dial(deadline)?,
            None => {
                let message =
                    "the snapshot ended with its connection, or is a parent process's; open it again";
                return Err(Error::new(ErrorKind::Unreachable, message));
            }
        };
        self.retry_window = self.retry_window.min(connection.retry_window);
        Ok(connection)
    }

    fn queue(
        &self,
        dialer: &Dialer,
        connection: &mut Connection,
        call: &mut Call<'_, '_>,
        place: usize,
        write_follows: bool,
    ) {
        let wait = call.slice.as_mut().map(|slice| slice.send(self.retry_window));
        let queued = match call.message {
            Message::Command(command) => Ok(connection.queue_command(command)),
            Message::Txn(request) if call.writes && dialer.options.retry && self.view == 0 => {
                let bytes = self.first_token.wrapping_add(place as u128).to_le_bytes();
                let own = Token { scope: &[], bytes: &bytes, sequence: self.sequence, resent: false };
                // `resent` has a refusal remembered. Without that, a write refused in its turn could
                // succeed when resent, after the writes that were meant to follow it.
                let token = Token { resent: call.in_doubt || write_follows, ..request.token.unwrap_or(own) };
                connection.queue_txn(&Request { token: Some(token), wait, ..copy(request) }, 0)
            }
            Message::Txn(request) if wait.is_some() => {
                connection.queue_txn(&Request { wait, ..copy(request) }, 0)
            }
            Message::Txn(request) => connection.queue_txn(request, self.view),
        };
        match queued {
            Ok(id) => call.id = Some(id),
            Err(refusal) => call.fail(refusal),
        }
    }
}

/// Commands have no tokens, and a read that ran again might see the writes that follow it.
fn fail_what_cannot_be_resent(calls: &mut [Call<'_, '_>], cause: &Error) {
    let last_write = calls.iter().rposition(|call| call.writes && call.in_doubt);
    for (place, call) in calls.iter_mut().enumerate().filter(|(_, call)| call.is_open() && call.in_doubt) {
        let unsafe_again = match call.message {
            Message::Command(_) => call.writes,
            Message::Txn(_) => !call.writes && Some(place) < last_write,
        };
        if unsafe_again {
            call.fail(cause.clone());
        }
    }
}

fn copy<'a>(request: &'a Request<'_>) -> Request<'a> {
    Request {
        keys: request.keys[..].into(),
        ranges: request.ranges.clone(),
        ops: request.ops[..].into(),
        durability: request.durability,
        snapshot: request.snapshot,
        token: request.token,
        wait: request.wait,
    }
}

/// Counts the time that this machine sleeps too, which an `Instant` alone does not.
struct Stopwatch(Instant, SystemTime);

impl Stopwatch {
    fn start() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    fn elapsed(&self) -> Duration {
        self.0.elapsed().max(self.1.elapsed().unwrap_or_default())
    }
}
