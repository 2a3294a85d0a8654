//! Makes connections to one server, and holds the terms on which they are used.

use std::time::{Duration, Instant};

use super::address::Address;
use super::connection::Connection;
use super::options::ClientOptions;
use super::stream::Stream;
use crate::db::Backoff;
use crate::model::{Error, ErrorKind, Result};

pub struct Dialer {
    pub address: Address,
    pub options: ClientOptions,
    #[cfg(feature = "tls")]
    tls: Option<super::tls::Tls>,
}

impl Dialer {
    pub fn new(address: &str, options: &ClientOptions) -> Result<Self> {
        const FOR_EVER: Duration = Duration::from_secs(1 << 32);
        if options.timeout.is_zero() {
            return Err(Error::bad_request("a time-out of 0 leaves no time for any answer"));
        }
        let address = Address::parse(address)?;
        let tls_host = match &address {
            Address::Tcp { host, .. } if options.tls || options.tls_ca.is_some() => Some(host),
            _ => None,
        };
        if tls_host.is_some() && !cfg!(feature = "tls") {
            return Err(Error::new(ErrorKind::Unsupported, "TLS needs Jube's cargo feature \"tls\""));
        }
        Ok(Self {
            #[cfg(feature = "tls")]
            tls: tls_host.map(|host| super::tls::Tls::new(host, options.tls_ca.as_deref())).transpose()?,
            address,
            options: ClientOptions { timeout: options.timeout.min(FOR_EVER), ..options.clone() },
        })
    }

    /// When a call that starts now has to end.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.options.timeout
    }

    /// Tries once.
    pub fn dial(&self, deadline: Instant) -> Result<Connection> {
        let stream = Stream::connect(&self.address, deadline).map_err(|cause| {
            Error::new(ErrorKind::Unreachable, format!("cannot connect: {cause}; is jubed running there?"))
        })?;
        #[cfg(feature = "tls")]
        let stream = match &self.tls {
            Some(tls) => stream.with_tls(tls.session()?),
            None => stream,
        };
        Connection::greet(stream, self.options.access_token.clone(), deadline)
    }

    /// Puts the address in front of an error that is about the connection.
    pub fn blame(&self, error: Error) -> Error {
        error.about(&self.address)
    }
}

/// The pauses between attempts to reconnect.
pub fn reconnect_backoff() -> Backoff {
    Backoff::new(Duration::from_millis(1), Duration::from_millis(500))
}
