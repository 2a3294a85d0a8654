//! A connection's bytes, in the clear or through TLS.
//!
//! Events are edge-triggered, so a stream remembers whether its socket can be read and written. A short
//! read or write shows that it cannot, which saves the call that would only say so.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use mio::event::Event;
use mio::net::{TcpStream, UnixStream};
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustls::{ClientConnection, Connection, ServerConfig, ServerConnection};
use socket2::SockRef;

use super::foreign;

const MAX_HANDSHAKE_BYTES: u64 = 8 << 10;

/// How much is encrypted ahead of the socket: two full records.
const TLS_BATCH_BYTES: usize = 32 << 10;

/// About what rustls keeps for a connection that is idle.
const TLS_STATE_BYTES: usize = 8 << 10;

pub enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Tcp(socket) => socket.as_fd(),
            Self::Unix(socket) => socket.as_fd(),
        }
    }
}

/// A socket and what is known of its readiness.
struct Tracked {
    socket: Socket,
    readable: bool,
    writable: bool,
    /// The peer has stopped sending, so a short read will be followed by the end and by no event.
    hung_up: bool,
    bytes_read: u64,
    bytes_written: u64,
}

impl Read for Tracked {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.readable {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let result = (&*SockRef::from(&self.socket)).read(buffer);
        let length = *result.as_ref().unwrap_or(&0);
        self.readable = length == buffer.len() || self.hung_up;
        self.bytes_read += length as u64;
        result
    }
}

impl Write for Tracked {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let result = SockRef::from(&self.socket).send(bytes);
        self.note_written(result, bytes.len())
    }

    fn write_vectored(&mut self, parts: &[io::IoSlice<'_>]) -> io::Result<usize> {
        let result = SockRef::from(&self.socket).send_vectored(parts);
        self.note_written(result, parts.iter().map(|part| part.len()).sum())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Tracked {
    #[inline]
    fn note_written(&mut self, result: io::Result<usize>, offered: usize) -> io::Result<usize> {
        let length = *result.as_ref().unwrap_or(&0);
        self.writable = length == offered;
        self.bytes_written += length as u64;
        result
    }
}

pub struct Stream {
    io: Tracked,
    tls: Option<Box<Connection>>,
    /// rustls may hold decrypted bytes that no event will announce.
    tls_has_more: bool,
    /// Most sockets never fill, and are spared the events of room to write.
    ever_filled: bool,
}

impl Stream {
    /// A Unix socket does not leave the machine, and goes without TLS.
    pub fn new(socket: Socket, tls: Option<&Arc<ServerConfig>>) -> io::Result<Self> {
        let tls = match tls.filter(|_| matches!(socket, Socket::Tcp(_))) {
            Some(config) => Some(ServerConnection::new(config.clone()).map_err(io::Error::other)?.into()),
            None => None,
        };
        Ok(Self::with(socket, tls))
    }

    /// To another member. While `socket` blocks, so does this, once it is assumed ready.
    pub fn dialled(socket: std::net::TcpStream, tls: Option<ClientConnection>) -> Self {
        Self::with(Socket::Tcp(TcpStream::from_std(socket)), tls.map(Connection::from))
    }

    fn with(socket: Socket, tls: Option<Connection>) -> Self {
        let io = Tracked {
            socket,
            readable: true,
            writable: true,
            hung_up: false,
            bytes_read: 0,
            bytes_written: 0,
        };
        Self { io, tls: tls.map(Box::new), tls_has_more: false, ever_filled: false }
    }

    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register(&mut SourceFd(&self.io.socket.as_fd().as_raw_fd()), token, Interest::READABLE)
    }

    pub fn deregister(&mut self, registry: &Registry) -> io::Result<()> {
        self.ever_filled = false;
        registry.deregister(&mut SourceFd(&self.io.socket.as_fd().as_raw_fd()))
    }

    pub fn socket(&self) -> SockRef<'_> {
        SockRef::from(&self.io.socket)
    }

    /// Makes sure that an event will come when a full socket has room again.
    #[inline]
    pub fn watch_for_room(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        if self.io.writable || std::mem::replace(&mut self.ever_filled, true) {
            return Ok(());
        }
        let both = Interest::READABLE | Interest::WRITABLE;
        registry.reregister(&mut SourceFd(&self.io.socket.as_fd().as_raw_fd()), token, both)
    }

    #[inline]
    pub fn note(&mut self, event: &Event) {
        self.io.hung_up |= event.is_read_closed() || event.is_error();
        self.io.readable |= event.is_readable() || self.io.hung_up;
        self.io.writable |= event.is_writable() || event.is_error();
    }

    /// Makes the next read and write ask the socket, whatever the events have said.
    pub fn assume_ready(&mut self) {
        (self.io.readable, self.io.writable) = (true, true);
    }

    pub fn is_readable(&self) -> bool {
        self.io.readable || self.tls_has_more
    }

    /// Whether the peer will send no more, though what it sent may be unread.
    pub fn has_hung_up(&self) -> bool {
        self.io.hung_up
    }

    pub fn is_full(&self) -> bool {
        !self.io.writable
    }

    pub fn ever_filled(&self) -> bool {
        self.ever_filled
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    pub fn bytes_moved(&self) -> u64 {
        self.io.bytes_read + self.io.bytes_written
    }

    pub fn memory(&self) -> usize {
        self.tls
            .as_ref()
            .map_or(0, |tls| TLS_STATE_BYTES + if tls.wants_write() { TLS_BATCH_BYTES } else { 0 })
    }

    pub fn peer(&self) -> String {
        match &self.io.socket {
            Socket::Tcp(socket) => {
                socket.peer_addr().map_or_else(|_| "a peer".into(), |peer| peer.to_string())
            }
            Socket::Unix(_) => "a local process".into(),
        }
    }

    /// Gives the bytes read, which may be none, or `None` at the end. `buffer` must not be empty.
    #[inline]
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let Some(tls) = &mut self.tls else {
            return Ok(match unless_blocked(self.io.read(buffer))? {
                Some(0) => None,
                read => Some(read.unwrap_or(0)),
            });
        };
        if self.io.bytes_read == 0 && matches!(**tls, Connection::Server(_)) {
            turn_away_foreigner(&mut self.io, buffer)?;
        }
        let (mut filled, start) = (0, self.io.bytes_read);
        self.tls_has_more = true;
        // Records that hold no data fill nothing, so the raw bytes have their own bound.
        while filled < buffer.len() && self.io.bytes_read - start <= (buffer.len() + TLS_BATCH_BYTES) as u64 {
            match tls.reader().read(&mut buffer[filled..]) {
                Ok(length @ 1..) => filled += length,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    if unless_blocked(tls.read_tls(&mut self.io))?.is_none() {
                        self.tls_has_more = false;
                        break;
                    }
                    decrypt(tls, &mut self.io)?;
                }
                // Frames have lengths, so an end without TLS's closing message can hide nothing.
                _ => return Ok((filled > 0).then_some(filled)),
            }
        }
        Ok(Some(filled))
    }

    /// Gives how many of the bytes were taken. With none, it sends what TLS has waiting.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else {
            if bytes.is_empty() || !self.io.writable {
                return Ok(0);
            }
            return Ok(unless_blocked(self.io.write(bytes))?.unwrap_or(0));
        };
        let mut taken = 0;
        while self.io.writable {
            if tls.wants_write() {
                unless_blocked(tls.write_tls(&mut self.io))?;
            } else if taken < bytes.len() && !tls.is_handshaking() {
                taken += tls.writer().write(&bytes[taken..bytes.len().min(taken + TLS_BATCH_BYTES)])?;
            } else {
                break;
            }
        }
        Ok(taken)
    }

    /// Whether the socket has all that `write` took.
    pub fn is_flushed(&self) -> bool {
        self.tls.as_ref().is_none_or(|tls| !tls.wants_write())
    }

    /// Tells the peer that nothing more will come. What it still sends is read without being decrypted.
    pub fn finish(&mut self) -> io::Result<()> {
        let finished = self.finish_sending();
        (self.tls, self.tls_has_more) = (None, false);
        finished
    }

    /// As `finish`, but what the peer still sends can be read.
    pub fn finish_sending(&mut self) -> io::Result<()> {
        if let Some(tls) = self.tls.as_mut().filter(|tls| !tls.is_handshaking()) {
            tls.send_close_notify();
            unless_blocked(tls.write_tls(&mut self.io))?;
        }
        SockRef::from(&self.io.socket).shutdown(Shutdown::Write)
    }
}

/// Answers, in the clear, a client that opens with HTTP or RESP in place of a handshake.
fn turn_away_foreigner(io: &mut Tracked, buffer: &mut [u8]) -> io::Result<()> {
    let Socket::Tcp(socket) = &io.socket else { return Ok(()) };
    let peeked = unless_blocked(socket.peek(buffer))?;
    // What comes from now on must be looked at first, too.
    io.readable &= peeked.is_some();
    let Some(answer) = peeked.and_then(|length| foreign::answer(&buffer[..length], false)) else {
        return Ok(());
    };
    // Closing with its request unread would reset the connection, and might lose the answer.
    let _ = io.write(answer.as_bytes()).and_then(|_| io.read(buffer));
    Err(io::Error::new(io::ErrorKind::InvalidData, "it speaks another protocol"))
}

fn decrypt(tls: &mut Connection, io: &mut Tracked) -> io::Result<()> {
    if let Err(error) = tls.process_new_packets() {
        let _ = tls.write_tls(io); // The alert that tells the peer why, if it can be sent.
        return Err(io::Error::new(io::ErrorKind::InvalidData, format!("TLS failed: {error}")));
    }
    if tls.is_handshaking() && matches!(tls, Connection::Server(_)) && io.bytes_read > MAX_HANDSHAKE_BYTES {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "the TLS handshake is too long"));
    }
    Ok(())
}

#[inline]
fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}
