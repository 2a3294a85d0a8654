//! A connection to another member, while it is being set up or used for questions. It blocks.

use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use crate::cluster::call::{self, Question};
use crate::model::{Error, ErrorKind, Reply, Result};
use crate::server::net::Stream;
use crate::server::settings::{Address, Policy, host_of};
use crate::wire::{Answer, Command, Encoder, Response, decode_response, frame_bytes};

/// For connecting and greeting. A member that is slower is tried again.
pub const GREETING_TIME: Duration = Duration::from_secs(2);
/// Well above the largest piece of a copy.
const MAX_ANSWER_BYTES: usize = 4 << 20;
const READ_BYTES: usize = 64 << 10;

pub struct Dialled {
    stream: Stream,
    addr: String,
}

impl Dialled {
    /// Connects to the member at `addr` as a peer.
    pub fn as_peer(addr: &str, policy: &Policy) -> Result<Self> {
        let mut secrets = policy.peer_secrets()?;
        loop {
            match Self::with_token(addr, policy, secrets.pop()) {
                Err(error) if error.kind() == ErrorKind::Unauthorized && !secrets.is_empty() => {}
                outcome => return outcome,
            }
        }
    }

    pub fn with_token(addr: &str, policy: &Policy, access_token: Option<String>) -> Result<Self> {
        let (deadline, mut failure) = (Instant::now() + GREETING_TIME, io::Error::other("it has no address"));
        let mut targets: Vec<_> =
            addr.to_socket_addrs().map_err(|cause| unreachable(addr, &cause))?.collect();
        // A listener takes IPv4 where a name has both.
        targets.sort_by_key(|target| target.is_ipv6());
        for target in targets.iter().take(4) {
            let tls = policy.session_with(host_of(addr), Address::Tcp(*target).is_public())?;
            match TcpStream::connect_timeout(target, GREETING_TIME / 2)
                .and_then(|it| it.set_nodelay(true).map(|()| it))
            {
                Ok(socket) => {
                    let mut dialled = Self { stream: Stream::dialled(socket, tls), addr: addr.into() };
                    return dialled.call(&Command::Hello { access_token }, deadline).map(|_| dialled);
                }
                Err(cause) => failure = cause,
            }
        }
        Err(unreachable(addr, &failure))
    }

    pub fn ask(&mut self, question: &Question, timeout: Duration) -> Result<call::Answer> {
        match self.call(&Command::Peer(question.encode()), Instant::now() + timeout)? {
            Answer::Peer(bytes) => call::Answer::decode(&bytes),
            _ => Err(call::malformed()),
        }
    }

    /// For use with epoll from now on.
    pub fn into_stream(mut self) -> Result<Stream> {
        self.stream.socket().set_nonblocking(true).map_err(|cause| unreachable(&self.addr, &cause))?;
        self.stream.assume_ready();
        Ok(self.stream)
    }

    fn call(&mut self, command: &Command, deadline: Instant) -> Result<Answer> {
        let mut frame = Vec::new();
        Encoder::default().command(&mut frame, 1, command);
        let reply = self.exchange(&frame, deadline).map_err(|cause| unreachable(&self.addr, &cause))?;
        match decode_response(&reply, &mut Reply::default())?.1 {
            Response::Answer(answer) => Ok(answer),
            Response::Error(refusal) => Err(refusal.about(&self.addr)),
            Response::Txn => Err(call::malformed()),
        }
    }

    fn exchange(&mut self, mut unsent: &[u8], deadline: Instant) -> io::Result<Vec<u8>> {
        let (mut reply, mut filled) = (vec![0; READ_BYTES], 0);
        loop {
            let size = frame_bytes(&reply[..filled]).unwrap_or(READ_BYTES);
            if size > MAX_ANSWER_BYTES {
                return Err(io::Error::other(
                    "it does not answer as jubed does, or only one of the two has TLS",
                ));
            } else if filled >= size {
                reply.truncate(size);
                return Ok(reply);
            }
            reply.resize(reply.len().max(size), 0);
            let left = deadline.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::TimedOut)?;
            let left = Some(left.max(Duration::from_millis(1)));
            self.stream.socket().set_write_timeout(left).and(self.stream.socket().set_read_timeout(left))?;
            self.stream.assume_ready();
            unsent = &unsent[self.stream.write(unsent)?..];
            if self.stream.is_handshaking() || unsent.is_empty() && self.stream.is_flushed() {
                filled += self.stream.read(&mut reply[filled..size])?.ok_or(io::ErrorKind::UnexpectedEof)?;
            }
        }
    }
}

fn unreachable(addr: &str, cause: &io::Error) -> Error {
    Error::new(ErrorKind::Unreachable, format!("cannot reach the member at {addr}: {cause}"))
}
