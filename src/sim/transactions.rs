//! Sends transactions to the engine, and holds every answer against the model.

use super::model::{Commit, Frozen, Remembered};
use super::semantics::{Evaluation, Key, Promise, refusal};
use super::workload::pick;
use super::world::{Process, World, trace};
use crate::model::{
    Durability, Error, ErrorKind, KeyOp, Mode, Op, RangeOp, RangeUse, Reply, Request, Revision, Token,
};
use crate::storage::Haste;
use crate::txn::{Attempt, Step, Ticket, View};

const TOKENS: [Key; 3] = [b"one", b"two", &[0xFF; 64]];
/// A sync, a checkpoint and a reclaim are all that a commit should have to wait for.
const MOST_WAITS: usize = 12;

type Answer = Result<Reply, Error>;

impl World {
    pub fn transact(&mut self, process: &mut Process, in_checkpoint: bool) {
        let request = self.draw_request(process);
        self.send(process, request, in_checkpoint);
    }

    /// Returns whether it was accepted.
    pub fn send(&mut self, process: &mut Process, request: Request<'static>, in_checkpoint: bool) -> bool {
        let mut attempt = Attempt::new(usize::MAX);
        for _ in 0..MOST_WAITS {
            let last = process.engine.storage.last_revision();
            if let Some((answer, ticket)) = self.attempt(process, &request, &mut attempt) {
                let promise = self.judge(process, &request, &answer, last);
                await_sync(process, &request, ticket, promise);
                return answer.is_ok();
            }
            assert_eq!(process.engine.storage.last_revision(), last, "a blocked attempt does nothing");
            rare!(Blocked);
            if in_checkpoint {
                self.sync(process);
                return false;
            }
            self.keep_up(process);
            self.sync(process);
        }
        panic!("a transaction waits for ever");
    }

    pub fn read_snapshot(&mut self, process: &mut Process) {
        let mut frozen: Vec<_> = process.views.iter().map(|(view, it)| (None, Some(view), it)).collect();
        frozen.extend(self.model.snapshots.iter().map(|(name, it)| (Some(*name), None, it)));
        if let Some((snapshot, view, frozen)) = self.rng.choice(frozen) {
            let request =
                Request { snapshot, ..self.workload.request(&frozen.data, self.unix_now_ms(), true) };
            let (view, mut frozen) = (view.cloned(), frozen.clone());
            let _checked = self.read_frozen(process, &request, view, &mut frozen);
        }
    }

    /// Reads all of the live data, or of a snapshot, passing over what damage hides. Returns whether it hid nothing.
    pub fn read_all(&mut self, process: &mut Process, snapshot: Option<&'static str>) -> bool {
        let mut frozen = match snapshot {
            Some(name) => self.model.snapshots[name].clone(),
            None => self.model.freeze(process.engine.storage.last_revision()),
        };
        let keys = self.workload.keys.clone();
        let mut request = Request { snapshot, durability: Durability::Buffered, ..Request::default() };
        request.ops.push(Op::Range(0, RangeOp::Scan { limit: 0, reverse: false, keys_only: false }));
        let (mut start, mut whole): (Option<Key>, _) = (Some(&[]), true);
        while let Some(from) = start {
            request.ranges = vec![RangeUse { start: from, end: &[], mode: Mode::Read }];
            let reply = self.read_frozen(process, &request, None, &mut frozen);
            whole &= !reply.as_ref().is_err_and(|error| error.kind() == ErrorKind::Corrupt);
            let done = match &reply {
                Ok(reply) if !reply.more(0) => break,
                Ok(reply) => reply.rows(0).next_back().unwrap().key.as_bytes(),
                Err(_) => from,
            };
            start = keys.get(keys.partition_point(|key| *key <= done)).copied();
        }
        whole
    }

    pub fn read_frozen(
        &mut self,
        process: &mut Process,
        request: &Request<'static>,
        view: Option<View>,
        frozen: &mut Frozen,
    ) -> Answer {
        let mut attempt = Attempt::new(usize::MAX);
        attempt.view = view;
        let (answer, ticket) = self.attempt(process, request, &mut attempt).expect("a read never waits");
        let mut evaluation =
            Evaluation::new(&mut frozen.data, self.now_ms, self.clock_offset, Revision(u64::MAX));
        let expected = evaluation.run(request, answer.as_ref().map_err(refusal));
        if !self.is_let_off(process, request, &answer, evaluation.weight) {
            assert_eq!(
                answer.as_ref().map(Reply::revision).map_err(refusal),
                expected.map(|()| frozen.revision)
            );
            // A store that has stopped promises nothing of a view's expiry, or of a view that was opened since.
            if process.engine.storage.device().failure().is_none() {
                await_sync(process, request, ticket, evaluation.promise);
            }
        }
        answer
    }

    fn draw_request(&mut self, process: &Process) -> Request<'static> {
        if self.rng.u8(..12) == 0
            && let Some(mut request) = self.sent.iter().rev().nth(self.rng.usize(..4)).cloned()
        {
            request.token = request.token.map(|token| Token { resent: self.rng.bool(), ..token });
            return request;
        }
        let unix_now_ms = self.unix_now_ms();
        let (data, limit) = (&self.model.data, self.change_limit(process));
        let harsh = self.harsh.as_mut().and_then(|harsh| harsh.request(data, limit));
        let mut request = harsh.unwrap_or_else(|| self.workload.request(data, unix_now_ms, false));
        if request.writes() && self.rng.u8(..5) == 0 {
            let (bytes, sequence) = (pick(&mut self.rng, &TOKENS), self.sent.len() as u64);
            request.token = Some(Token { scope: b"", bytes, sequence, resent: false });
            self.sent.push(request.clone());
        }
        request
    }

    fn attempt(
        &self,
        process: &Process,
        request: &Request<'_>,
        attempt: &mut Attempt,
    ) -> Option<(Answer, Ticket)> {
        let mut reply = Reply::default();
        // As in the server: first in a hurry, and then aside.
        attempt.haste = Haste::Hurried;
        let mut step = process.engine.attempt(request, attempt, &mut reply);
        if let Step::Slow = step {
            rare!(RunAside);
            attempt.haste = Haste::Aside;
            step = process.engine.attempt(request, attempt, &mut reply);
        }
        trace!(self, "{} ops, {:?}: {step:?} at {}", request.ops.len(), request.durability, reply.revision());
        match step {
            Step::Done(outcome, ticket) => Some((outcome.map(|()| reply), ticket)),
            Step::Blocked => None,
            Step::ReplyTooLarge | Step::Parked(_) | Step::Slow => {
                panic!("the attempt set no limit and no wait")
            }
        }
    }

    /// Checks an answer, and brings the model up to date. `last` is the revision from before.
    fn judge(
        &mut self,
        process: &Process,
        request: &Request<'static>,
        answer: &Answer,
        last: Revision,
    ) -> Promise {
        let revision = process.engine.storage.last_revision();
        if let Some(promise) = self.judge_resend(request, answer) {
            assert_eq!(revision, last, "a resend commits nothing");
            return promise;
        }
        let mut evaluation =
            Evaluation::new(&mut self.model.data, self.now_ms, self.clock_offset, Revision(last.0 + 1));
        let expected = evaluation.run(request, answer.as_ref().map_err(refusal));
        let Evaluation { mut undo, promise, weight, .. } = evaluation;
        let let_off = self.is_let_off(process, request, answer, weight);
        if !let_off {
            assert_eq!(answer.as_ref().map(drop).map_err(refusal), expected);
        }
        match answer {
            Ok(reply) => assert_eq!(
                (reply.revision(), reply.replayed(), reply.len()),
                (revision, false, request.ops.len())
            ),
            Err(_) => self.model.data.extend(undo.drain(..)),
        }

        let is_final =
            |error: &Error| error.op().is_some() && (!let_off || error.kind() == ErrorKind::TooLarge);
        let token =
            request.token.filter(|token| answer.as_ref().err().is_none_or(|it| token.resent && is_final(it)));
        assert_eq!(revision.0 - last.0, u64::from(!undo.is_empty() || token.is_some()), "revisions taken");
        if revision == last {
            return if let_off { Promise::default() } else { promise };
        }
        let token = token.map(|Token { bytes, sequence, .. }| {
            let until_ms = self.now_ms + process.engine.options().retry_window.as_millis() as u64;
            let answer = answer.as_ref().map(results).map_err(refusal);
            (bytes, self.model.tokens.insert(bytes, Remembered { sequence, revision, until_ms, answer }))
        });
        let changes = undo.into_iter().map(|(key, before)| (key, before, self.model.data[key])).collect();
        self.model.issue(revision);
        self.model.commits.push(Commit {
            revision,
            time_ms: self.now_ms,
            clock_offset: self.clock_offset,
            changes,
            token,
        });
        Promise { revision, ..promise }
    }

    /// `None` unless the store should remember this sequence of the request's token, or a later one.
    fn judge_resend(&self, request: &Request<'_>, answer: &Answer) -> Option<Promise> {
        let token = request.token?;
        let known = self.model.tokens.get(token.bytes)?;
        if token.sequence > known.sequence || self.now_ms > known.until_ms {
            return None;
        }
        match answer {
            Err(error) if matches!(error.kind(), ErrorKind::Io | ErrorKind::Corrupt) => {
                self.excuse(error);
                return Some(Promise::default());
            }
            _ if token.sequence < known.sequence => {
                assert_eq!(answer.as_ref().err().map(Error::kind), Some(ErrorKind::BadRequest));
            }
            _ => {
                assert_eq!(answer.as_ref().map(results).map_err(refusal), known.answer);
                assert!(answer.iter().all(|reply| reply.replayed() && reply.revision() == known.revision));
                rare!(TokenReplayed);
            }
        }
        Some(Promise { revision: known.revision, time_ms: 0 })
    }

    /// Whether the answer is an error that the data does not explain. There must be another cause, then.
    fn is_let_off(&self, process: &Process, request: &Request<'_>, answer: &Answer, weight: usize) -> bool {
        let Err(error) = answer else { return false };
        match error.kind() {
            ErrorKind::AssertFailed | ErrorKind::WrongType | ErrorKind::Overflow => return false,
            ErrorKind::TooLarge => {
                assert!(weight > self.change_limit(process), "{weight} bytes are not too large: {error}");
            }
            ErrorKind::Full if !self.script.may_stall => {
                let adds = |op: &Op<_>| match op {
                    Op::Key(_, KeyOp::Set { .. } | KeyOp::Add(_) | KeyOp::Expire(0)) => true,
                    // A deadline lengthens its cell, and a harsh run gives more than any reserve could hold.
                    Op::Key(_, KeyOp::Expire(_)) => self.harsh.is_some(),
                    _ => false,
                };
                assert!(
                    request.ops.iter().any(adds) || self.is_pinned(process),
                    "a full store must still delete and expire"
                );
                rare!(Full);
            }
            _ => self.excuse(error),
        }
        true
    }

    /// The bytes that a transaction is sure to be allowed to change.
    pub fn change_limit(&self, process: &Process) -> usize {
        let half_ring = self.header.offset(process.engine.storage.version().superblock.ring_pages() / 2);
        process.engine.options().frame_limit().min(half_ring as usize) - 1024
    }

    pub fn is_pinned(&self, process: &Process) -> bool {
        !self.model.snapshots.is_empty() || !process.views.is_empty()
    }
}

fn await_sync(process: &mut Process, request: &Request<'_>, ticket: Ticket, promise: Promise) {
    if request.durability == Durability::Durable {
        process.replies.push((ticket, promise));
    }
}

fn results(reply: &Reply) -> Vec<(u64, i64)> {
    (0..reply.len()).map(|op| (reply.count(op), reply.sum(op))).collect()
}
