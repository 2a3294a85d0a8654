//! Hands a connection's transactions to the engine, and keeps the views that they can read from.

use super::context::{Context, Pause};
use super::outbox::Outbox;
use crate::model::{Error, ErrorKind, Reply, Request, Result};
use crate::txn::{Attempt, Step, View};

const MAX_VIEWS: usize = 64;

/// A worker's reusable reply is let go once it may have held more than this.
const KEPT_REPLY_BYTES: usize = 512 << 10;

struct Running {
    attempt: Attempt,
    needs_claim: bool,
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
        outbox: &mut Outbox,
        cx: &mut Context,
    ) -> Result<Option<Pause>> {
        let mut txn = match self.postponed.take() {
            Some(postponed) => *postponed,
            None => Running { attempt: self.first_attempt(request, view, cx)?, needs_claim: false },
        };
        let pause = loop {
            if txn.needs_claim
                && let Some(pause) = outbox.reserve(txn.attempt.reply_limit, cx)?
            {
                break pause;
            }
            match cx.engine.attempt(request, &mut txn.attempt, &mut cx.reply) {
                Step::Blocked => break Pause::Engine,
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
        if view != 0 {
            if request.snapshot.is_some() {
                return Err(Error::bad_request(
                    "a transaction reads from a view or a snapshot, not from both",
                ));
            }
            attempt.view = Some(self.views[self.find_view(view)?].1.clone());
        }
        Ok(attempt)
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
