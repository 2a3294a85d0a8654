//! One run: a store, its disk, clock and clients.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::clock::SimClock;
use super::disk::{Mishap, SimDisk};
use super::harsh::{self, Harsh};
use super::kind::Kind;
use super::model::{Doubt, Frozen, Model};
use super::semantics::Promise;
use super::workload::{Workload, pick, tiny_file};
use crate::clock::ClockOffset;
use crate::format::Header;
use crate::model::{Error, ErrorKind, KeyRange, Record, Request, Result, Revision};
use crate::txn::{Engine, Feed, Ticket, Upkeep, View};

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
    /// The space budget has a planted fault, so checkpoints may stall and anything may be `Full`.
    pub may_stall: bool,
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
    pub stalled_steps: u32,
    /// How rarely an operator steps in, and whether with snapshots.
    pub admin_odds: u32,
    pub uses_snapshots: bool,
    pub uses_views: bool,
    /// Whether checkpoints are made to use the backlog, which files this small would seldom need.
    pub scatters: bool,
}

/// What ends with a process.
pub struct Process {
    pub engine: Rc<Engine>,
    pub upkeep: Upkeep,
    pub schedule: Schedule,
    pub views: Vec<(View, Frozen)>,
    /// What `info` counted at the revisions of some views.
    pub key_counts: BTreeMap<Revision, u64>,
    /// Durable replies that have not left yet.
    pub replies: Vec<(Ticket, Promise)>,
}

/// Of periodic snapshots, in a process's uptime.
#[derive(Default)]
pub struct Schedule {
    pub last_upkeep: Duration,
    /// When upkeep last took one, or had a reason not to.
    pub last_attempt: Option<Duration>,
}

pub struct Watcher {
    pub range: KeyRange,
    pub feed: Option<Feed>,
    pub position: Revision,
    /// The range at `position`: from the events, and from the model's commits.
    pub told: BTreeMap<Vec<u8>, Record>,
    pub expected: BTreeMap<Vec<u8>, Record>,
    /// When it last caught up: what had been written before the log's last group, and where the ring began.
    pub log_bytes: u64,
    pub ring_start: u64,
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
            stalled_steps: 0,
            admin_odds: pick(&mut rng, &[10, 40, 200]),
            uses_snapshots: rng.u8(..3) > 0,
            uses_views: rng.bool(),
            scatters,
            rng,
        };
        if is_harsh {
            let harsh = Harsh::new(world.rng.fork(), header.page_size);
            world.workload.keys = harsh.keys.all().collect();
            (world.harsh, world.uses_snapshots) = (Some(harsh), world.rng.u8(..3) == 0);
            world.uses_views = world.rng.u8(..3) == 0;
        }
        world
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
        assert!(!storage.status().is_stalled || self.script.may_stall, "a checkpoint did not fit");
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
            ErrorKind::Full => self.script.may_stall,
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

    pub fn sync(&mut self, process: &mut Process) {
        let last = Ticket::of_revision(process.engine.storage.last_revision());
        let wanted = process.replies.iter().fold(last, |all, (ticket, _)| all.max(*ticket));
        trace!(self, "sync {wanted:?}");
        self.excused(process.engine.storage.sync(wanted));
        self.settle(process);
    }
}
