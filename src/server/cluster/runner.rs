//! The thread that runs a member. It is the file's one writer, and it sleeps in an epoll of its own, so an entry goes
//! from one member's log to the next with no other thread between.
//!
//! Each engine gets an upkeep thread, and is served by the front. When the member abandons one, all three are replaced.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Wake, Waker};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded, unbounded};
use mio::{Events, Poll, Token};
use tracing::{error, info, warn};

use super::copier::{self, Copied};
use super::handle::Seen;
use super::links::Links;
use super::{Cluster, Front, Order};
use crate::clock::SystemClock;
use crate::cluster::{Ending, Granted, Leadership, Member, MemberUpkeep, Recollection, Request, Wish};
use crate::disk::Disk;
use crate::format::{Membership, open_for_writing};
use crate::model::{Error, ErrorKind, Options, Result};
use crate::server::settings::Config;
use crate::server::threads;
use crate::store::{Store, keep_up};
use crate::sync::{Mutex, Unpoisoned};
use crate::txn::{Engine, Event};

const WAKER: Token = Token(0);
const STATUS_EVERY: Duration = Duration::from_millis(50);
const COPY_AGAIN_AFTER: Duration = Duration::from_secs(1);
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
    poll: Poll,
    alarm: Arc<Alarm>,
    links: Links,
    status_due: Instant,
    /// The copy that is being fetched, for as long as the token is held.
    copying: Option<(Receiver<Result<Copied>>, Arc<()>)>,
    copied: Option<Copied>,
    copy_due: Instant,
    /// Who waits for the lead to be handed on, and the answer to that.
    stepping_down: Option<(Sender<()>, Receiver<Result<Granted>>)>,
}

/// Why an engine's time is over.
enum Stop {
    Member(Ending),
    Copied(Copied),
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
        let (poll, (sender, orders)) = (Poll::new().map_err(no_epoll)?, unbounded());
        let waker = mio::Waker::new(poll.registry(), WAKER).map_err(no_epoll)?;
        let alarm = Arc::new(Alarm { waker, is_rung: false.into(), is_asleep: false.into() });
        let seen =
            Seen { leadership: Leadership::Unknown, status: member.status(), state: member.state().clone() };
        let cluster = Cluster::new((cluster, id), listed, sender, alarm.clone().into(), seen);
        let registry = poll.registry().try_clone().map_err(no_epoll)?;
        let links = Links::new(cluster.clone(), front.clone(), registry, alarm.clone().into());
        let (status_due, copy_due) = (Instant::now(), Instant::now());
        let (copying, copied, stepping_down) = (None, None, None);
        let mut running = Self {
            path,
            options,
            disk,
            front,
            present,
            cluster,
            orders,
            poll,
            alarm,
            links,
            status_due,
            copying,
            copied,
            copy_due,
            stepping_down,
        };
        *running.present.clone().lock().unpoisoned() = Some(running.begin(&member, 0)?);
        Ok((running, member))
    }

    fn run(mut self, mut member: Member) -> Result<()> {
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
            let (membership, size) = (
                member.replica().membership().clone(),
                member.engine().storage.version().superblock.file_bytes(),
            );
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
        let (engine, waker) = (member.engine().clone(), Waker::from(self.alarm.clone()));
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

    fn drive(&mut self, member: &mut Member) -> Result<std::convert::Infallible, Stop> {
        let (mut events, mut arrived, mut has_stood_still) = (Events::with_capacity(64), Vec::new(), false);
        loop {
            let pause = match member.step(&mut |to, envelope| self.links.send(to, envelope)) {
                _ if member.engine().storage.check_open().is_err() => return Err(Stop::Closed),
                Err(Ending::Failed(_)) if self.cluster.is_alone() && member.engine().stopped().is_some() => {
                    member.stand_still(!std::mem::replace(&mut has_stood_still, true));
                    STATUS_EVERY
                }
                outcome => outcome?,
            };
            self.publish(member);
            self.copy(member)?;
            let has_more = self.links.receive(&mut arrived) || !arrived.is_empty();
            self.sleep(&mut events, if has_more { Duration::ZERO } else { pause });
            events.iter().for_each(|event| self.links.note(event));
            self.take_orders(member);
            if self.links.tend() {
                return Err(Ending::Removed.into());
            }
            self.links.receive(&mut arrived);
            arrived.drain(..).try_for_each(|(from, envelope)| member.receive(from, envelope))?;
        }
    }

    fn sleep(&mut self, events: &mut Events, pause: Duration) {
        self.alarm.is_asleep.store(true, SeqCst);
        let pause = if self.alarm.is_rung.swap(false, SeqCst) { Duration::ZERO } else { pause };
        match self.poll.poll(events, Some(pause)) {
            Err(error) if error.kind() != std::io::ErrorKind::Interrupted => panic!("epoll failed: {error}"),
            _ => {}
        }
        self.alarm.is_asleep.store(false, SeqCst);
        self.alarm.is_rung.store(false, SeqCst);
    }

    fn take_orders(&mut self, member: &mut Member) {
        self.stepping_down.take_if(|(_, answer)| !matches!(answer.try_recv(), Err(TryRecvError::Empty)));
        for order in self.orders.try_iter() {
            match order {
                Order::Ask(request) => member.ask(request),
                Order::Link(greeting, stream) if !member.state().has_removed(greeting.sender) => {
                    self.links.accept(greeting, stream)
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
        if has_new_state {
            self.links.set_members(member.state());
        }
        if has_new_leader {
            self.front.reroute();
        }
    }

    /// Starts a copy if the member needs one, and stops the engine once that is ready to take the file's place.
    fn copy(&mut self, member: &Member) -> Result<(), Stop> {
        if let Some((outcome, _)) = self.copying.take_if(|(outcome, _)| !outcome.is_empty()) {
            self.copy_due = Instant::now() + COPY_AGAIN_AFTER;
            self.copied = outcome
                .recv()
                .ok()
                .and_then(|it| it.inspect_err(|error| error!("the copy failed: {error}")).ok());
        }
        if let Some(copied) = self.copied.take() {
            match member.wants_copy(&copied.applied) {
                Some(true) => return Err(Stop::Copied(copied)),
                Some(false) => {}
                None => self.copied = Some(copied),
            }
        }
        let Some(addr) = member.copy_from().and_then(|id| self.links.addr_of(id)) else {
            self.copying = None;
            return Ok(());
        };
        if self.copying.is_none() && self.copied.is_none() && Instant::now() >= self.copy_due {
            info!("copying the store from {addr}");
            let ((done, outcome), wanted) = (bounded(1), Arc::new(()));
            let (addr, cluster, policy, path) =
                (addr.to_owned(), self.cluster.id, self.front.policy(), self.path.clone());
            let token = Arc::downgrade(&wanted);
            let fetch = move || {
                drop(done.send(copier::fetch(&addr, cluster, &policy, &path, || token.strong_count() > 0)))
            };
            threads::spawn("jube-copier", fetch).map_err(Ending::Failed)?;
            self.copying = Some((outcome, wanted));
        }
        Ok(())
    }
}

fn open(disk: &Arc<dyn Disk>, options: &Options, recollection: Recollection) -> Result<Member> {
    let seed = getrandom::u64()
        .map_err(|cause| Error::new(ErrorKind::Io, format!("cannot draw a random number: {cause}")))?;
    Member::open(disk.clone(), Arc::new(SystemClock), options.clone(), recollection, seed)
}

/// Wakes the thread, with a system call only if it is asleep.
struct Alarm {
    waker: mio::Waker,
    is_rung: AtomicBool,
    is_asleep: AtomicBool,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_rung.swap(true, SeqCst) && self.is_asleep.load(SeqCst) {
            self.waker.wake().expect("an open eventfd can be written");
        }
    }
}

struct Upkeeper {
    stopping: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Upkeeper {
    fn start(engine: Arc<Engine>, cluster: Arc<Cluster>, least_size: u64) -> Result<Self> {
        let stopping = Arc::<AtomicBool>::default();
        let own = stopping.clone();
        let thread = threads::spawn("jube-upkeep", move || {
            let mut upkeep = MemberUpkeep::new(least_size);
            // An error has stopped the store, and has been logged.
            let _ =
                keep_up(&engine, &own, || upkeep.step(&engine, |request| cluster.order(Order::Ask(request))));
        })?;
        Ok(Self { stopping, thread })
    }

    fn stop(self, engine: &Engine) {
        self.stopping.store(true, SeqCst);
        engine.storage.upkeep_signal().notify();
        self.thread.join().expect("a panic would have ended the process");
    }
}
