//! Where a server is.

use std::fmt;
use std::net::IpAddr;

use crate::model::{Error, Quoted, Result};

/// Where `jubed` listens unless told otherwise.
pub const DEFAULT_ADDR: &str = "127.0.0.1:7457";
const DEFAULT_PORT: u16 = 7457;

#[derive(Debug, PartialEq, Eq)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(String),
}

impl Address {
    pub fn parse(text: &str) -> Result<Self> {
        let address = match text.strip_prefix("unix:") {
            Some(path) => (!path.is_empty()).then(|| Self::Unix(path.to_owned())),
            None => Self::parse_tcp(text),
        };
        address.ok_or_else(|| {
            let text = Quoted(text.as_bytes());
            Error::bad_request(format!("{text} is not an address; write HOST:PORT or unix:PATH"))
        })
    }

    fn parse_tcp(text: &str) -> Option<Self> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, port.parse().ok()?),
            _ => (text, DEFAULT_PORT),
        };
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let is_name = !host.is_empty() && host.chars().all(|c| c.is_alphanumeric() || "-._".contains(c));
        (is_name || host.parse::<IpAddr>().is_ok()).then(|| Self::Tcp { host: host.to_owned(), port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(out, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(out, "{host}:{port}"),
            Self::Unix(path) => write!(out, "unix:{}", path.escape_debug()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_write_them() {
        for (text, meant) in [
            ("127.0.0.1", DEFAULT_ADDR),
            ("db.example:80", "db.example:80"),
            ("[::1]:80", "[::1]:80"),
            ("[::1]", "[::1]:7457"),
            ("::1", "[::1]:7457"),
            ("unix:/run/a:b", "unix:/run/a:b"),
        ] {
            assert_eq!(Address::parse(text).unwrap().to_string(), meant);
        }
        for text in ["", ":80", "host:", "host:65536", "tcp://host:80", "/run/jube.sock", "unix:", "a\nb:1"] {
            assert!(Address::parse(text).unwrap_err().to_string().contains("HOST:PORT"), "{text}");
        }
    }
}
