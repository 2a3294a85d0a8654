//! Bytes to and from a server, plain or through TLS. Only [`Stream::wait`] blocks, and it waits in
//! both directions at once, so a client that has much to send still takes its replies.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, Shutdown, recv, send, setsockopt, shutdown, sockopt};

use super::address::Address;
use super::owner::Owner;

const KEEPALIVE_IDLE_SECONDS: u32 = 30;
const KEEPALIVE_INTERVAL_SECONDS: u32 = 10;

pub struct Stream {
    socket: Socket,
    #[cfg(feature = "tls")]
    tls: Option<Box<rustls::ClientConnection>>,
}

impl Stream {
    pub fn connect(address: &Address, deadline: Instant) -> io::Result<Self> {
        let socket = match address {
            Address::Tcp { host, port } => connect_tcp(host, *port, deadline)?.into(),
            Address::Unix(path) => UnixStream::connect(path)?.into(),
        };
        Ok(Self {
            socket: Socket { fd: socket, full: false, owner: Owner::this_process() },
            #[cfg(feature = "tls")]
            tls: None,
        })
    }

    #[cfg(feature = "tls")]
    pub fn with_tls(self, session: rustls::ClientConnection) -> Self {
        Self { tls: Some(Box::new(session)), ..self }
    }

    /// Takes as many of `bytes` as it can without waiting, and returns how many.
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.full = false;
        let mut taken = 0;
        loop {
            match self.send_some(&bytes[taken..]) {
                Ok(0) => return Ok(taken),
                Ok(count) => taken += count,
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                    self.socket.full = true;
                    return Ok(taken);
                }
                Err(cause) => return Err(cause),
            }
        }
    }

    fn send_some(&mut self, bytes: &[u8]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &mut self.tls {
            while tls.wants_write() {
                tls.write_tls(&mut self.socket)?;
            }
            return tls.writer().write(bytes);
        }
        if bytes.is_empty() { Ok(0) } else { self.socket.write(bytes) }
    }

    /// Reads what has arrived, which may be nothing. The end of the stream is an error.
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.receive_some(buffer) {
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Ok(0),
            Err(cause) if cause.kind() != io::ErrorKind::UnexpectedEof => Err(cause),
            Ok(0) | Err(_) => Err(io::Error::other("the server closed the connection")),
            Ok(count) => Ok(count),
        }
    }

    fn receive_some(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &mut self.tls {
            if tls.wants_read() {
                tls.read_tls(&mut self.socket)?;
                tls.process_new_packets()
                    .map_err(|cause| io::Error::other(format!("TLS failed: {cause}")))?;
            }
            return tls.reader().read(buffer);
        }
        self.socket.read(buffer)
    }

    /// Waits until there may be something to receive, or room for what `send` left.
    /// Returns false if the time ran out first.
    pub fn wait(&self, timeout: Duration) -> io::Result<bool> {
        #[cfg(feature = "tls")]
        if self.tls.as_ref().is_some_and(|tls| !tls.wants_read() && !tls.is_handshaking()) {
            return Ok(true);
        }
        let events =
            if self.socket.full { PollFlags::POLLIN | PollFlags::POLLOUT } else { PollFlags::POLLIN };
        let timeout = PollTimeout::try_from(timeout.as_micros().div_ceil(1000)).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(self.socket.fd.as_fd(), events)], timeout) {
            Ok(ready) => Ok(ready > 0),
            Err(Errno::EINTR) => Ok(false),
            Err(cause) => Err(cause.into()),
        }
    }
}

/// Tries each of the host's addresses, with a share of the time.
fn connect_tcp(host: &str, port: u16, deadline: Instant) -> io::Result<TcpStream> {
    let candidates: Vec<_> = (host, port).to_socket_addrs()?.collect();
    let mut failure = io::Error::other("the host has no address");
    for (tried, candidate) in candidates.iter().enumerate() {
        let share = deadline.saturating_duration_since(Instant::now()) / (candidates.len() - tried) as u32;
        match TcpStream::connect_timeout(candidate, share.max(Duration::from_millis(1))) {
            Ok(socket) => {
                socket.set_nodelay(true)?;
                setsockopt(&socket, sockopt::KeepAlive, &true)?;
                setsockopt(&socket, sockopt::TcpKeepIdle, &KEEPALIVE_IDLE_SECONDS)?;
                setsockopt(&socket, sockopt::TcpKeepInterval, &KEEPALIVE_INTERVAL_SECONDS)?;
                return Ok(socket);
            }
            Err(cause) => failure = cause,
        }
    }
    Err(failure)
}

/// Never blocks, and never raises SIGPIPE in the user's program.
struct Socket {
    fd: OwnedFd,
    /// The last send left bytes behind.
    full: bool,
    owner: Owner,
}

/// Closing alone would leave the connection, and its view, to a forked child that has a copy of it.
impl Drop for Socket {
    fn drop(&mut self) {
        if self.owner.is_this_process() {
            let _ = shutdown(self.fd.as_raw_fd(), Shutdown::Both);
        }
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(recv(self.fd.as_raw_fd(), buffer, MsgFlags::MSG_DONTWAIT)?)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(send(self.fd.as_raw_fd(), bytes, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
