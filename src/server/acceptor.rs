//! Accepts connections and gives each to the worker that has the fewest.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use tracing::warn;

use super::http::Http;
use super::net::{Listener, Socket, Stream};
use super::shared::Shared;
use super::worker::{Order, WorkerHandle};
use crate::model::{Error, ErrorKind};
use crate::wire::Encoder;

const STOP: Token = Token(0);
const LISTENER: Token = Token(1);

/// From each listener in turn, so that a flood on one does not shut out the others.
const ACCEPTS_AT_ONCE: usize = 64;
const PAUSE_WITHOUT_FILES: Duration = Duration::from_millis(100);
const TIME_BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub enum Service {
    Protocol,
    Http,
}

pub struct Acceptor {
    poll: Poll,
    listeners: Arc<[(Listener, Service)]>,
    shared: Arc<Shared>,
    workers: Vec<WorkerHandle>,
    http: Http,
    last_warning: Option<Instant>,
}

impl Acceptor {
    /// The waker stops it.
    pub fn new(
        listeners: Arc<[(Listener, Service)]>,
        shared: Arc<Shared>,
        workers: Vec<WorkerHandle>,
    ) -> io::Result<(Self, Waker)> {
        let poll = Poll::new()?;
        for (listener, _) in &*listeners {
            poll.registry().register(&mut SourceFd(&listener.as_raw_fd()), LISTENER, Interest::READABLE)?;
        }
        let stop = Waker::new(poll.registry(), STOP)?;
        Ok((Self { poll, listeners, shared, workers, http: Http::default(), last_warning: None }, stop))
    }

    pub fn run(mut self) {
        let mut events = Events::with_capacity(16);
        loop {
            let timeout = (0..self.listeners.len()).filter_map(|index| self.accept_some(index)).min();
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => panic!("epoll failed: {error}"),
                _ if events.iter().any(|event| event.token() == STOP) => return,
                _ => {}
            }
        }
    }

    /// Gives the time after which to try again, if no event is to be expected.
    fn accept_some(&mut self, index: usize) -> Option<Duration> {
        for _ in 0..ACCEPTS_AT_ONCE {
            let (listener, service) = &self.listeners[index];
            match (listener.accept(), service) {
                (Ok(Socket::Tcp(socket)), Service::Http) => self.http.serve(socket.into(), &self.shared),
                (Ok(socket), _) => self.admit(socket),
                (Err(error), _) if error.kind() == io::ErrorKind::WouldBlock => return None,
                (Err(error), _) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                (Err(error), _) => {
                    self.warn(format_args!("cannot accept connections for now: {error}"));
                    return Some(PAUSE_WITHOUT_FILES);
                }
            }
        }
        Some(Duration::ZERO)
    }

    fn admit(&mut self, socket: Socket) {
        let policy = self.shared.policy();
        let stream = match Stream::new(socket, policy.tls.as_ref()) {
            Ok(stream) => stream,
            Err(error) => return self.warn(format_args!("cannot start TLS: {error}")),
        };
        if self.shared.connections() >= policy.max_connections {
            return self.turn_away(stream, policy.max_connections);
        }
        let loads = self.shared.loads.iter().zip(&self.workers);
        let (load, worker) = loads.min_by_key(|(load, _)| load.load(Relaxed)).expect("there is a worker");
        load.fetch_add(1, Relaxed);
        worker.send(Order::Serve(stream));
    }

    /// A TLS client is only disconnected, since telling it why would take a handshake.
    fn turn_away(&mut self, mut stream: Stream, limit: usize) {
        let reason = format!("the server is at its limit of {limit} connections");
        self.warn(format_args!("{reason}; raise max_connections"));
        if let Some(metrics) = &self.shared.metrics {
            metrics.note_error(ErrorKind::Busy);
        }
        let mut frame = Vec::new();
        Encoder::default().error(
            &mut frame,
            0,
            &Error::new(ErrorKind::Busy, format!("{reason}; try again later")),
        );
        // Closing with a request unread would reset the connection, and might lose the answer.
        let _ = stream.write(&frame).and_then(|_| stream.finish()).and_then(|()| stream.read(&mut [0; 4096]));
    }

    fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        if self.last_warning.is_none_or(|last| last.elapsed() >= TIME_BETWEEN_WARNINGS) {
            self.last_warning = Some(Instant::now());
            warn!("{message}");
        }
    }
}
