//! Where a server is.

use std::fmt;
use std::net::IpAddr;
use std::path::Path;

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
    /// Reads one address, or several with commas between them. The list is never empty.
    pub fn parse_list(text: &str) -> Result<Vec<Self>> {
        let mut list = Vec::new();
        if !is_one_path(text) {
            for part in text.split(',').map(str::trim).filter(|part| !part.is_empty()) {
                let address = Self::parse(part)?;
                if !list.contains(&address) {
                    list.push(address);
                }
            }
        }
        if list.is_empty() {
            list.push(Self::parse(text)?);
        }
        Ok(list)
    }

    fn parse(text: &str) -> Result<Self> {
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

/// A socket's path may hold commas. They part a list only if there is no such file, and what follows each
/// has a port or a `unix:` of its own.
fn is_one_path(text: &str) -> bool {
    let Some(path) = text.strip_prefix("unix:") else { return false };
    let is_address = |part: &str| part.is_empty() || (part.contains(':') && Address::parse(part).is_ok());
    !path.contains(',') || !path.split(',').skip(1).map(str::trim).all(is_address) || Path::new(path).exists()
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

    #[test]
    fn commas_part_a_list_unless_they_are_in_a_path() {
        let read = |text: &str| -> Vec<_> {
            Address::parse_list(text).unwrap().iter().map(Address::to_string).collect()
        };
        assert_eq!(read(" a:1, b ,[::1]:2,a:1,"), ["a:1", "b:7457", "[::1]:2"]);
        assert_eq!(read("unix:/a, unix:/b,c:1"), ["unix:/a", "unix:/b", "c:1"]);
        let folder = tempfile::tempdir().unwrap();
        let odd = folder.path().join("a,b:1");
        std::fs::write(&odd, "").unwrap();
        for path in ["unix:/a,b", "unix:/a,b/c:d", "unix:/a ", &format!("unix:{}", odd.display())] {
            assert_eq!(read(path), [path]);
        }
        for text in ["", ",", " , ", "a:1,b:", "a:1 b:2"] {
            assert!(Address::parse_list(text).unwrap_err().to_string().contains("HOST:PORT"), "{text}");
        }
    }
}
