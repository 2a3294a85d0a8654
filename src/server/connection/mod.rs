//! One client's connection: its turns, its deadlines and its end.
//!
//! A request goes from `intake` through `session` and `transactions` to the engine, and its reply waits in `outbox`.
//! A connection never blocks, and between turns holds no lock and only the bytes that it must.

mod aside;
mod context;
mod gets;
mod inbox;
mod intake;
mod outbox;
mod relay;
mod session;
mod transactions;
mod watcher;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::event::Event;
use mio::{Registry, Token};
use tracing::{debug, warn};

pub use self::context::Context;
use self::context::Pause;
use self::inbox::Inbox;
use self::intake::{End, Intake};
use self::outbox::Outbox;
pub use self::relay::UPSTREAM;
use self::session::Session;
use super::budget::{Claim, PATIENCE};
use super::net::Stream;
use super::settings::Grant;
use crate::cluster::call::Greeting;
use crate::model::{Error, ErrorKind};

/// What a client must move in each `PATIENCE`, while it holds memory that others wait for.
const MIN_PROGRESS: u64 = 64 << 10;

/// How long a stopping server goes on reading from a client that never pauses.
const LAST_READS: Duration = Duration::from_secs(1);

/// Input that meets a closed socket resets the connection, and may destroy replies on their way. So
/// the socket stays open until the client has been quiet for a moment, or for `MAX_LINGER`.
const QUIET: Duration = Duration::from_millis(50);
const MAX_LINGER: Duration = Duration::from_secs(2);

/// Memory is accounted in these steps, so that small requests touch no shared counter.
const ACCOUNTING_BYTES: usize = 1024;

/// What a connection needs after its turn.
pub enum Next {
    /// An event, a callback or a tick.
    Sleep,
    Again,
    /// A turn at the end of this round, to send its replies.
    Reply,
    AwaitEngine,
    /// It is another member's link from now on.
    HandOver(Box<(Greeting, Arc<Grant>)>),
    Close,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Serving,
    /// Sending its last replies.
    Closing,
    Lingering {
        last_input: Instant,
    },
}

pub struct Connection {
    stream: Stream,
    inbox: Inbox,
    session: Session,
    outbox: Outbox,
    phase: Phase,
    phase_since: Instant,
    /// When the client last kept up, and the stream's count of bytes then.
    kept_up: (Instant, u64),
    /// The memory that the cache has made room for, and the part of it that is buffered without a claim.
    charged: usize,
    unclaimed: usize,
}

impl Connection {
    pub fn new(stream: Stream, cx: &Context) -> Self {
        Self {
            stream,
            inbox: Inbox::default(),
            session: Session::new(cx.policy.admit(None)),
            outbox: Outbox::default(),
            phase: Phase::Serving,
            phase_since: cx.now,
            kept_up: (cx.now, 0),
            charged: 0,
            unclaimed: 0,
        }
    }

    #[inline]
    pub fn note(&mut self, event: &Event) {
        match &mut self.session.relay {
            _ if event.token().0 & UPSTREAM == 0 => self.stream.note(event),
            relay => relay.iter_mut().for_each(|relay| relay.note(event)),
        }
    }

    pub fn peer(&self) -> String {
        self.stream.peer()
    }

    /// Whether time alone can give it something to do.
    #[inline]
    pub fn needs_ticks(&self) -> bool {
        self.has_deadline() || self.session.is_watching()
    }

    /// Gives whether it needs a turn.
    pub fn tick(&mut self, now: Instant) -> bool {
        if self.outbox.claim().is_some() {
            self.stream.assume_ready(); // The event comes only once much has left; this shows any progress.
        }
        self.has_deadline() || self.session.is_mark_due(now)
    }

    #[inline]
    pub fn alarm(&self) -> Option<Instant> {
        self.session.transactions.alarm()
    }

    #[inline]
    fn has_deadline(&self) -> bool {
        self.phase != Phase::Serving
            || self.is_stranger()
            || !self.inbox.bytes().is_empty() && self.alarm().is_none()
            || self.outbox.claim().is_some()
    }

    /// What has reached the socket by now counts as accepted.
    pub fn prepare_to_stop(&mut self) -> bool {
        self.stream.assume_ready();
        true
    }

    /// Ends the connection if it has sent requests to one who no longer leads. Gives whether it needs a turn.
    pub fn review_route(&mut self, cx: &mut Context) -> bool {
        let Some(relay) = &self.session.relay else { return false };
        if relay.is_outdated(cx) {
            self.stop_serving(None, cx);
        }
        true
    }

    /// Ends the connection if its access token has changed or gone. Gives whether it did.
    pub fn review_grant(&mut self, cx: &mut Context) -> bool {
        let revoked = self.session.grant.as_ref().is_some_and(|grant| !cx.policy.honours(grant));
        if revoked {
            let error =
                Error::new(ErrorKind::Unauthorized, "the server's access tokens changed; connect again");
            self.stop_serving(Some((0, error)), cx);
        }
        revoked
    }

    #[inline]
    pub fn take_turn(
        &mut self,
        cx: &mut Context,
        scratch: &mut [u8],
        registry: &Registry,
    ) -> io::Result<Next> {
        cx.room = cx.shared.budget.room(|| cx.shared.connections());
        let next = match self.phase {
            Phase::Lingering { last_input } => self.linger(last_input, cx, scratch),
            _ => self.serve(cx, scratch),
        };
        self.outbox.end_turn(cx);
        let ((input, unclaimed_input), (output, unclaimed_output)) =
            (self.inbox.memory(), self.outbox.memory());
        let mut fixed = ACCOUNTING_BYTES + self.stream.memory();
        if let Some(relay) = &mut self.session.relay {
            fixed += relay.memory();
            relay.watch(registry, cx.slot)?;
        }
        self.account(fixed + input + output, unclaimed_input + unclaimed_output, cx);
        cx.charge_for_copies(0);
        self.stream.watch_for_room(registry, Token(cx.slot))?;
        next
    }

    pub fn close(mut self, cx: &Context) -> Stream {
        self.account(0, 0, cx);
        self.stream
    }

    #[inline]
    fn serve(&mut self, cx: &mut Context, scratch: &mut [u8]) -> io::Result<Next> {
        if self.outbox.unsent() > 0 || !self.stream.is_flushed() {
            self.outbox.flush(&mut self.stream, cx)?;
        }
        let mut pause =
            if self.phase == Phase::Serving { self.run_requests(cx, scratch)? } else { Pause::Closing };
        let is_ending = self.stream.has_hung_up() || cx.stopping.is_some();
        match self
            .session
            .relay
            .as_mut()
            .and_then(|relay| relay.pump(is_ending, &mut self.outbox, cx, scratch))
        {
            Some(Pause::Closing) => {
                self.stop_serving(None, cx);
                pause = Pause::Closing;
            }
            Some(of_relay) if pause != Pause::Turn => pause = of_relay,
            _ => {}
        }
        if matches!(pause, Pause::Output | Pause::Callback) {
            self.session.transactions.step_aside();
        }
        if pause == Pause::Input && cx.gathers_replies && self.outbox.has_small_reply() {
            return Ok(Next::Reply);
        }
        let made_room = self.outbox.flush(&mut self.stream, cx)?;
        self.check_deadlines(cx)?;
        if let Some(greeting) = self.session.greeting.take_if(|_| self.outbox.unsent() == 0) {
            return Ok(Next::HandOver(greeting));
        }
        Ok(match pause {
            Pause::Closing if self.outbox.unsent() == 0 && self.stream.is_flushed() => {
                self.stream.finish()?;
                (self.phase, self.phase_since) = (Phase::Lingering { last_input: cx.now }, cx.now);
                self.stream.assume_ready();
                Next::Again
            }
            Pause::Turn => Next::Again,
            Pause::Output if made_room => Next::Again,
            Pause::Engine => Next::AwaitEngine,
            _ if self.outbox.awaits_sync() => Next::AwaitEngine,
            _ => Next::Sleep,
        })
    }

    #[inline]
    fn run_requests(&mut self, cx: &mut Context, scratch: &mut [u8]) -> io::Result<Pause> {
        if self.cancel_wait(cx) {
            return Ok(Pause::Closing);
        }
        if let Some(last_word) = self.session.relay.as_mut().and_then(|relay| relay.last_word.take()) {
            return Ok(self.part(Some(*last_word), cx));
        }
        let may_read = cx.stopping.is_none_or(|since| cx.now - since < LAST_READS);
        let mut intake = Intake { session: &mut self.session, outbox: &mut self.outbox, cx, spent: 0 };
        let last_word = match intake.run(&mut self.stream, &mut self.inbox, scratch, may_read) {
            // The leader then answers what has arrived, and ends any wait, as it does for a client that has gone.
            Ok(Pause::Input) if cx.stopping.is_some() && self.finish_relay() => return Ok(Pause::Input),
            Ok(Pause::Input) if cx.stopping.is_some() => Some((0, shutting_down())),
            Ok(Pause::Input) if self.session.grant.is_none() && self.is_overdue(cx) => {
                let message =
                    format!("no access token came within {:?} (auth_timeout)", cx.policy.auth_timeout);
                Some((0, Error::new(ErrorKind::Unauthorized, message)))
            }
            Ok(Pause::Input) => {
                return Ok(self.session.advance_watch(&mut self.outbox, cx).unwrap_or(Pause::Input));
            }
            Ok(pause) => return Ok(if self.cancel_wait(cx) { Pause::Closing } else { pause }),
            Err(End::Finished) if self.finish_relay() => return Ok(Pause::Input),
            Err(End::Finished) => None,
            Err(End::Refused(id, error)) => Some((id, error)),
            Err(End::Foreign(answer)) => {
                self.outbox.push_bytes(answer.as_bytes(), cx);
                None
            }
            Err(End::Failed(error)) => return Err(error),
        };
        Ok(self.part(last_word, cx))
    }

    fn finish_relay(&mut self) -> bool {
        self.session.relay.as_mut().is_some_and(|relay| relay.finish())
    }

    /// Stops serving. A last word waits behind the replies that the leader still owes.
    fn part(&mut self, last_word: Option<(u64, Error)>, cx: &mut Context) -> Pause {
        match (&mut self.session.relay, last_word) {
            (Some(relay), Some(last_word)) if !relay.is_answered() => {
                relay.drain(cx);
                relay.last_word = Some(last_word.into());
                Pause::Callback
            }
            (_, last_word) => {
                self.stop_serving(last_word, cx);
                Pause::Closing
            }
        }
    }

    /// Ends the connection if it has a wait that the client has left, or the server will not see out.
    /// Gives whether it did.
    #[inline]
    fn cancel_wait(&mut self, cx: &mut Context) -> bool {
        if !self.session.transactions.is_waiting() {
            return false;
        }
        let cause = match cx.stopping {
            Some(_) => shutting_down(),
            None if self.stream.has_hung_up() => {
                Error::new(ErrorKind::Busy, "the client has closed its side, which cancels a wait")
            }
            None => return false,
        };
        self.stop_serving(Some((0, cause)), cx);
        true
    }

    fn stop_serving(&mut self, last_word: Option<(u64, Error)>, cx: &mut Context) {
        // An error would say that the requests left unanswered did not run.
        let may_speak = !self.stream.is_handshaking()
            && !self.session.transactions.is_running_aside()
            && self.session.relay.as_ref().is_none_or(|relay| relay.is_answered());
        if let Some((id, error)) = last_word.filter(|_| may_speak) {
            debug!("closing the connection of {}: {error}", self.peer());
            self.outbox.push_error(id, &error, cx);
        }
        self.outbox.settle_reservation(cx);
        (self.session, self.inbox) = Default::default();
        (self.phase, self.phase_since) = (Phase::Closing, cx.now);
    }

    fn is_stranger(&self) -> bool {
        self.session.grant.is_none() || self.stream.is_handshaking()
    }

    fn is_overdue(&self, cx: &Context) -> bool {
        cx.now - self.phase_since > cx.policy.auth_timeout
    }

    /// The deadlines that end a connection without a word, because the client would not read one.
    #[inline]
    fn check_deadlines(&mut self, cx: &Context) -> io::Result<()> {
        let timed_out = |cause| Err(io::Error::new(io::ErrorKind::TimedOut, cause));
        if self.phase == Phase::Serving && self.is_stranger() && self.is_overdue(cx) {
            return timed_out("it did not finish its greeting in time");
        }
        if self.phase == Phase::Closing && cx.now - self.phase_since > cx.policy.frame_timeout {
            return timed_out("it did not take its last replies in time");
        }
        let claims = [self.inbox.unfilled_claim(), self.outbox.claim().filter(|_| self.stream.is_full())];
        let mut held = claims.into_iter().flatten().filter(|claim| claim.is_granted()).peekable();
        if held.peek().is_none() || self.stream.bytes_moved() - self.kept_up.1 >= MIN_PROGRESS {
            self.kept_up = (cx.now, self.stream.bytes_moved());
        } else if cx.now - self.kept_up.0 >= PATIENCE && held.any(Claim::keeps_others_waiting) {
            warn!(
                "{} stalled in a large frame while others waited for memory, and is disconnected",
                self.peer()
            );
            return timed_out("it stalled");
        }
        Ok(())
    }

    fn linger(&mut self, last_input: Instant, cx: &Context, scratch: &mut [u8]) -> io::Result<Next> {
        // Much may still be on its way to a client that has been slow to read.
        let quiet = if self.stream.ever_filled() { MAX_LINGER } else { QUIET };
        Ok(match self.stream.read(scratch)? {
            None => Next::Close,
            Some(_) if cx.now - self.phase_since > MAX_LINGER => Next::Close,
            Some(0) if cx.now - last_input > quiet => Next::Close,
            Some(0) => Next::Sleep,
            Some(_) => {
                self.phase = Phase::Lingering { last_input: cx.now };
                Next::Again
            }
        })
    }

    #[inline]
    fn account(&mut self, total: usize, unclaimed: usize, cx: &Context) {
        let [total, unclaimed] = [total, unclaimed].map(|bytes| bytes - bytes % ACCOUNTING_BYTES);
        cx.recharge(&mut self.charged, total);
        cx.shared.budget.recount_unclaimed(&mut self.unclaimed, unclaimed);
    }
}

fn shutting_down() -> Error {
    Error::new(ErrorKind::Busy, "the server is shutting down; try again later")
}
