//! Clients that go to whoever takes itself for the leader, and send again what got no answer. Every answer is held
//! against the ledger: a write must be in it, and a read must show a state from between its start and its answer.

use std::sync::{Arc, LazyLock};

use fastrand::Rng;

use super::ledger::{Action, Data, KEYS, Ledger, Run, Seen};
use crate::model::{
    ErrorKind, Expiry, KeyOp, KeyRange, KeyUse, LockOp, Mode, Op, RangeOp, RangeUse, Reply, Request, Result,
    Revision, Token, ValueRef, WatchEvent,
};
use crate::sim::workload::pick;
use crate::txn::{Attempt, Engine, Feed, Step, Ticket};

const PATIENCE_MS: u64 = 2500;

/// One more than there are keys, for the end of a range.
static NAMES: LazyLock<Vec<String>> =
    LazyLock::new(|| (0..=KEYS).map(|key| format!("key/{key:02}")).collect());

#[derive(Default)]
pub struct Client {
    /// Its number and its actions, until it is answered.
    txn: Option<(u64, Vec<Action>)>,
    sent: Option<Sent>,
}

struct Sent {
    engine: Arc<Engine>,
    ticket: Ticket,
    outcome: Result<Reply>,
    run: Run,
    /// The latest state that was committed when it was sent, and the latest lease that had been shown as ended.
    since: (usize, i64),
}

pub struct Clients {
    rng: Rng,
    all: Vec<Client>,
    numbers: u64,
    pub value_sizes: [usize; 3],
    lapsed: i64,
    pub acknowledged: u64,
    pub refused_as_full: u64,
    /// A watch on all keys, and how far it has got.
    feed: Option<(Arc<Engine>, Feed)>,
    watched: Option<Revision>,
}

impl Clients {
    pub fn new(seed: u64, value_sizes: [usize; 3]) -> Self {
        let (rng, all) = (Rng::with_seed(seed), (0..6).map(|_| Client::default()).collect());
        Self {
            rng,
            all,
            numbers: 0,
            value_sizes,
            lapsed: 0,
            acknowledged: 0,
            refused_as_full: 0,
            feed: None,
            watched: None,
        }
    }

    /// One client sends its transaction to `engine`, unless it awaits an answer.
    pub fn send(&mut self, engine: &Arc<Engine>, ledger: &mut Ledger, now_ms: u64) {
        let index = self.rng.usize(..self.all.len());
        if self.all[index].txn.is_none() {
            self.numbers += 1;
            self.all[index].txn = Some((self.numbers, self.draw()));
        }
        let client = &mut self.all[index];
        if client.sent.as_ref().is_some_and(|sent| now_ms < sent.run.at_ms + PATIENCE_MS) {
            return;
        }
        let ((number, actions), token) = (client.txn.clone().unwrap(), [index as u8]);
        let token = Token { scope: &[], bytes: &token, sequence: number, resent: false };
        let Some((outcome, ticket, seen)) = run(engine, &actions, number, Some(token), None) else { return };
        let run = Run { number, actions, seen, at_ms: now_ms };
        if let Ok(reply) = &outcome
            && writes(&run.actions)
            && !reply.replayed()
        {
            ledger.issue(reply.revision(), run.clone());
        }
        engine.storage.request_sync(ticket);
        // A rollback takes effect when the leader carries it out.
        let is_due = engine.storage.version().superblock.revision_floor < ledger.last_rollback
            && ledger.commits.last() < Some(&ledger.last_rollback);
        let since = (ledger.states.len() - 1 - usize::from(is_due), self.lapsed);
        client.sent = Some(Sent { engine: engine.clone(), ticket, outcome, run, since });
    }

    /// Takes the answers that `engine` may give. The ledger must have all that it has confirmed.
    pub fn hear(&mut self, engine: &Arc<Engine>, ledger: &Ledger) {
        for index in 0..self.all.len() {
            let client = &mut self.all[index];
            let is_due = |sent: &mut Sent| {
                Arc::ptr_eq(&sent.engine, engine) && engine.reached(sent.ticket) == Ok(true)
            };
            if let Some(sent) = client.sent.take_if(is_due) {
                client.txn = None;
                self.check(sent, ledger);
            }
        }
        self.watch(engine, ledger);
    }

    /// Its connections are closed.
    pub fn lose(&mut self, engine: &Arc<Engine>) {
        self.all
            .iter_mut()
            .for_each(|client| drop(client.sent.take_if(|sent| Arc::ptr_eq(&sent.engine, engine))));
        self.feed.take_if(|(own, _)| Arc::ptr_eq(own, engine));
    }

    fn check(&mut self, Sent { outcome, run, since: (first, lapsed), .. }: Sent, ledger: &Ledger) {
        match outcome {
            Ok(reply) if writes(&run.actions) => {
                assert_eq!(
                    ledger.revisions.get(&run.number),
                    Some(&reply.revision()),
                    "{run:?} was acknowledged"
                );
                self.acknowledged += 1;
            }
            Err(error) if error.kind() != ErrorKind::AssertFailed => {
                self.refused_as_full += u64::from(error.kind() == ErrorKind::Full);
                let is_hidden = error.kind() == ErrorKind::Corrupt || error.kind() == ErrorKind::Io;
                assert!(
                    is_hidden || !ledger.revisions.contains_key(&run.number),
                    "{run:?} was refused with {error}"
                );
                assert!(
                    is_hidden || matches!(error.kind(), ErrorKind::Full | ErrorKind::TooLarge),
                    "{error:?}"
                );
            }
            _ => {
                let shown = ledger.states[first..].iter().find(|data| { **data }.apply(&run, lapsed));
                let shown =
                    shown.unwrap_or_else(|| panic!("{run:?} shows none of {:?}", &ledger.states[first..]));
                if let ([Action::GetLease], [Seen::Nothing], Some(lease)) =
                    (&run.actions[..], &run.seen[..], shown.lease)
                    && ledger.states[first..].iter().all(|data| data.lease == shown.lease)
                {
                    self.lapsed = self.lapsed.max(lease.fence);
                }
            }
        }
    }

    /// It must be told of every commit, once and in order, or that the history is gone.
    fn watch(&mut self, engine: &Arc<Engine>, ledger: &Ledger) {
        if self.feed.is_none() {
            self.feed = engine.feed(KeyRange::from(..), self.watched).ok().map(|feed| (engine.clone(), feed));
            self.watched = self.feed.as_ref().map(|(_, feed)| feed.position());
        }
        let (Some((_, feed)), Some(watched)) =
            (self.feed.as_mut().filter(|(own, _)| Arc::ptr_eq(own, engine)), self.watched)
        else {
            return;
        };
        let mut events = Vec::new();
        let polled = feed.poll(&mut events);
        let told =
            events.iter().map(WatchEvent::revision).filter(|revision| ledger.commits.contains(revision));
        let expected =
            ledger.commits.range(watched..=feed.position()).filter(|&&revision| revision > watched);
        assert_eq!(Vec::from_iter(told), Vec::from_iter(expected.copied()), "the watch after {watched}");
        self.watched = Some(feed.position());
        self.feed.take_if(|_| polled.is_err());
    }

    fn draw(&mut self) -> Vec<Action> {
        let rng = &mut self.rng;
        let kind = rng.u8(..10);
        let mut action = |writes: bool| {
            let (key, size) = (rng.usize(..KEYS), pick(rng, &self.value_sizes));
            let end = KEYS.min(key + rng.usize(1..12));
            match rng.u8(..if writes { 20 } else { 5 }) {
                0..2 => Action::Get(key),
                2..5 => Action::Scan(key, end),
                5..7 => Action::Del(key),
                7 if rng.bool() => Action::DelRange(key, end),
                _ => Action::Set(key, rng.usize(8..=size)),
            }
        };
        match kind {
            0 => vec![Action::Acquire { ttl_ms: pick(rng, &[50, 800, 3000, 6000]) }],
            1 => vec![Action::GetLease],
            2 => vec![action(false)],
            3 => vec![action(false), Action::Scan(0, KEYS)],
            _ => vec![action(true), action(true), Action::Count],
        }
    }
}

/// All that `engine` holds, or a snapshot of it, without asking a quorum. `None` if its disk fails it.
pub fn read_all(engine: &Engine, snapshot: Option<&str>) -> Option<Vec<u64>> {
    let (outcome, _, mut seen) = run(engine, &[Action::Scan(0, KEYS)], 0, None, snapshot)?;
    match (outcome, seen.pop()) {
        (Ok(_), Some(Seen::Values(values))) => Some(values),
        (Err(error), _) if matches!(error.kind(), ErrorKind::Io | ErrorKind::Corrupt) => None,
        (outcome, _) => panic!("{outcome:?}"),
    }
}

pub fn values_of(data: &Data) -> Vec<u64> {
    data.values.into_iter().filter(|&value| value != 0).collect()
}

fn writes(actions: &[Action]) -> bool {
    actions.iter().any(|action| matches!(action, Action::Count | Action::Acquire { .. }))
}

/// `None` if it has to wait.
fn run(
    engine: &Engine,
    actions: &[Action],
    number: u64,
    token: Option<Token<'_>>,
    snapshot: Option<&str>,
) -> Option<(Result<Reply>, Ticket, Vec<Seen>)> {
    let filler: Vec<u8> =
        number.to_le_bytes().repeat(actions.iter().map(value_len).max().unwrap_or(0).div_ceil(8));
    let mut request = Request { token, snapshot, ..Request::default() };
    let mode = if writes(actions) { Mode::Write } else { Mode::Read };
    for action in actions {
        let mut key = |name: &'static str| {
            request.keys.push(KeyUse { key: name.as_bytes(), mode });
            request.keys.len() - 1
        };
        let mut range = |start: usize, end: usize| {
            request.ranges.push(RangeUse {
                start: NAMES[start].as_bytes(),
                end: NAMES[end].as_bytes(),
                mode,
            });
            request.ranges.len() - 1
        };
        request.ops.push(match *action {
            Action::Get(at) => Op::Key(key(&NAMES[at]), KeyOp::Get),
            Action::Set(at, len) => Op::Key(
                key(&NAMES[at]),
                KeyOp::Set { value: ValueRef::Bytes(&filler[..len]), expiry: Expiry::Never, flags: 0 },
            ),
            Action::Del(at) => Op::Key(key(&NAMES[at]), KeyOp::Del),
            Action::Scan(start, end) => {
                Op::Range(range(start, end), RangeOp::Scan { limit: 0, reverse: false, keys_only: false })
            }
            Action::DelRange(start, end) => Op::Range(range(start, end), RangeOp::Del),
            Action::Count => Op::Key(key("counter"), KeyOp::Add(1)),
            Action::Acquire { ttl_ms } => {
                Op::Lock(key("lock"), LockOp::Acquire { counter: key("fences"), ttl_ms })
            }
            Action::GetLease => Op::Key(key("lock"), KeyOp::Get),
        });
    }
    request.token.take_if(|_| !writes(actions));
    let mut reply = Reply::default();
    let Step::Done(outcome, ticket) = engine.attempt(&request, &mut Attempt::new(usize::MAX), &mut reply)
    else {
        return None;
    };
    let number_in = |value: ValueRef<'_>| {
        let ValueRef::Bytes(bytes) = value else { panic!("{value:?}") };
        assert!(bytes.chunks(8).all(|chunk| bytes.starts_with(chunk)), "a value is garbled");
        u64::from_le_bytes(*bytes.first_chunk().unwrap())
    };
    let seen = actions.iter().enumerate().map(|(op, action)| match action {
        _ if outcome.is_err() => Seen::Nothing,
        Action::Get(_) => Seen::Values(reply.value(op).into_iter().map(number_in).collect()),
        Action::Scan(..) => {
            assert!(!reply.more(op));
            Seen::Values(reply.rows(op).map(|row| number_in(row.record.value.unwrap())).collect())
        }
        Action::Set(..) => Seen::Nothing,
        Action::Del(_) | Action::DelRange(..) => Seen::Number(reply.count(op) as i64),
        Action::Count | Action::Acquire { .. } => Seen::Number(reply.sum(op)),
        Action::GetLease => match reply.value(op) {
            Some(ValueRef::Int(fence)) => Seen::Number(fence),
            _ => Seen::Nothing,
        },
    });
    let seen = seen.collect();
    Some((outcome.map(|()| reply), ticket, seen))
}

fn value_len(action: &Action) -> usize {
    if let Action::Set(_, len) = action { *len } else { 0 }
}
