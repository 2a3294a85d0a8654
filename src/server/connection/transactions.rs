//! Hands a connection's transactions to the engine, and keeps the views that they can read from.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::aside::Aside;
use super::context::{Context, Pause};
use super::outbox::Outbox;
use crate::model::{Error, ErrorKind, Reply, Request, Result};
use crate::server::budget::ParkedFrame;
use crate::txn::{Attempt, Haste, Step, View};

const MAX_VIEWS: usize = 64;

/// A worker's reusable reply is let go once it may have held more than this.
const KEPT_REPLY_BYTES: usize = 512 << 10;

/// Keeps an alarm within what an `Instant` can tell.
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

struct Running {
    attempt: Attempt,
    needs_claim: bool,
    /// Its next attempt is for a background thread, which has `attempt` while that is under way.
    is_slow: bool,
    aside: Option<Aside>,
    /// From when it is first parked.
    frame: Option<ParkedFrame>,
    alarm: Option<Instant>,
}

impl Running {
    /// For a pause of unknown length, through which others would go without the memory.
    fn give_up_claim(&mut self, outbox: &mut Outbox, cx: &Context) {
        outbox.settle_reservation(cx);
        (self.attempt.reply_limit, self.needs_claim) = (cx.room.reply, false);
    }
}

#[derive(Default)]
pub struct Transactions {
    /// One that could not run yet. Its frame stays first in the inbox.
    postponed: Option<Box<Running>>,
    views: Vec<(u64, View)>,
    views_opened: u64,
}

impl Transactions {
    /// Runs it and queues its reply, or gives what it has to wait for.
    #[inline]
    pub fn run(
        &mut self,
        id: u64,
        request: &Request<'_>,
        view: u64,
        frame: &[u8],
        outbox: &mut Outbox,
        cx: &mut Context,
    ) -> Result<Option<Pause>> {
        let mut txn = match self.postponed.take() {
            Some(postponed) => Running { alarm: None, ..*postponed },
            None => Running {
                attempt: self.first_attempt(request, view, cx)?,
                needs_claim: false,
                is_slow: false,
                aside: None,
                frame: None,
                alarm: None,
            },
        };
        let pause = loop {
            let step = if let Some(aside) = &txn.aside {
                let Some((step, attempt)) = aside.finish(cx) else { break Pause::Callback };
                (txn.attempt, txn.aside) = (attempt, None);
                let Some(step) = step else { continue };
                step
            } else if txn.needs_claim
                && let Some(pause) = outbox.reserve(txn.attempt.reply_limit, cx)?
            {
                break pause;
            } else if std::mem::take(&mut txn.is_slow) {
                let attempt = std::mem::replace(&mut txn.attempt, Attempt::new(0));
                txn.aside = Some(Aside::start(frame, request, attempt, cx)?);
                break Pause::Callback;
            } else {
                cx.engine.attempt(request, &mut txn.attempt, &mut cx.reply)
            };
            match step {
                // The claim keeps the replies that are built aside within the budget.
                Step::Slow if cx.shared.background.transactions.has_room() => {
                    (txn.is_slow, txn.needs_claim) = (true, true);
                }
                Step::Slow => txn.attempt.haste = Haste::Patient,
                Step::Blocked => {
                    txn.give_up_claim(outbox, cx);
                    break Pause::Engine;
                }
                Step::Parked(sleep) => {
                    txn.give_up_claim(outbox, cx);
                    if txn.frame.is_none() {
                        txn.frame = Some(cx.shared.budget.park(frame.len())?);
                    }
                    txn.alarm = Some(Instant::now() + sleep.min(LONGEST_SLEEP));
                    break Pause::Parked;
                }
                Step::ReplyTooLarge => {
                    txn.attempt.reply_limit = cx.shared.budget.next_reply_limit(txn.attempt.reply_limit);
                    txn.needs_claim = true;
                }
                Step::Done(outcome, ticket) => {
                    outbox.push_txn(id, outcome, ticket, request.writes(), cx);
                    outbox.settle_reservation(cx);
                    if txn.attempt.reply_limit > KEPT_REPLY_BYTES {
                        cx.reply = Reply::default();
                    }
                    return Ok(None);
                }
            }
        };
        cx.reply = Reply::default();
        self.postponed = Some(Box::new(txn));
        Ok(Some(pause))
    }

    #[inline]
    fn first_attempt(&self, request: &Request<'_>, view: u64, cx: &Context) -> Result<Attempt> {
        let mut attempt = Attempt::new(cx.room.reply);
        attempt.haste = Haste::Hurried;
        attempt.waiter = cx.engine.waiter(request, || Arc::new(cx.callback()).into());
        if view != 0 {
            if request.snapshot.is_some() {
                return Err(Error::bad_request(
                    "a transaction reads from a view or a snapshot, not from both",
                ));
            }
            attempt.view = Some(self.view(view)?);
        }
        Ok(attempt)
    }

    /// Whether the first request has been parked, and is not answered yet.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.postponed.as_ref().is_some_and(|txn| txn.frame.is_some() && txn.aside.is_none())
    }

    #[inline]
    pub fn is_postponed(&self) -> bool {
        self.postponed.is_some()
    }

    /// Whether a background thread has the first request, which may therefore commit at any moment.
    pub fn is_running_aside(&self) -> bool {
        self.postponed.as_ref().is_some_and(|txn| txn.aside.is_some())
    }

    /// When a parked transaction needs a turn, unless it is called back sooner.
    #[inline]
    pub fn alarm(&self) -> Option<Instant> {
        self.postponed.as_ref()?.alarm
    }

    /// For a connection that cannot run anything now, so that it holds up no other waiter.
    pub fn step_aside(&mut self) {
        if let Some(txn) = &mut self.postponed {
            txn.alarm = None;
            txn.attempt.waiter.iter_mut().for_each(|waiter| waiter.step_aside());
        }
    }

    pub fn check_room_for_view(&self) -> Result<()> {
        (self.views.len() < MAX_VIEWS)
            .then_some(())
            .ok_or_else(|| Error::too_large(format!("a connection may hold {MAX_VIEWS} views; close one")))
    }

    /// Gives its number.
    pub fn keep_view(&mut self, view: View) -> u64 {
        self.views_opened += 1;
        self.views.push((self.views_opened, view));
        self.views_opened
    }

    pub fn view(&self, number: u64) -> Result<View> {
        Ok(self.views[self.find_view(number)?].1.clone())
    }

    pub fn close_view(&mut self, number: u64) -> Result<()> {
        self.views.swap_remove(self.find_view(number)?);
        Ok(())
    }

    fn find_view(&self, number: u64) -> Result<usize> {
        self.views.iter().position(|(own, _)| *own == number).ok_or_else(|| {
            Error::new(
                ErrorKind::NoSuchSnapshot,
                format!("this connection has no open view numbered {number}"),
            )
        })
    }
}
