//! Listening sockets. An address is claimed first and opened later, so that a wrong one is reported
//! before a long recovery, and no client connects during it.

use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use mio::net::{TcpListener, UnixListener, UnixStream};
use socket2::{Domain, TcpKeepalive, Type};

use super::Socket;
use crate::model::{Error, Result};
use crate::server::settings::Address;
use crate::server::store_file::check_folder_of;

const BACKLOG: i32 = 4096;

/// A peer that has vanished is noticed after two minutes.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(6);

/// An address that is claimed and not yet listened on.
pub enum Port {
    Tcp(socket2::Socket, Address),
    /// Not bound yet: another server would take a bound but silent socket for a stale one.
    Unix(PathBuf),
}

pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Port {
    /// Finds what would be wrong with `address`, one of `all`, but for its being in use. It claims nothing.
    pub fn check(address: &Address, all: &[&Address]) -> Result<()> {
        let is_fixed = !matches!(address, Address::Tcp(local) if local.port() == 0);
        let checked = match address {
            _ if is_fixed && all.iter().filter(|other| **other == address).count() > 1 => {
                Err(io::Error::other("it is given twice"))
            }
            Address::Unix(path) => std::os::unix::net::SocketAddr::from_pathname(path)
                .and_then(|_| is_socket(path))
                .and_then(|_| check_folder_of(path)),
            Address::Tcp(local) => {
                let mut any_port = *local;
                any_port.set_port(0);
                socket2::Socket::new(Domain::for_address(any_port), Type::STREAM, None)
                    .and_then(|socket| socket.bind(&any_port.into()))
            }
        };
        checked.map_err(|error| refusal(address, &error))
    }

    /// With the port that the system has chosen.
    pub fn tcp_address(&self) -> Option<SocketAddr> {
        if let Self::Tcp(socket, _) = self { socket.local_addr().ok()?.as_socket() } else { None }
    }

    /// `address` is one of `all`.
    pub fn claim(address: &Address, all: &[&Address]) -> Result<Self> {
        Self::check(address, all)?;
        let claim = || match address {
            Address::Unix(path) => remove_stale(path).map(|()| Self::Unix(path.clone())),
            Address::Tcp(local) => {
                let socket = socket2::Socket::new(Domain::for_address(*local), Type::STREAM, None)?;
                // Alone, `[::]` takes IPv4 too where the system says so. It leaves that to an address of its own.
                let takes_ipv4 = |other: &&Address| matches!(other, Address::Tcp(SocketAddr::V4(it)) if it.port() == local.port());
                if local.is_ipv6()
                    && local.ip().is_unspecified()
                    && local.port() != 0
                    && all.iter().any(takes_ipv4)
                {
                    socket.set_only_v6(true)?;
                }
                socket.set_reuse_address(true)?;
                socket.set_nonblocking(true)?;
                // Accepted sockets inherit these two.
                socket.set_tcp_nodelay(true)?;
                socket.set_tcp_keepalive(&KEEPALIVE)?;
                socket.bind(&(*local).into())?;
                let bound = socket.local_addr()?.as_socket().unwrap_or(*local);
                Ok(Self::Tcp(socket, Address::Tcp(bound)))
            }
        };
        claim().map_err(|error| refusal(address, &error))
    }

    /// Also gives the address, with the port that the system chose for port 0.
    pub fn listen(self) -> Result<(Listener, Address)> {
        let (listener, address) = match self {
            Self::Tcp(socket, address) => (
                socket.listen(BACKLOG).map(|()| Listener::Tcp(TcpListener::from_std(socket.into()))),
                address,
            ),
            Self::Unix(path) => (
                UnixListener::bind(&path).map(|bound| Listener::Unix(bound, path.clone())),
                Address::Unix(path),
            ),
        };
        Ok((listener.map_err(|error| refusal(&address, &error))?, address))
    }
}

fn refusal(address: &Address, cause: &io::Error) -> Error {
    Error::new(
        crate::ErrorKind::Io,
        format!("cannot listen on {address}: {cause}; choose another address with --listen or in the config"),
    )
}

/// False if there is nothing at `path`.
fn is_socket(path: &Path) -> io::Result<bool> {
    match fs::symlink_metadata(path) {
        Ok(found) if !found.file_type().is_socket() => {
            Err(io::Error::other("a file of that name is in the way"))
        }
        found => Ok(found.is_ok()),
    }
}

/// Removes the socket of a server that was killed, and nothing else.
fn remove_stale(path: &Path) -> io::Result<()> {
    if !is_socket(path)? {
        return Ok(());
    }
    match UnixStream::connect(path) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        _ => Err(io::ErrorKind::AddrInUse.into()),
    }
}

impl Listener {
    pub fn accept(&self) -> io::Result<Socket> {
        match self {
            Self::Tcp(listener) => Ok(Socket::Tcp(listener.accept()?.0)),
            Self::Unix(listener, _) => Ok(Socket::Unix(listener.accept()?.0)),
        }
    }
}

impl AsRawFd for Listener {
    fn as_raw_fd(&self) -> RawFd {
        match self {
            Self::Tcp(listener) => listener.as_raw_fd(),
            Self::Unix(listener, _) => listener.as_raw_fd(),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = fs::remove_file(path); // One left behind is removed at the next start.
        }
    }
}
