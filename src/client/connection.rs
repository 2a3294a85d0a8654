//! Frames over one stream. After any error from here the connection is of no further use.

use std::io;
use std::time::{Duration, Instant};

use super::lookout::{LOOK_EVERY, Lookout};
use super::stream::Stream;
use crate::model::{Error, ErrorKind, MemberRole, Reply, Request, Result};
use crate::wire::{Answer, Command, Encoder, Response, decode_response, frame_bytes};

const MAX_FRAME_BYTES: usize = 1 << 30;
/// Until the greeting, so that a peer that speaks something else is found out at once.
const MAX_GREETING_BYTES: usize = 16 << 10;
const FIRST_BUFFER_BYTES: usize = 4 << 10;
const KEPT_BUFFER_BYTES: usize = 1 << 20;

pub struct Connection {
    stream: Stream,
    encoder: Encoder,
    outgoing: Vec<u8>,
    sent: usize,
    /// What has arrived and has not been decoded is `incoming[decoded..received]`.
    incoming: Vec<u8>,
    decoded: usize,
    received: usize,
    last_id: u64,
    /// The id of a reply that is still to come, and that nobody waits for.
    unheeded: Option<u64>,
    last_heard: Instant,
    request_limit: usize,
    reply_limit: usize,
    pub retry_window: Duration,
    /// What the server was in its cluster when it greeted.
    pub role: Option<MemberRole>,
    pub term: u64,
    /// Only where there are other addresses to turn to.
    pub lookout: Option<Box<Lookout>>,
}

impl Connection {
    pub fn greet(stream: Stream, access_token: Option<String>, deadline: Instant) -> Result<Self> {
        let mut connection = Self {
            stream,
            encoder: Encoder::default(),
            outgoing: Vec::new(),
            sent: 0,
            incoming: vec![0; FIRST_BUFFER_BYTES],
            decoded: 0,
            received: 0,
            last_id: 0,
            unheeded: None,
            last_heard: Instant::now(),
            request_limit: 0,
            reply_limit: MAX_GREETING_BYTES,
            retry_window: Duration::ZERO,
            role: None,
            term: 0,
            lookout: None,
        };
        let Answer::Hello(welcome) = connection.ask(&Command::Hello { access_token }, deadline)? else {
            return Err(out_of_turn());
        };
        connection.request_limit = welcome.max_frame_size.min(MAX_FRAME_BYTES as u64) as usize;
        connection.reply_limit = 2 * MAX_FRAME_BYTES;
        connection.retry_window = welcome.retry_window;
        (connection.role, connection.term) = (welcome.role, welcome.term);
        Ok(connection)
    }

    /// Sends a command and takes its answer. A refusal, too, ends the connection's use.
    pub fn ask(&mut self, command: &Command, deadline: Instant) -> Result<Answer> {
        let id = self.queue_command(command);
        match self.receive(Some(deadline), &mut Reply::default())?.ok_or_else(timed_out)? {
            (answered, Response::Answer(answer)) if answered == id => Ok(answer),
            (_, Response::Error(refusal)) => Err(refusal),
            _ => Err(out_of_turn()),
        }
    }

    /// Sends a command and does not wait for its answer. Gives false if it could not be sent at once.
    pub fn tell(&mut self, command: &Command) -> bool {
        self.unheeded = Some(self.queue_command(command));
        self.send();
        self.unsent_bytes() == 0
    }

    /// Returns the id that the reply will carry.
    pub fn queue_command(&mut self, command: &Command) -> u64 {
        self.begin_request(true);
        self.encoder.command(&mut self.outgoing, self.last_id, command);
        self.last_id
    }

    /// Returns the id that the reply will carry. An error here leaves the connection as it was.
    pub fn queue_txn(&mut self, request: &Request<'_>, view: u64) -> Result<u64> {
        self.begin_request(request.wait.is_some());
        self.encoder.txn_request(&mut self.outgoing, self.last_id, request, view, self.request_limit)?;
        Ok(self.last_id)
    }

    fn begin_request(&mut self, may_take_long: bool) {
        self.last_id += 1;
        if let Some(lookout) = &mut self.lookout {
            lookout.note_request(may_take_long);
        }
    }

    pub fn unsent_bytes(&self) -> usize {
        self.outgoing.len() - self.sent
    }

    /// How long ago the server last sent anything.
    pub fn silence(&self) -> Duration {
        self.last_heard.elapsed()
    }

    /// Whether a connection that awaits no reply has been closed, or told that it will be.
    pub fn is_stale(&mut self) -> bool {
        if self.unheeded.is_some() {
            match self.receive(Some(Instant::now()), &mut Reply::default()) {
                Ok(None) if self.unheeded.is_some() => return false,
                Ok(None) => {}
                _ => return true,
            }
        }
        self.decoded < self.received || !matches!(self.stream.receive(&mut [0]), Ok(0))
    }

    /// Whether a new connection would go to a better member.
    pub fn is_outdated(&self) -> bool {
        self.lookout.as_ref().is_some_and(|lookout| lookout.is_outdated())
    }

    /// Sends what is queued until a reply has come, or `None` at the deadline.
    pub fn receive(
        &mut self,
        deadline: Option<Instant>,
        reply: &mut Reply,
    ) -> Result<Option<(u64, Response)>> {
        let mut last_look = false;
        loop {
            let arrived = &self.incoming[self.decoded..self.received];
            match frame_bytes(arrived) {
                Some(length) if length > self.reply_limit => return Err(foreign_peer()),
                Some(length) if length <= arrived.len() => {
                    let response = decode_response(&arrived[..length], reply)?;
                    self.consume(length);
                    if self.unheeded.take_if(|id| *id == response.0).is_none() {
                        return Ok(Some(response));
                    }
                    continue;
                }
                _ if last_look => return Ok(None),
                _ => {}
            }
            let left = deadline.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
            last_look = left.is_zero();
            self.send();
            let patience = if self.lookout.is_some() { left.min(LOOK_EVERY) } else { left };
            if self.stream.wait(patience).map_err(lost)? {
                self.read().map_err(lost)?;
            } else if let Some(lookout) = &self.lookout {
                lookout.check(self.last_heard)?;
            }
        }
    }

    fn send(&mut self) {
        // A server that has stopped listening may have said why, so reading is what reports the end.
        self.sent += self.stream.send(&self.outgoing[self.sent..]).unwrap_or(self.unsent_bytes());
        if self.sent >= self.unsent_bytes() {
            self.outgoing.drain(..self.sent);
            self.sent = 0;
        }
        if self.outgoing.is_empty() {
            self.outgoing.shrink_to(KEPT_BUFFER_BYTES);
        }
    }

    /// The buffer grows with the bytes that arrive, whatever length a frame announces.
    fn read(&mut self) -> io::Result<()> {
        if self.decoded > 0 {
            self.incoming.copy_within(self.decoded..self.received, 0);
            (self.decoded, self.received) = (0, self.received - self.decoded);
        }
        let count = self.stream.receive(&mut self.incoming[self.received..])?;
        self.received += count;
        if self.received == self.incoming.len() {
            self.incoming.resize(2 * self.received, 0);
        }
        if count > 0 {
            self.last_heard = Instant::now();
        }
        Ok(())
    }

    fn consume(&mut self, length: usize) {
        self.decoded += length;
        if self.incoming.len() > KEPT_BUFFER_BYTES && self.received - self.decoded < KEPT_BUFFER_BYTES / 2 {
            self.incoming.drain(..self.decoded);
            (self.decoded, self.received) = (0, self.received - self.decoded);
            self.incoming.resize(KEPT_BUFFER_BYTES, 0);
            self.incoming.shrink_to_fit();
        }
    }
}

fn lost(cause: io::Error) -> Error {
    Error::new(ErrorKind::Unreachable, cause.to_string())
}

pub fn timed_out() -> Error {
    Error::new(ErrorKind::Unreachable, "the server did not answer in time")
}

pub fn out_of_turn() -> Error {
    Error::new(ErrorKind::BadFrame, "the server's reply does not fit the request")
}

fn foreign_peer() -> Error {
    Error::new(
        ErrorKind::BadFrame,
        "the reply is not Jube's; check the address, and whether the server wants TLS",
    )
}

/// Whether a new connection may fare better.
pub fn is_passing(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Busy)
}
