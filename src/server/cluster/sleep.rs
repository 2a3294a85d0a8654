//! The epoll in which a member's thread sleeps. Waking it costs a system call only if it is asleep.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Wake, Waker};
use std::time::Duration;

use mio::{Events, Poll, Registry, Token};

const WAKER: Token = Token(0);

pub struct Sleeper {
    poll: Poll,
    events: Events,
    alarm: Arc<Alarm>,
}

impl Sleeper {
    /// With the registry for the sockets that end its sleep.
    pub fn new() -> io::Result<(Self, Registry)> {
        let poll = Poll::new()?;
        let (waker, registry) = (mio::Waker::new(poll.registry(), WAKER)?, poll.registry().try_clone()?);
        let alarm = Arc::new(Alarm { waker, is_rung: false.into(), is_asleep: false.into() });
        Ok((Self { poll, events: Events::with_capacity(64), alarm }, registry))
    }

    pub fn waker(&self) -> Waker {
        self.alarm.clone().into()
    }

    /// Returns at once if it was woken since it last slept.
    pub fn sleep(&mut self, pause: Duration) -> &Events {
        self.alarm.is_asleep.store(true, SeqCst);
        let pause = if self.alarm.is_rung.swap(false, SeqCst) { Duration::ZERO } else { pause };
        match self.poll.poll(&mut self.events, Some(pause)) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => panic!("epoll failed: {error}"),
            _ => {}
        }
        self.alarm.is_asleep.store(false, SeqCst);
        self.alarm.is_rung.store(false, SeqCst);
        &self.events
    }
}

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
