//! A connection's replies, encoded at once and sent in order. None leaves before its ticket is reached.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;
use std::{io, mem};

use super::context::{Context, Pause};
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, RecordRef, Result, Revision};
use crate::server::budget::Claim;
use crate::server::net::Stream;
use crate::txn::Ticket;
use crate::wire::{Answer, get_response};

const MAX_SPARE_BYTES: usize = 512 << 10;
const SMALL_REPLY_BYTES: usize = 2 << 10;
const KEPT_GATES: usize = 4;

/// Holds back one reply, and so all behind it.
struct Gate {
    span: Range<usize>,
    ticket: Ticket,
    id: u64,
    /// When the request ran, if it committed.
    committed: Option<Instant>,
}

#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    sent: usize,
    gates: VecDeque<Gate>,
    /// Covers `bytes`, which then take no further reply until they have all left.
    claim: Option<Claim>,
    /// For a reply that is yet to be built.
    next_claim: Option<Claim>,
    socket_is_full: bool,
    has_spare: bool,
}

impl Outbox {
    #[inline]
    pub fn unsent(&self) -> usize {
        self.bytes.len() - self.sent
    }

    pub fn awaits_sync(&self) -> bool {
        !self.gates.is_empty()
    }

    /// Whether all that it holds could leave now, and is cheap to keep for a moment.
    pub fn has_small_reply(&self) -> bool {
        self.gates.is_empty() && !self.socket_is_full && (1..=SMALL_REPLY_BYTES).contains(&self.unsent())
    }

    pub fn claim(&self) -> Option<&Claim> {
        self.claim.as_ref()
    }

    /// Its memory, and the part of it that no claim covers.
    pub fn memory(&self) -> (usize, usize) {
        let total = self.bytes.capacity() + self.gates.capacity() * size_of::<Gate>();
        (total, if self.claim.is_some() { 0 } else { total })
    }

    #[inline]
    pub fn is_full(&self, cx: &Context) -> bool {
        self.unsent() + self.gates.len() * size_of::<Gate>() > cx.room.unsent
            || self.claim.is_some()
            || (self.socket_is_full && !cx.room.tolerates_backlog)
    }

    /// Gets room for a reply that is too large to go without a claim, or says what that waits for.
    pub fn reserve(&mut self, bytes: usize, cx: &mut Context) -> Result<Option<Pause>> {
        self.next_claim.take_if(|claim| claim.bytes() < bytes);
        let claim = match &mut self.next_claim {
            Some(claim) => claim,
            None if self.socket_is_full => return Ok(Some(Pause::Output)),
            none => none.insert(cx.shared.budget.claim_for_reply(bytes, cx.callback())),
        };
        match claim.waiting() {
            Some(waited) if waited > cx.policy.frame_timeout => Err(Error::new(
                ErrorKind::Busy,
                format!("no memory came free for a reply of up to {}; try again later", Size(bytes as u64)),
            )),
            Some(_) => Ok(Some(Pause::Callback)),
            None => {
                cx.charge_for_copies(bytes);
                Ok(None)
            }
        }
    }

    /// Ends what `reserve` began, once the reply is in or is no longer to come.
    #[inline]
    pub fn settle_reservation(&mut self, cx: &Context) {
        if let Some(mut claim) = self.next_claim.take()
            && claim.waiting().is_none()
            && self.unsent() > cx.room.reply
        {
            self.bytes.shrink_to_fit();
            claim.shrink_to(self.bytes.len());
            self.claim = Some(claim);
        }
    }

    /// Adds the outcome of a transaction, whose results are in `cx.reply`.
    #[inline]
    pub fn push_txn(&mut self, id: u64, outcome: Result<()>, ticket: Ticket, writes: bool, cx: &mut Context) {
        let start = self.buffer(cx).len();
        match &outcome {
            Ok(()) => cx.encoder.txn_response(&mut self.bytes, id, &cx.reply),
            Err(error) => self.push_error(id, error, cx),
        }
        self.gate(start, id, ticket, writes && outcome.is_ok(), cx);
    }

    #[inline]
    pub fn push_get(
        &mut self,
        id: u64,
        as_of: Revision,
        record: Option<RecordRef<'_>>,
        ticket: Ticket,
        cx: &mut Context,
    ) {
        let start = self.buffer(cx).len();
        get_response(&mut self.bytes, id, as_of, record);
        self.gate(start, id, ticket, false, cx);
    }

    /// Holds back the reply from `start` on, unless its ticket is reached.
    #[inline]
    fn gate(&mut self, start: usize, id: u64, ticket: Ticket, has_committed: bool, cx: &mut Context) {
        if !matches!(cx.engine.reached(ticket), Ok(true)) {
            let committed = has_committed.then_some(cx.now);
            self.gates.push_back(Gate { span: start..self.bytes.len(), ticket, id, committed });
            cx.unsynced = Some(cx.unsynced.map_or(ticket, |other| other.max(ticket)));
        }
    }

    pub fn push_answer(&mut self, id: u64, answer: &Answer, cx: &mut Context) {
        let buffer = self.buffer(cx);
        cx.encoder.answer(buffer, id, answer);
    }

    /// For an answer that says something of the data.
    pub fn push_read_answer(&mut self, id: u64, answer: &Answer, cx: &mut Context) {
        let start = self.buffer(cx).len();
        self.push_answer(id, answer, cx);
        self.gate(start, id, cx.engine.storage.next_round(), false, cx);
    }

    /// For a refusal that says something of the data.
    pub fn push_read_error(&mut self, id: u64, error: &Error, cx: &mut Context) {
        let start = self.buffer(cx).len();
        self.push_error(id, error, cx);
        self.gate(start, id, cx.engine.storage.next_round(), false, cx);
    }

    /// For a client of some other protocol, or what the leader has sent.
    pub fn push_bytes(&mut self, bytes: &[u8], cx: &mut Context) {
        self.buffer(cx).extend_from_slice(bytes);
    }

    pub fn push_error(&mut self, id: u64, error: &Error, cx: &mut Context) {
        if let Some(metrics) = &cx.shared.metrics {
            metrics.note_error(error.kind());
        }
        let buffer = self.buffer(cx);
        cx.encoder.error(buffer, id, error);
    }

    /// Takes back the frames that were added since `unsent` gave this length. None may have a gate.
    pub fn truncate(&mut self, unsent: usize) {
        self.bytes.truncate(self.sent + unsent);
    }

    #[inline]
    fn buffer(&mut self, cx: &mut Context) -> &mut Vec<u8> {
        if self.bytes.capacity() == 0 {
            self.bytes = mem::take(&mut cx.spare_output);
            self.has_spare = true;
        }
        &mut self.bytes
    }

    /// Sends what may leave, in one call. Gives whether any of it went.
    #[inline]
    pub fn flush(&mut self, stream: &mut Stream, cx: &mut Context) -> io::Result<bool> {
        self.open_gates(cx);
        if cx.is_deposed() {
            return Err(io::Error::other("this member no longer knows what has become of its requests"));
        }
        let end = self.gates.front().map_or(self.bytes.len(), |gate| gate.span.start);
        let taken = stream.write(&self.bytes[self.sent..end])?;
        self.sent += taken;
        let was_full = mem::replace(&mut self.socket_is_full, stream.is_full());
        if self.unsent() == 0 && self.claim.is_some() {
            (self.bytes, self.sent, self.claim) = (Vec::new(), 0, None);
        }
        Ok(taken > 0 || (was_full && !self.socket_is_full))
    }

    #[inline]
    fn open_gates(&mut self, cx: &mut Context) {
        while let Some(gate) = self.gates.front() {
            match cx.engine.reached(gate.ticket) {
                Ok(true) => {}
                Ok(false) => return,
                Err(error) => return self.fail_gates(&error, cx),
            }
            if let (Some(metrics), Some(start)) = (&cx.shared.metrics, gate.committed) {
                metrics.note_commit(start.elapsed());
            }
            self.gates.pop_front();
        }
    }

    /// The store has stopped, so each reply that waits for a sync becomes the error.
    #[cold]
    fn fail_gates(&mut self, error: &Error, cx: &mut Context) {
        let old = mem::replace(&mut self.bytes, Vec::with_capacity(1));
        let mut copied = mem::take(&mut self.sent);
        for gate in mem::take(&mut self.gates) {
            if !matches!(cx.engine.reached(gate.ticket), Ok(true)) {
                self.bytes.extend_from_slice(&old[copied..gate.span.start]);
                self.push_error(gate.id, error, cx);
                copied = gate.span.end;
            }
        }
        self.bytes.extend_from_slice(&old[copied..]);
    }

    /// Keeps only what is unsent, and returns the worker's spare buffer.
    #[inline]
    pub fn end_turn(&mut self, cx: &mut Context) {
        let has_spare = mem::take(&mut self.has_spare);
        if self.claim.is_some() || (!has_spare && self.sent < self.unsent()) {
            return;
        }
        let kept = self.bytes[self.sent..].to_vec();
        let mut old = mem::replace(&mut self.bytes, kept);
        let sent = mem::take(&mut self.sent);
        self.gates.iter_mut().for_each(|gate| gate.span = gate.span.start - sent..gate.span.end - sent);
        if self.gates.is_empty() && self.gates.capacity() > KEPT_GATES {
            self.gates = VecDeque::new();
        }
        if has_spare && old.capacity() <= MAX_SPARE_BYTES {
            old.clear();
            cx.spare_output = old;
        }
    }
}
