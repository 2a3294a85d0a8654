//! Where a server listens.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;

use crate::model::{Error, Quoted, Result};

/// `host:port` or `unix:PATH`. A host name is resolved once, as it is read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// A TCP port; 0 lets the system choose.
    Tcp(SocketAddr),
    /// A Unix socket.
    Unix(PathBuf),
}

impl Address {
    /// Whether another machine might reach it.
    pub(super) fn is_public(&self) -> bool {
        matches!(self, Self::Tcp(address) if !address.ip().to_canonical().is_loopback())
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        if let Some(path) = text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
            return Ok(Self::Unix(path.into()));
        }
        // Clients that resolve a name such as localhost nearly all try IPv4, and not all try IPv6.
        let cause = match text.to_socket_addrs().map(|found| found.min_by_key(SocketAddr::is_ipv6)) {
            Ok(Some(address)) => return Ok(Self::Tcp(address)),
            Ok(None) => "unknown host".to_owned(),
            Err(error) => error.to_string(),
        };
        Err(Error::bad_request(format!(
            "{} is not an address ({cause}); write one like 127.0.0.1:7457, [::1]:7457 or unix:jube.sock",
            Quoted(text.as_bytes())
        )))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(out),
            Self::Unix(path) => write!(out, "unix:{}", path.display()),
        }
    }
}
