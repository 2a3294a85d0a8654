//! One thread and one epoll for all connections. Every request sent is answered and checked before a run
//! ends, and the clock runs until then.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use super::{Codec, Decoded, Link};
use crate::interrupt;
use crate::machine::Ticks;
use crate::mix::{Mix, Op, Source};
use crate::turns::Turn;

const READ_BYTES: usize = 256 << 10;
const WAKE_MS: u16 = 100;
const LONGEST_SILENCE: Duration = Duration::from_secs(120);
/// How often the open loop sends what has fallen due, and how much it lets one connection carry.
pub const TICK: Duration = Duration::from_micros(250);
const MOST_IN_FLIGHT: usize = 4096;
const TIMER: u64 = u64::MAX;

pub struct Connection {
    link: Link,
    codec: Box<dyn Codec>,
    input: Vec<u8>,
    output: Vec<u8>,
    /// Each unanswered request, and when its latency began.
    in_flight: VecDeque<(Op, Instant)>,
    awaits_room: bool,
}

impl Connection {
    pub fn new(link: Link, codec: impl Codec + 'static) -> Self {
        let (input, output, in_flight) = Default::default();
        Self { link, codec: Box::new(codec), input, output, in_flight, awaits_room: false }
    }

    #[inline]
    fn request(&mut self, op: Op, since: Instant) {
        self.codec.encode(op, &mut self.output);
        self.in_flight.push_back((op, since));
    }
}

#[derive(Clone, Copy)]
pub enum Until<'a> {
    Elapsed(Duration),
    Sent(u64),
    /// Until another thread sets this.
    Raised(&'a AtomicBool),
}

pub struct Generator<'a> {
    epoll: Epoll,
    connections: Vec<Connection>,
    source: &'a mut Source,
    mix: Mix,
    scratch: Vec<u8>,
    sent: u64,
    answered: u64,
    last_heard: Instant,
}

impl<'a> Generator<'a> {
    pub fn new(connections: Vec<Connection>, source: &'a mut Source, mix: Mix) -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        for (index, connection) in connections.iter().enumerate() {
            epoll.add(&connection.link, EpollEvent::new(EpollFlags::EPOLLIN, index as u64))?;
        }
        let (scratch, last_heard) = (vec![0; READ_BYTES], Instant::now());
        Ok(Self { epoll, connections, source, mix, scratch, sent: 0, answered: 0, last_heard })
    }

    /// Each connection sends `depth` requests at once, and the next lot when all are answered.
    pub fn closed_loop(mut self, depth: u64, until: Until) -> Result<Turn> {
        let (mut turn, ticks, start) = (Turn::default(), Ticks::now()?, Instant::now());
        let refill = |this: &mut Self, index: usize| {
            if this.connections[index].in_flight.is_empty() {
                let now = Instant::now();
                let count = match until {
                    Until::Elapsed(length) if now - start < length => depth,
                    Until::Raised(flag) if !flag.load(Relaxed) => depth,
                    Until::Elapsed(_) | Until::Raised(_) => 0,
                    Until::Sent(total) => depth.min(total - this.sent),
                };
                (0..count).for_each(|_| this.request(index, now));
            }
            this.send(index)
        };
        (0..self.connections.len()).try_for_each(|index| refill(&mut self, index))?;
        let mut events = vec![EpollEvent::empty(); self.connections.len()];
        while self.answered < self.sent {
            for event in self.wait(&mut events)? {
                self.receive(event, |since, now| turn.latencies.record(now - since))?;
                refill(&mut self, event.data() as usize)?;
            }
        }
        Ok(Turn { ops: self.answered, took: start.elapsed(), ticks: ticks.elapsed()?, ..turn })
    }

    /// Sends `rate` requests a second whatever the server does, for as long as it `goes_on`. Latency runs
    /// from when each was due, so that a stall counts against every request that it held up. `answered` is
    /// told that moment, and when the answer came.
    pub fn open_loop(
        mut self,
        rate: f64,
        goes_on: impl Fn(Duration) -> bool,
        mut answered: impl FnMut(Instant, Instant),
    ) -> Result<Turn> {
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        self.epoll.add(&timer, EpollEvent::new(EpollFlags::EPOLLIN, TIMER))?;
        let mut events = vec![EpollEvent::empty(); self.connections.len() + 1];
        let (mut turn, ticks) = (Turn::default(), Ticks::now()?);
        // The first request is due with the first tick.
        let (start, mut due, mut next, mut has_ended) = (Instant::now() + TICK, 0, 0, false);
        timer.set(Expiration::Interval(TICK.into()), TimerSetTimeFlags::empty())?;
        while !has_ended || self.answered < due {
            for event in self.wait(&mut events)? {
                if event.data() != TIMER {
                    self.receive(event, |since, now| {
                        turn.latencies.record(now - since);
                        answered(since, now);
                    })?;
                    self.send(event.data() as usize)?;
                    continue;
                }
                timer.wait()?;
                if !has_ended {
                    due = (rate * start.elapsed().as_secs_f64()) as u64 + 1;
                    has_ended = !goes_on(start.elapsed());
                }
                next = (next + 1) % self.connections.len();
                while self.sent < due && self.connections[next].in_flight.len() < MOST_IN_FLIGHT {
                    self.request(next, start + Duration::from_secs_f64(self.sent as f64 / rate));
                }
                self.send(next)?;
            }
        }
        Ok(Turn { ops: self.answered, took: start.elapsed(), ticks: ticks.elapsed()?, ..turn })
    }

    #[inline]
    fn request(&mut self, index: usize, since: Instant) {
        self.connections[index].request(self.source.next(self.mix), since);
        self.sent += 1;
    }

    fn wait<'e>(&self, events: &'e mut [EpollEvent]) -> Result<&'e [EpollEvent]> {
        interrupt::check()?;
        ensure!(self.last_heard.elapsed() < LONGEST_SILENCE, "no answer came in {LONGEST_SILENCE:?}");
        match self.epoll.wait(events, WAKE_MS) {
            Err(Errno::EINTR) => Ok(&[]),
            ready => Ok(&events[..ready?]),
        }
    }

    fn send(&mut self, index: usize) -> Result<()> {
        let connection = &mut self.connections[index];
        let awaits_room = !connection.link.send(&mut connection.output)?;
        if std::mem::replace(&mut connection.awaits_room, awaits_room) != awaits_room {
            let mut interest = EpollFlags::EPOLLIN;
            interest.set(EpollFlags::EPOLLOUT, awaits_room);
            self.epoll.modify(&connection.link, &mut EpollEvent::new(interest, index as u64))?;
        }
        Ok(())
    }

    fn receive(&mut self, event: &EpollEvent, mut answered: impl FnMut(Instant, Instant)) -> Result<()> {
        if event.events() == EpollFlags::EPOLLOUT {
            return Ok(());
        }
        let connection = &mut self.connections[event.data() as usize];
        connection.link.receive(&mut self.scratch, &mut connection.input)?;
        self.last_heard = Instant::now();
        let mut taken = 0;
        while let Some(&(op, since)) = connection.in_flight.front() {
            match connection.codec.decode(&connection.input[taken..], op, &mut connection.output)? {
                Decoded::Incomplete => break,
                Decoded::Other(length) => taken += length,
                Decoded::Answer(length) => {
                    taken += length;
                    connection.in_flight.pop_front();
                    if let Some(sequel) = self.source.done(op) {
                        connection.request(sequel, since);
                    } else {
                        self.answered += 1;
                        answered(since, self.last_heard);
                    }
                }
            }
        }
        connection.input.drain(..taken);
        Ok(())
    }
}
