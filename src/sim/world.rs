//! One run: a store, its disk, clock and clients, and the steps that are drawn for them.

use std::rc::Rc;
use std::sync::Arc;

use fastrand::Rng;

use super::clock::SimClock;
use super::disk::{Mishap, SimDisk};
use super::harsh::{self, Harsh};
use super::kind::Kind;
use super::model::{Frozen, Model};
use super::operator::Doubt;
use super::periodic::Schedule;
use super::semantics::Promise;
use super::watcher::Watcher;
use super::workload::{Mood, Workload, pick, tiny_file};
use crate::clock::{ClockOffset, LEAST_STEP_MS};
use crate::format::Header;
use crate::model::{Error, ErrorKind, Request, Result, Revision};
use crate::storage::Intent;
use crate::txn::{Engine, Ticket, Upkeep, View};

/// Prints what happens, when a seed is replayed.
macro_rules! trace {
    ($world:expr, $($words:tt)*) => {
        if $world.script.traced {
            println!($($words)*);
        }
    };
}
pub(super) use trace;

#[derive(Clone, Copy, Debug)]
pub struct Script {
    pub seed: u64,
    pub steps: u32,
    /// This mishap alone, after so many calls, in place of those that the seed draws.
    pub only: Option<(Mishap, u64)>,
    pub traced: bool,
}

/// What lasts from one process to the next.
pub struct World {
    pub script: Script,
    pub kind: Kind,
    pub rng: Rng,
    pub header: Header,
    pub disk: Arc<SimDisk>,
    pub clock: Arc<SimClock>,
    pub workload: Workload,
    /// Present in a harsh run.
    pub harsh: Option<Harsh>,
    pub model: Model,
    pub watchers: Vec<Watcher>,
    /// Requests with retry tokens that may be sent again.
    pub sent: Vec<Request<'static>>,
    pub doubt: Option<Doubt>,
    /// The store's time, as the model reckons it.
    pub now_ms: u64,
    pub clock_offset: ClockOffset,
    /// The latest that the wall clock showed as the store was opened, since the last recovery.
    pub opened_at_wall_ms: u64,
    /// The log's end before its last group, and after.
    pub log_ends: [Revision; 2],
    /// What had been written to the log at those two moments.
    pub log_bytes: [u64; 2],
    pub steps_taken: u32,
    /// How rarely an operator steps in, and whether with snapshots.
    pub admin_odds: u32,
    pub uses_snapshots: bool,
    /// Whether checkpoints are made to use the backlog, which files this small would seldom need.
    pub scatters: bool,
}

/// What ends with a process.
pub struct Process {
    pub engine: Rc<Engine>,
    pub upkeep: Upkeep,
    pub schedule: Schedule,
    pub views: Vec<(View, Frozen)>,
    /// Durable replies that have not left yet.
    pub replies: Vec<(Ticket, Promise)>,
}

impl World {
    pub fn new(script: Script) -> Self {
        let mut rng = Rng::with_seed(script.seed);
        let scatters = rng.bool();
        let kind = Kind::of(script.seed);
        let is_harsh = kind == Kind::Harsh;
        let header = if is_harsh { harsh::file(&mut rng) } else { tiny_file(&mut rng, scatters) };
        let mut world = Self {
            script,
            kind,
            header,
            disk: Arc::new(SimDisk::new(rng.u64(..), header.page_size)),
            clock: Arc::default(),
            workload: if kind == Kind::Brisk {
                Workload::light(rng.fork())
            } else {
                Workload::new(rng.fork())
            },
            harsh: None,
            model: Model::default(),
            watchers: Vec::new(),
            sent: Vec::new(),
            doubt: None,
            now_ms: 0,
            clock_offset: ClockOffset::default(),
            opened_at_wall_ms: 0,
            log_ends: Default::default(),
            log_bytes: [0; 2],
            steps_taken: 0,
            admin_odds: pick(&mut rng, &[10, 40, 200]),
            uses_snapshots: rng.u8(..3) > 0,
            scatters,
            rng,
        };
        if is_harsh {
            let harsh = Harsh::new(world.rng.fork(), header.page_size);
            world.workload.keys = harsh.keys.all().collect();
            (world.harsh, world.uses_snapshots) = (Some(harsh), world.rng.u8(..3) == 0);
        }
        world
    }

    /// Takes steps until the process is to end.
    pub fn live(&mut self, process: &mut Process) {
        let mut lifetime = pick(&mut self.rng, self.kind.lifetimes());
        while lifetime > 0 && self.steps_taken < self.script.steps && !self.disk.platter().down {
            (lifetime, self.steps_taken) = (lifetime - 1, self.steps_taken + 1);
            if self.rng.u8(..60) == 0 {
                self.workload.mood =
                    pick(&mut self.rng, &[Mood::Mixed, Mood::Mixed, Mood::Filling, Mood::Emptying]);
            }
            if self.scatters && self.rng.bool() {
                process.engine.storage.expect_scattered_changes();
            }
            match self.rng.u8(..100) {
                _ if self.press(process) => {}
                _ if self.rng.u32(..self.admin_odds) == 0 => self.administer(process),
                0..3 => self.checkpoint_beside_commits(process),
                9 if self.kind == Kind::Ordinary => self.flood(process),
                3..6 if process.engine.options().snapshot_interval.is_some() => self.await_snapshot(process),
                3..9 => self.keep_up(process),
                _ => self.client_step(process, false),
            }
            if self.settle(process) {
                lifetime = lifetime.min(4);
            }
        }
    }

    /// Lets the replies go that may. Returns whether the store has stopped writing.
    pub fn settle(&mut self, process: &mut Process) -> bool {
        let storage = &process.engine.storage;
        for (_, promise) in process.replies.extract_if(.., |(ticket, _)| storage.reached(*ticket) == Ok(true))
        {
            self.model.acknowledge(promise);
        }
        if storage.history().end().revision != self.log_ends[1] {
            self.log_ends = [self.log_ends[1], storage.history().end().revision];
            self.log_bytes = [self.log_bytes[1], self.disk.platter().log_bytes];
        }
        assert!(!storage.status().is_stalled, "a checkpoint did not fit");
        let failure = storage.device().failure();
        assert!(failure.is_some() || !self.disk.platter().failed_writing, "a failed write went unnoticed");
        failure.inspect(|&cause| self.excuse(cause)).is_some()
    }

    /// Fails the run unless the disk is to blame for `error`.
    pub fn excuse(&self, error: &Error) {
        trace!(self, "  {error:?}");
        let failed = self.disk.platter().failed;
        let damaged = self.is_damaged();
        let excused = match error.kind() {
            ErrorKind::Io => failed || damaged && error.to_string().contains("the store stopped"),
            ErrorKind::Corrupt => damaged,
            ErrorKind::ReadOnly => failed || damaged,
            _ => false,
        };
        assert!(excused, "the disk gave no cause for {error:?}");
        rare!(StoreStopped if error.kind() == ErrorKind::ReadOnly && !self.disk.platter().down);
    }

    pub fn excused<T>(&self, outcome: Result<T>) -> Option<T> {
        outcome.inspect_err(|error| self.excuse(error)).ok()
    }

    pub fn is_damaged(&self) -> bool {
        !self.disk.platter().damaged.is_empty()
    }

    pub fn pass_time(&mut self, ms: u64) {
        self.clock.advance(ms);
        self.now_ms += ms;
    }

    pub fn unix_now_ms(&self) -> u64 {
        self.clock_offset.to_unix(self.now_ms)
    }

    /// Unix times follow the step, and the store's own clock does not.
    fn step_wall_clock(&mut self, process: &Process) {
        let most = pick(&mut self.rng, &[150, 3000, 3000, 86_400_000]);
        let (step, time) = (self.rng.i64(-most..most), &process.engine.storage.time());
        trace!(self, "step the wall clock by {step}");
        self.clock.jump(step);
        self.clock_offset = time.offset();
        assert_eq!(time.now_ms(), self.now_ms);
        let is_followed = self.unix_now_ms().abs_diff(self.clock.wall_ms()) < LEAST_STEP_MS;
        assert!(is_followed || step.unsigned_abs() < 2 * LEAST_STEP_MS, "a step of {step} ms was missed");
    }

    pub fn sync(&mut self, process: &mut Process) {
        let last = Ticket::of_revision(process.engine.storage.last_revision());
        let wanted = process.replies.iter().fold(last, |all, (ticket, _)| all.max(*ticket));
        trace!(self, "sync {wanted:?}");
        self.excused(process.engine.storage.sync(wanted));
        self.settle(process);
    }

    /// Many writes in a row, which no mishap ends before they have filled the ring or the file.
    fn flood(&mut self, process: &mut Process) {
        let armed = self.disk.platter().armed.take_if(|_| self.script.only.is_none());
        let mood = std::mem::replace(&mut self.workload.mood, Mood::Filling);
        for _ in 0..self.rng.u8(..60) {
            self.transact(process, false);
            self.settle(process);
        }
        self.workload.mood = mood;
        if armed.is_some() {
            self.disk.platter().armed = armed;
        }
    }

    fn client_step(&mut self, process: &mut Process, in_checkpoint: bool) {
        match self.rng.u8(..100) {
            0..18 => self.sync(process),
            18..28 => {
                let ms = pick(&mut self.rng, &[1, 1, 8, 90, 1100]);
                self.pass_time(ms);
            }
            28 => self.step_wall_clock(process),
            29..35 => self.watch(process),
            35..40 => self.read_snapshot(process),
            _ => self.transact(process, in_checkpoint),
        }
    }

    fn checkpoint_beside_commits(&mut self, process: &mut Process) {
        trace!(self, "checkpoint");
        let engine = process.engine.clone();
        let Some(mut checkpointer) = self.excused(engine.storage.checkpointer()) else { return };
        let pins = self.uses_snapshots && process.views.len() < 2 && self.rng.u8(..3) == 0;
        let frozen = pins.then(|| self.model.freeze(engine.storage.last_revision()));
        let mut done = checkpointer.begin(if pins { Intent::Pin } else { Intent::Routine }).map(|()| true);
        while done == Ok(true) {
            for _ in 0..self.rng.u8(..5) {
                self.settle(process);
                self.client_step(process, true);
            }
            trace!(self, "checkpoint step");
            done = checkpointer.step();
        }
        rare!(CutInCheckpoint if done.is_err() && self.disk.platter().down);
        if let (Some(_), Some(frozen)) = (self.excused(done), frozen) {
            process.views.extend(self.excused(engine.storage.hold(None)).map(|view| (view, frozen)));
        }
    }
}
