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
    pub(crate) fn is_public(&self) -> bool {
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

/// Checks the `HOST:PORT` of a cluster's member. The name is kept, and resolved each time that it is dialled.
pub fn member_address(text: &str) -> Result<String> {
    let text = text.trim();
    let is_name = |host: &str| {
        !host.is_empty() && host.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._".contains(&it))
    };
    let is_fit = match (text.parse::<SocketAddr>(), text.rsplit_once(':')) {
        (Ok(address), _) => address.port() != 0 && !address.ip().is_unspecified(),
        (_, Some((host, port))) => {
            is_name(host) && host != "unix" && port.parse::<u16>().is_ok_and(|port| port != 0)
        }
        _ => false,
    };
    is_fit.then(|| text.to_owned()).ok_or_else(|| {
        let text = Quoted(text.as_bytes());
        Error::bad_request(format!(
            "{text} cannot be a member's address; write one like db1.example.com:7457 or 10.0.0.1:7457"
        ))
    })
}

pub fn host_of(member_address: &str) -> &str {
    member_address.rsplit_once(':').map_or(member_address, |(host, _)| host).trim_matches(['[', ']'])
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(out),
            Self::Unix(path) => write!(out, "unix:{}", path.display()),
        }
    }
}
