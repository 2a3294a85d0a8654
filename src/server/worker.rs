//! A worker: one epoll, and rounds in which every connection that can go on gets one bounded turn.
//!
//! The commits of a whole round ask for one sync, and its small replies leave together at the end, so that
//! a client with many connections is woken once.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, unbounded};
use mio::{Events, Poll, Token};
use slab::Slab;
use tracing::{debug, warn};

use super::alarms::Alarms;
use super::budget::READ_BYTES;
use super::cluster;
use super::connection::{Connection, Context, Next, UPSTREAM};
use super::net::Stream;
use super::notifier::Notifier;
use super::shared::Shared;

/// How often deadlines are checked, while serving and while stopping.
const TICK: Duration = Duration::from_millis(250);
const STOPPING_TICK: Duration = Duration::from_millis(10);

/// How long a stop waits for clients to take their replies.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// After this many turns for one connection alone, the worker syncs that connection's commits itself.
const LONE_TURNS: u32 = 16;

/// Going to sleep and being woken costs about this much, some of it on the client's side. A worker whose
/// work comes at shorter intervals looks for it instead.
const WAKING_TIME: Duration = Duration::from_micros(50);

pub enum Order {
    Serve(Stream),
    ReloadPolicy,
    /// The cluster has a new leader, or none.
    Reroute,
    Stop,
    /// Closes every connection at once, without a word.
    Abandon,
}

#[derive(Clone)]
pub struct WorkerHandle {
    /// Bounded by the limit on connections.
    orders: Sender<Order>,
    pub notifier: Arc<Notifier>,
}

impl WorkerHandle {
    pub fn send(&self, order: Order) {
        let _ = self.orders.send(order); // A worker that has stopped needs no orders.
        self.notifier.notify();
    }
}

struct Seat {
    connection: Connection,
    is_ready: bool,
    awaits_engine: bool,
}

pub struct Worker {
    index: usize,
    poll: Poll,
    orders: Receiver<Order>,
    context: Context,
    /// Connections read through this, so that an idle one needs no buffer.
    scratch: Box<[u8]>,
    seats: Slab<Seat>,
    /// Slots, of which some may have been vacated since.
    ready: Vec<usize>,
    replying: Vec<usize>,
    awaiting_engine: Vec<usize>,
    engine_events_seen: u64,
    /// The slot that was served last, and for how many turns in a row.
    streak: (usize, u32),
    /// Whether the last wait was a short one.
    is_busy: bool,
    next_tick: Instant,
    /// Whether any connection may have a deadline. If none has, the worker sleeps until an event.
    needs_ticks: bool,
    alarms: Alarms,
}

impl Worker {
    pub fn new(index: usize, shared: Arc<Shared>) -> io::Result<(Self, WorkerHandle)> {
        let poll = Poll::new()?;
        let notifier = Arc::new(Notifier::new(poll.registry())?);
        let (sender, orders) = unbounded();
        let worker = Self {
            index,
            poll,
            orders,
            context: Context::new(shared, notifier.clone()),
            scratch: vec![0; READ_BYTES].into(),
            seats: Slab::new(),
            ready: Vec::new(),
            replying: Vec::new(),
            awaiting_engine: Vec::new(),
            engine_events_seen: 0,
            streak: (0, 0),
            is_busy: false,
            next_tick: Instant::now(),
            needs_ticks: false,
            alarms: Alarms::default(),
        };
        Ok((worker, WorkerHandle { orders: sender, notifier }))
    }

    pub fn run(mut self) {
        let (mut events, mut round) = (Events::with_capacity(1024), Vec::new());
        while !self.has_stopped() {
            self.wait(&mut events);
            self.serve_round(&mut round);
            // A quorum may take for ever, and may need this worker to get a member grown.
            let is_alone =
                self.streak.1 >= LONE_TURNS && self.ready.is_empty() && self.context.shared.cluster.is_none();
            if let Some(ticket) = self.context.unsynced.take_if(|_| is_alone) {
                // No one else is kept waiting, and a wake-up is saved. The replies report a failure.
                let _ = self.context.shared.store.engine().wait(ticket);
                self.heed_engine();
                self.serve_round(&mut round);
            }
            self.request_sync();
        }
        if !self.seats.is_empty() {
            warn!("gave up on {} connections that had not taken their replies", self.seats.len());
        }
    }

    fn has_stopped(&self) -> bool {
        (self.context.stopping).is_some_and(|since| self.seats.is_empty() || since.elapsed() > STOP_TIMEOUT)
    }

    fn request_sync(&mut self) {
        if let Some(ticket) = self.context.unsynced.take() {
            self.context.shared.store.engine().request_sync(ticket);
        }
    }

    /// Waits until there is something to do, and marks the connections concerned as ready.
    fn wait(&mut self, events: &mut Events) {
        let since = Instant::now();
        if !self.ready.is_empty() {
            self.poll(events, Some(Duration::ZERO));
        } else if !(self.is_busy && self.look_for_work(events, since)) {
            self.sleep(events);
        }
        // Replies that a sync has released go out before new requests are read.
        self.heed_engine();
        self.is_busy = self.context.now - since < 4 * WAKING_TIME;
        for event in events.iter() {
            if event.token() == Notifier::TOKEN {
                self.take_notifications();
            } else if let Some(seat) = self.seats.get_mut(event.token().0 & !UPSTREAM) {
                seat.connection.note(event);
                self.mark_ready(event.token().0 & !UPSTREAM);
            }
        }
    }

    /// Gives whether it found some.
    fn look_for_work(&mut self, events: &mut Events, since: Instant) -> bool {
        while since.elapsed() < WAKING_TIME {
            self.poll(events, Some(Duration::ZERO));
            let has_news = || self.context.notifier.engine_events() != self.engine_events_seen;
            if !events.is_empty() || !self.awaiting_engine.is_empty() && has_news() {
                return true;
            }
            // The thread that would bring the work may be waiting for this core.
            std::thread::yield_now();
        }
        false
    }

    fn sleep(&mut self, events: &mut Events) {
        let awaits_engine = !self.awaiting_engine.is_empty();
        let timeout = if awaits_engine && !self.context.notifier.await_engine(self.engine_events_seen) {
            Some(Duration::ZERO)
        } else {
            let tick = (self.needs_ticks || self.context.stopping.is_some()).then_some(self.next_tick);
            let next = tick.into_iter().chain(self.alarms.next()).min();
            next.map(|next| next.saturating_duration_since(Instant::now()))
        };
        self.poll(events, timeout);
        if awaits_engine {
            self.context.notifier.stop_awaiting_engine();
        }
    }

    fn poll(&mut self, events: &mut Events, timeout: Option<Duration>) {
        match self.poll.poll(events, timeout) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => panic!("epoll failed: {error}"),
            _ => {}
        }
    }

    fn heed_engine(&mut self) {
        self.context.now = Instant::now();
        let events = self.context.notifier.engine_events();
        if std::mem::replace(&mut self.engine_events_seen, events) != events {
            let mut awaiting = std::mem::take(&mut self.awaiting_engine);
            for slot in awaiting.drain(..) {
                if self.seats.get_mut(slot).is_some_and(|seat| std::mem::take(&mut seat.awaits_engine)) {
                    self.mark_ready(slot);
                }
            }
            self.awaiting_engine = awaiting;
        }
    }

    fn take_notifications(&mut self) {
        self.context.notifier.take_called().into_iter().for_each(|slot| self.mark_ready(slot));
        while let Ok(order) = self.orders.try_recv() {
            match order {
                Order::Serve(stream) => self.seat(stream),
                Order::ReloadPolicy => {
                    self.context.policy = self.context.shared.policy();
                    self.wake_each(Connection::review_grant);
                }
                Order::Reroute => {
                    self.context.leadership = self.context.shared.leadership();
                    self.wake_each(Connection::review_route);
                }
                Order::Abandon => {
                    self.context.stopping = Some(self.context.now);
                    Vec::from_iter(self.seats.iter().map(|(slot, _)| slot))
                        .into_iter()
                        .for_each(|slot| drop(self.close(slot, None)));
                }
                Order::Stop => {
                    self.context.stopping = Some(self.context.now);
                    self.next_tick = self.context.now;
                    self.wake_each(|connection, _| connection.prepare_to_stop());
                }
            }
        }
    }

    fn seat(&mut self, stream: Stream) {
        let slot = self.seats.vacant_key();
        let registered = stream.register(self.poll.registry(), Token(slot));
        let connection = Connection::new(stream, &self.context);
        self.seats.insert(Seat { connection, is_ready: false, awaits_engine: false });
        match registered {
            Ok(()) => self.mark_ready(slot),
            Err(error) => drop(self.close(slot, Some(error))),
        }
    }

    /// Gives a turn to each connection for which `needs_turn` says so.
    fn wake_each(&mut self, mut needs_turn: impl FnMut(&mut Connection, &mut Context) -> bool) {
        for (slot, seat) in &mut self.seats {
            if needs_turn(&mut seat.connection, &mut self.context)
                && !std::mem::replace(&mut seat.is_ready, true)
            {
                self.ready.push(slot);
            }
        }
    }

    #[inline]
    fn mark_ready(&mut self, slot: usize) {
        if self.seats.get_mut(slot).is_some_and(|seat| !std::mem::replace(&mut seat.is_ready, true)) {
            self.ready.push(slot);
        }
    }

    fn serve_round(&mut self, round: &mut Vec<usize>) {
        if self.context.now >= self.next_tick {
            self.next_tick =
                self.context.now + if self.context.stopping.is_some() { STOPPING_TICK } else { TICK };
            let mut needs_ticks = false;
            self.wake_each(|connection, cx| {
                needs_ticks |= connection.needs_ticks();
                connection.tick(cx.now)
            });
            self.needs_ticks = needs_ticks;
        }
        while let Some(slot) = self.alarms.take_due(self.context.now) {
            self.mark_ready(slot);
        }
        std::mem::swap(round, &mut self.ready);
        self.context.gathers_replies = round.len() > 1;
        round.drain(..).for_each(|slot| self.serve(slot));
        if std::mem::take(&mut self.context.gathers_replies) {
            self.request_sync();
            std::mem::swap(round, &mut self.replying);
            round.drain(..).for_each(|slot| self.serve(slot));
        }
    }

    #[inline]
    fn serve(&mut self, slot: usize) {
        let Some(seat) = self.seats.get_mut(slot) else { return };
        seat.is_ready = false;
        self.streak = (slot, if self.streak.0 == slot { self.streak.1.saturating_add(1) } else { 0 });
        self.context.slot = slot;
        let next = seat.connection.take_turn(&mut self.context, &mut self.scratch, self.poll.registry());
        self.needs_ticks |= seat.connection.needs_ticks();
        self.alarms.set(slot, seat.connection.alarm());
        match next {
            Ok(Next::Sleep) => {}
            Ok(Next::Reply) => self.replying.push(slot),
            Ok(Next::Again) => self.mark_ready(slot),
            Ok(Next::AwaitEngine) => {
                if !std::mem::replace(&mut seat.awaits_engine, true) {
                    self.awaiting_engine.push(slot);
                }
            }
            Ok(Next::HandOver(link)) => {
                let (greeting, grant) = *link;
                let mut stream = self.close(slot, None);
                if let (Some(member), Ok(())) =
                    (&self.context.shared.cluster, stream.deregister(self.poll.registry()))
                {
                    member.order(cluster::Order::Link(greeting, grant, stream));
                }
            }
            Ok(Next::Close) => drop(self.close(slot, None)),
            Err(error) => drop(self.close(slot, Some(error))),
        }
    }

    fn close(&mut self, slot: usize, cause: Option<io::Error>) -> Stream {
        let seat = self.seats.remove(slot);
        self.alarms.set(slot, None);
        if seat.awaits_engine {
            self.awaiting_engine.retain(|&other| other != slot);
        }
        if let Some(cause) = cause {
            debug!("closed the connection of {}: {cause}", seat.connection.peer());
        }
        self.context.shared.loads[self.index].fetch_sub(1, Relaxed);
        seat.connection.close(&self.context)
    }
}
