//! The thread that runs a member. It is the file's one writer, and it sleeps in an epoll of its own, so an entry goes
//! from one member's log to the next with no other thread between.
//!
//! Each engine gets an upkeep thread, and is served by the front. When the member abandons one, all three are replaced.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded, unbounded};
use tracing::{info, warn};

use super::copier::{Copied, Copier};
use super::handle::Seen;
use super::links::Links;
use super::sleep::Sleeper;
use super::upkeeper::Upkeeper;
use super::{Cluster, Front, Order};
use crate::clock::SystemClock;
use crate::cluster::{Ending, Granted, Leadership, Member, Recollection, Request, Wish};
use crate::disk::Disk;
use crate::format::{Membership, open_for_writing};
use crate::model::{Error, ErrorKind, Options, Result};
use crate::server::settings::Config;
use crate::server::threads;
use crate::store::Store;
use crate::sync::{Mutex, Unpoisoned};
use crate::txn::{Engine, Event};

const STATUS_EVERY: Duration = Duration::from_millis(50);
const STANDSTILL_STEP: Duration = Duration::from_millis(20);
/// For handing on the lead before a stop.
const LONGEST_STEP_DOWN: Duration = Duration::from_secs(3);
/// So that the answer to its own removal can pass through it.
const LINGERS_WHEN_REMOVED: Duration = Duration::from_millis(300);

pub struct Runner {
    cluster: Arc<Cluster>,
    present: Arc<Present>,
    thread: JoinHandle<()>,
    outcome: Receiver<Result<()>>,
}

/// The engine that is running and its upkeep, unless `Runner::close` has taken them.
type Present = Mutex<Option<(Arc<Engine>, Upkeeper)>>;

impl Runner {
    /// Returns once the file is open and served. `addr` is the server's own by its settings. `on_end` is called if
    /// the member ends, for whatever reason.
    pub fn start(
        config: &Config,
        options: Options,
        addr: Option<String>,
        front: Arc<dyn Front>,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let ((started, awaited), (ended, outcome)) = (bounded(1), bounded(1));
        let (path, present) = (config.file.clone(), Arc::<Present>::default());
        let own = present.clone();
        let thread = threads::spawn("jube-writer", move || {
            let about_file = |error: Error| error.about(path.display());
            match Running::start(path.clone(), options, addr, front, own).map_err(about_file) {
                Ok((running, member)) => {
                    drop(started.send(Ok(running.cluster.clone())));
                    drop(ended.send(running.run(member).map_err(about_file)));
                    on_end();
                }
                Err(error) => drop(started.send(Err(error))),
            }
        })?;
        let cluster = awaited.recv().expect("a panic would have ended the process")?;
        Ok(Self { cluster, present, thread, outcome })
    }

    /// Hands on the lead, if it has it and another can take it.
    pub fn step_down(&self) {
        let (done, awaited) = bounded(1);
        self.cluster.order(Order::StepDown(done));
        let _ = awaited.recv_timeout(LONGEST_STEP_DOWN);
    }

    /// Gives the reason if the member has ended by itself. The front must have stopped for good.
    pub fn close(self) -> Result<()> {
        let present = self.present.lock().unpoisoned().take();
        // The member's thread goes on meanwhile, as the writer, and to learn what is committed.
        let closed = present.map_or(Ok(()), |(engine, upkeep)| {
            upkeep.stop(&engine);
            // One that is abandoned meanwhile has all in its log, as after a crash.
            let is_abandoned = || engine.stopped().is_some_and(|cause| cause.kind() == ErrorKind::ReadOnly);
            engine.storage.close().or_else(|error| if is_abandoned() { Ok(()) } else { Err(error) })
        });
        self.thread.join().expect("a panic would have ended the process");
        self.outcome.try_recv().unwrap_or(Ok(())).and(closed)
    }
}

struct Running {
    path: PathBuf,
    options: Options,
    disk: Arc<dyn Disk>,
    front: Arc<dyn Front>,
    present: Arc<Present>,
    cluster: Arc<Cluster>,
    orders: Receiver<Order>,
    sleeper: Sleeper,
    links: Links,
    status_due: Instant,
    copier: Copier,
    /// Who waits for the lead to be handed on, and the answer to that.
    stepping_down: Option<(Sender<()>, Receiver<Result<Granted>>)>,
}

/// Why an engine's time is over.
enum Stop {
    Member(Ending),
    Copied(Box<Copied>),
    Closed,
}

impl From<Ending> for Stop {
    fn from(ending: Ending) -> Self {
        Self::Member(ending)
    }
}

impl Running {
    fn start(
        path: PathBuf,
        options: Options,
        addr: Option<String>,
        front: Arc<dyn Front>,
        present: Arc<Present>,
    ) -> Result<(Self, Member)> {
        let no_epoll = |cause| Error::io("set up epoll", &cause);
        let disk = open_for_writing(&path, &options)?;
        let member = open(&disk, &options, Recollection::default())?;
        let Membership { cluster, id, .. } = *member.replica().membership();
        let listed = member.state().member(id).map_or_else(String::new, |own| own.addr.clone());
        // Only a name, or an address that is translated on the way, can be another than the one listened on.
        let is_literal = |addr: &str| addr.parse::<std::net::SocketAddr>().is_ok();
        if let Some(addr) = addr.filter(|addr| *addr != listed && (is_literal(&listed) || !is_literal(addr)))
        {
            return Err(Error::bad_request(format!(
                "it is the member at {listed}, not at {addr}; start it there, or with --advertise {listed} if that leads \
                 here. To move a member, join a new one and remove the old"
            )));
        }
        let ((sleeper, registry), (sender, orders)) = (Sleeper::new().map_err(no_epoll)?, unbounded());
        let seen =
            Seen { leadership: Leadership::Unknown, status: member.status(), state: member.state().clone() };
        let cluster = Cluster::new((cluster, id), listed, sender, sleeper.waker(), seen);
        let mut running = Self {
            links: Links::new(cluster.clone(), front.clone(), registry, sleeper.waker()),
            copier: Copier::new(cluster.id, front.clone(), path.clone()),
            path,
            options,
            disk,
            front,
            present,
            cluster,
            orders,
            sleeper,
            status_due: Instant::now(),
            stepping_down: None,
        };
        *running.present.clone().lock().unpoisoned() = Some(running.begin(&member, 0)?);
        Ok((running, member))
    }

    fn run(mut self, mut member: Member) -> Result<()> {
        // Kept from engine to engine, as one may end before it has grown a copy.
        let mut size = 0;
        loop {
            let Err(stop) = self.drive(&mut member);
            let own = match stop {
                Stop::Closed => return Ok(()),
                Stop::Member(Ending::Removed) => {
                    info!(
                        "this member has been removed from its cluster; its file is of no further use there"
                    );
                    member.retire().map(|()| std::thread::sleep(LINGERS_WHEN_REMOVED)).map(|()| None)
                }
                Stop::Member(Ending::Failed(error)) => Err(error),
                Stop::Member(Ending::Reopen) => Ok(Some(None)),
                Stop::Copied(copied) => Ok(Some(Some(copied))),
            };
            let membership = member.replica().membership().clone();
            size = member.engine().storage.version().superblock.file_bytes().max(size);
            // Held throughout, so that closing finds either engine, and never none while one is to come.
            let present = self.present.clone();
            let mut present = present.lock().unpoisoned();
            self.cluster.set_alone(false);
            self.cluster.seen().leadership = Leadership::Unknown;
            let recollection = member.abandon();
            self.front.abandon();
            let was_running = present.take().map(|(engine, upkeep)| upkeep.stop(&engine)).is_some();
            let Some(copied) = own?.filter(|_| was_running) else { return Ok(()) };
            if let Some(copied) = copied {
                copied.install(&membership)?;
                self.disk = open_for_writing(&self.path, &self.options)?;
                info!("the copy has taken the place of the file");
            }
            member = open(&self.disk, &self.options, recollection)?;
            *present = Some(self.begin(&member, size)?);
        }
    }

    /// Sets a new engine going. Its file grows to `least_size`.
    fn begin(&mut self, member: &Member, least_size: u64) -> Result<(Arc<Engine>, Upkeeper)> {
        let (engine, waker) = (member.engine().clone(), self.sleeper.waker());
        member.replica().set_waker(waker.clone());
        engine.subscribe(Box::new(move |event| {
            if !matches!(event, Event::Synced { .. }) {
                waker.wake_by_ref();
            }
        }));
        self.links.set_members(member.state());
        self.stepping_down = None;
        let upkeep = Upkeeper::start(engine.clone(), self.cluster.clone(), least_size)?;
        self.front.serve(Store::around(engine.clone()), Some(self.cluster.clone()))?;
        Ok((engine, upkeep))
    }

    fn drive(&mut self, member: &mut Member) -> Result<Infallible, Stop> {
        let mut arrived = Vec::new();
        loop {
            let pause = match member.step(&mut |to, envelope| self.links.send(to, envelope)) {
                _ if member.engine().storage.check_open().is_err() => return Err(Stop::Closed),
                Err(Ending::Failed(_)) if self.cluster.is_alone() && member.engine().stopped().is_some() => {
                    return Err(self.stand_still(member));
                }
                outcome => outcome?,
            };
            self.publish(member);
            let source = member.copy_from().and_then(|id| self.links.addr_of(id));
            if let Some(copied) = self.copier.step(member, source).map_err(Ending::Failed)? {
                return Err(Stop::Copied(copied.into()));
            }
            let has_more = self.links.receive(&mut arrived) || !arrived.is_empty();
            let events = self.sleeper.sleep(if has_more { Duration::ZERO } else { pause });
            events.iter().for_each(|event| self.links.note(event));
            self.take_orders(member);
            if self.links.tend() {
                return Err(Ending::Removed.into());
            }
            self.links.receive(&mut arrived);
            arrived.drain(..).try_for_each(|(from, envelope)| member.receive(from, envelope))?;
        }
    }

    /// The only voter's store has stopped writing. It is served as a plain store would be, until it is closed.
    fn stand_still(&mut self, member: &mut Member) -> Stop {
        while member.engine().storage.check_open().is_ok() {
            self.take_orders(member);
            member.stand_still();
            std::thread::sleep(STANDSTILL_STEP);
        }
        Stop::Closed
    }

    fn take_orders(&mut self, member: &mut Member) {
        self.stepping_down.take_if(|(_, answer)| !matches!(answer.try_recv(), Err(TryRecvError::Empty)));
        for order in self.orders.try_iter() {
            match order {
                Order::Ask(request) => member.ask(request),
                Order::Link(greeting, grant, stream) if !member.state().has_removed(greeting.sender) => {
                    self.links.accept(greeting, grant, stream)
                }
                Order::Link(..) => {}
                Order::StepDown(done)
                    if matches!(member.leadership(), Leadership::Own { .. }) && !member.is_only_voter() =>
                {
                    let (answer, awaited) = bounded(1);
                    member.ask(Request { wish: Wish::Transfer(None), answer });
                    self.stepping_down = Some((done, awaited));
                }
                Order::StepDown(_) => {}
                Order::Grown(done) => {
                    member.await_news_of_room();
                    drop(done);
                }
            }
        }
    }

    fn publish(&mut self, member: &Member) {
        let (leadership, mut seen) = (member.leadership(), self.cluster.seen());
        let (has_new_leader, has_new_state) = (seen.leadership != leadership, seen.state != *member.state());
        if !has_new_leader && !has_new_state && Instant::now() < self.status_due {
            return;
        }
        self.cluster.set_alone(member.is_only_voter() && matches!(leadership, Leadership::Own { .. }));
        match &leadership {
            Leadership::Other { term, addr } if has_new_leader => {
                info!("{addr} leads the cluster in term {term}")
            }
            Leadership::Unknown if has_new_leader => warn!("this member has lost touch with its leader"),
            _ => {}
        }
        *seen = Seen { leadership, status: member.status(), state: member.state().clone() };
        drop(seen);
        self.status_due = Instant::now() + STATUS_EVERY;
        self.links.review_grants();
        if has_new_state {
            self.links.set_members(member.state());
        }
        if has_new_leader {
            self.front.reroute();
        }
    }
}

fn open(disk: &Arc<dyn Disk>, options: &Options, recollection: Recollection) -> Result<Member> {
    let seed = getrandom::u64()
        .map_err(|cause| Error::new(ErrorKind::Io, format!("cannot draw a random number: {cause}")))?;
    Member::open(disk.clone(), Arc::new(SystemClock), options.clone(), recollection, seed)
}
