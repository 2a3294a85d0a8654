//! Seeded runs of queues, locks and waits, through power cuts, resends, steps of the clock, rollbacks and
//! moves to another store. Every answer is held against a model. Beyond that: waiters succeed in order,
//! none sleeps while it could succeed, fences rise, and no lease is given twice.

mod calls;
mod model;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Wake;
use std::time::Duration;

use fastrand::Rng;

use self::calls::Grants;
use self::model::{Call, Model};
use super::Rig;
use crate::model::{
    Durability, ErrorKind, Expiry, KeyOp, Mode, Op, RangeOp, RangeUse, Reply, Request, Result, Settlement,
    Token, Wait,
};
use crate::sim::workload::pick;
use crate::txn::{Attempt, Step, Ticket, Upkeep};

const STEPS: usize = 400;
const MOST_WAITERS: usize = 12;

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// A call that has no answer yet. Its times are the store's.
struct Client {
    call: Call,
    request: Request<'static>,
    attempt: Attempt,
    woken: Arc<Woken>,
    alarm: u64,
    ends: u64,
}

struct World {
    rng: Rng,
    rig: Rig,
    upkeep: Upkeep,
    model: Model,
    snapshot: Option<Model>,
    grants: Grants,
    /// In order of arrival.
    waiting: Vec<Client>,
    sequence: u64,
}

impl World {
    fn new(seed: u64) -> Self {
        let (upkeep, model, snapshot, grants, waiting) = Default::default();
        Self {
            rng: Rng::with_seed(seed),
            rig: Rig::new(seed),
            upkeep,
            model,
            snapshot,
            grants,
            waiting,
            sequence: 0,
        }
    }

    fn now(&self) -> u64 {
        self.rig.engine.storage.time().now_ms()
    }

    fn step(&mut self) {
        match self.rng.u8(..100) {
            0..72 => {
                let may_wait = self.waiting.len() < MOST_WAITERS;
                let wait_ms = if may_wait { pick(&mut self.rng, &[0, 10, 300, 60_000]) } else { 0 };
                let call = calls::draw(&mut self.rng, &self.grants);
                self.arrive(call, wait_ms);
            }
            72..86 => self.rig.clock.advance(pick(&mut self.rng, &[1, 1, 2, 15, 150, 3000])),
            86..89 if !self.waiting.is_empty() => {
                drop(self.waiting.remove(self.rng.usize(..self.waiting.len())))
            }
            89..92 => _ = self.upkeep.step(&self.rig.engine).unwrap(),
            92 => self.rig.checkpoint(),
            93 => self.rig.clock.jump(pick(&mut self.rng, &[-86_400_000, -500, 500, 86_400_000])),
            94..97 => self.lose_a_reply(),
            97..99 => self.take_snapshot_or_roll_back(),
            99 if self.rng.bool() => self.move_to_another_store(),
            _ => {}
        }
        // Others may come between a waiter's being woken and its running.
        if self.rng.u8(..3) > 0 {
            self.run_waiters();
        }
    }

    fn arrive(&mut self, call: Call, wait_ms: u64) {
        let request = Request { wait: Wait::of(Duration::from_millis(wait_ms)), ..calls::request(call) };
        let (mut attempt, woken) = (Attempt::new(usize::MAX), Arc::<Woken>::default());
        attempt.waiter = self.rig.engine.waiter(&request, || woken.clone().into());
        self.waiting.push(Client { call, request, attempt, woken, alarm: 0, ends: self.now() + wait_ms });
        self.give_turn(self.waiting.len() - 1, true);
    }

    /// Runs those who were woken or whose alarm has rung, in any order, until all sleep. Gives the turns.
    fn run_waiters(&mut self) -> usize {
        for turns in 0..1000 {
            let now = self.now();
            let is_awake = |client: &Client| client.woken.0.load(Relaxed) || client.alarm <= now;
            let awake: Vec<_> =
                (0..self.waiting.len()).filter(|&index| is_awake(&self.waiting[index])).collect();
            let Some(index) = self.rng.choice(awake) else {
                for Client { call, .. } in &self.waiting {
                    assert_eq!(
                        self.model.refusal(*call, now),
                        Some(ErrorKind::AssertFailed),
                        "{call:?} sleeps"
                    );
                }
                return turns;
            };
            self.give_turn(index, false);
        }
        panic!("the waiters never come to rest");
    }

    fn give_turn(&mut self, index: usize, is_new: bool) {
        let (now, client) = (self.now(), &mut self.waiting[index]);
        client.woken.0.store(false, Relaxed);
        let (answer, ticket) = match attempt(&self.rig, &client.request, &mut client.attempt) {
            Ok(answered) => answered,
            Err(sleep) => return client.alarm = now + sleep.as_millis() as u64,
        };
        let Client { call, ends, .. } = self.waiting.remove(index);
        if answer.as_ref().is_err_and(|error| error.kind() == ErrorKind::AssertFailed) {
            assert!(now >= ends, "{call:?} gave up early");
        }
        // A deadline wakes nobody until an alarm has been heeded.
        let is_in_line = now < ends && !(is_new && self.waiting.iter().any(|other| other.alarm <= now));
        if answer.is_ok() && is_in_line {
            let overtaken = self.waiting[..index].iter().find(|other| other.call.competes_with(call));
            assert!(overtaken.is_none(), "{call:?} overtook another");
        }
        self.judge(call, &answer);
        self.acknowledge(call, &answer, ticket);
    }

    fn judge(&mut self, call: Call, answer: &Result<Reply>) {
        let now = self.now();
        assert_eq!(
            answer.as_ref().err().map(|error| error.kind()),
            self.model.refusal(call, now),
            "{call:?}"
        );
        answer.iter().for_each(|reply| self.model.apply(call, now, reply));
    }

    fn acknowledge(&mut self, call: Call, answer: &Result<Reply>, ticket: Ticket) {
        while !self.rig.engine.storage.sync(ticket).unwrap() {
            self.rig.checkpoint();
        }
        match (call, answer) {
            (Call::Take { queue, .. }, Ok(reply)) => {
                for grant in reply.jobs(0).map(|job| (queue, job.id, job.lease)) {
                    assert!(!self.grants.jobs.contains(&grant), "{grant:?} is given twice");
                    self.grants.jobs.push(grant);
                }
            }
            (Call::Acquire { lock, .. }, Ok(reply)) => {
                let fence = reply.sum(0) as u64;
                assert!(
                    self.grants.locks.last().is_none_or(|&(_, last)| last < fence),
                    "fence {fence} is no higher"
                );
                self.grants.locks.push((lock, fence));
            }
            _ => {}
        }
    }

    /// The power is cut before a reply leaves, and the client resends.
    fn lose_a_reply(&mut self) {
        self.waiting.clear();
        self.sequence += 1;
        // A step of the clock that is not on disk would pass for time gone by, and take the token with it.
        self.rig.clock.advance(1);
        self.rig.run("time", KeyOp::Add(1)).unwrap();
        let (call, before) = (calls::draw(&mut self.rng, &self.grants), self.model.clone());
        let token = Token { scope: b"", bytes: b"client", sequence: self.sequence, resent: false };
        let send = |rig: &Rig, token| {
            let request = Request { token: Some(token), ..calls::request(call) };
            attempt(rig, &request, &mut Attempt::new(usize::MAX)).unwrap()
        };
        let (first, ticket) = send(&self.rig, token);
        self.judge(call, &first);
        let is_synced = self.rng.bool() && self.rig.engine.storage.sync(ticket).unwrap();
        self.crash();
        let (second, ticket) = send(&self.rig, Token { resent: true, ..token });
        match (&first, &second) {
            (Ok(first), Ok(second)) if second.replayed() => {
                assert!(first.jobs(0).eq(second.jobs(0)) && first.sum(0) == second.sum(0), "{call:?}");
            }
            _ => {
                assert!(!(is_synced && first.is_ok() && calls::request(call).writes()), "{call:?} ran twice");
                self.model = before;
                self.judge(call, &second);
            }
        }
        self.acknowledge(call, &second, ticket);
    }

    fn crash(&mut self) {
        self.rig.crash().unwrap();
        self.upkeep = Upkeep::default();
    }

    fn take_snapshot_or_roll_back(&mut self) {
        let storage = &self.rig.engine.storage;
        let Some(model) = &self.snapshot else {
            storage.create_snapshot("then").unwrap();
            return self.snapshot = Some(self.model.clone());
        };
        storage.rollback("then").unwrap();
        self.rig.clock.advance(1);
        self.model = model.clone();
        self.model.void_leases();
        if self.rng.bool() {
            storage.drop_snapshot("then").unwrap();
            self.snapshot = None;
        }
    }

    /// As an export and an import do.
    fn move_to_another_store(&mut self) {
        // An export knows of no fence that a rollback has taken back, until the next is issued.
        self.waiting.clear();
        self.rig.clock.advance(10_000);
        self.arrive(Call::Acquire { lock: 0, ttl_ms: 20 }, 0);
        // Nor of such a lease, whose number the new store may give again.
        self.grants.jobs.retain(|&(queue, job, lease)| {
            let check = Call::Settle { queue, job, lease, action: Settlement::Check };
            self.model.refusal(check, 0).is_none()
        });

        let scan = Op::Range(0, RangeOp::Scan { limit: 0, reverse: false, keys_only: false });
        let ranges = vec![RangeUse { start: b"", end: b"", mode: Mode::Read }];
        let export = self
            .rig
            .send(&Request { ranges, ops: [scan].into_iter().collect(), ..Request::default() })
            .unwrap();
        assert!(!export.more(0));
        let new = Rig::new(self.rng.u64(..));
        let (old_time, new_time) = (self.rig.engine.storage.time(), new.engine.storage.time());
        new.clock.advance(old_time.unix_now_ms().saturating_sub(new_time.unix_now_ms()));
        for row in export.rows(0) {
            let expiry = row.record.expires_at_ms.map_or(Expiry::Never, Expiry::AtUnixMs);
            new.run(row.key, KeyOp::Set { value: row.record.value.unwrap(), expiry, flags: 0 }).unwrap();
        }
        self.model.shift(old_time.unix_now_ms() as i64 - old_time.now_ms() as i64);
        (self.rig, self.upkeep, self.snapshot) = (new, Upkeep::default(), None);
    }
}

/// The answer and its ticket, or how long it may sleep.
fn attempt(
    rig: &Rig,
    request: &Request<'_>,
    attempt: &mut Attempt,
) -> Result<(Result<Reply>, Ticket), Duration> {
    let mut reply = Reply::default();
    for _ in 0..10 {
        match rig.engine.attempt(request, attempt, &mut reply) {
            Step::Done(outcome, ticket) => return Ok((outcome.map(|()| reply), ticket)),
            Step::Parked(sleep) => return Err(sleep),
            Step::Blocked | Step::ReplyTooLarge | Step::Slow => rig.checkpoint(),
        }
    }
    panic!("a request waits for room for ever");
}

#[test]
fn queues_locks_and_waits_do_as_the_model_says() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("JUBE_SIM_SEED", 0);
    for seed in first..first + number("JUBE_SIM_RUNS", 100) {
        println!("seed {seed}");
        let mut world = World::new(seed);
        (0..STEPS).for_each(|_| world.step());
        world.rig.validate();
    }
}

#[test]
fn one_job_wakes_two_of_a_crowd() {
    let mut world = World::new(0);
    for lease_ms in 5000..6000 {
        world.arrive(Call::Take { queue: 0, limit: 1, lease_ms, max_attempts: 0 }, 60_000);
    }
    world.arrive(Call::Put { queue: 0, value: 1, delay_ms: 0, max_attempts: 0 }, 0);
    assert_eq!((world.run_waiters(), world.waiting.len()), (2, 999));
    world.rig.clock.advance(5000);
    assert_eq!(world.run_waiters(), 0);
    world.rig.clock.advance(1);
    assert_eq!((world.run_waiters(), world.waiting.len()), (2, 998));
}

#[test]
fn a_lease_is_durable_whatever_its_request_asks() {
    let mut world = World::new(0);
    let call = Call::Acquire { lock: 0, ttl_ms: 5000 };
    let request = Request { durability: Durability::Buffered, ..calls::request(call) };
    world.rig.send(&request).unwrap();
    world.crash();
    assert_eq!(world.rig.send(&request).unwrap_err().kind(), ErrorKind::AssertFailed);
}
