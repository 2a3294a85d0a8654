//! Makes connections to a server or a cluster, and holds the terms on which they are used.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::address::Address;
use super::connection::Connection;
use super::endpoint::Endpoint;
use super::members::Members;
use super::options::ClientOptions;
use crate::db::Backoff;
use crate::model::{Error, Result};

pub struct Dialer {
    /// The addresses, for people.
    pub name: String,
    pub options: ClientOptions,
    target: Target,
}

enum Target {
    One(Endpoint),
    Several(Arc<Members>),
}

impl Dialer {
    pub fn new(addresses: &str, options: &ClientOptions) -> Result<Self> {
        const FOR_EVER: Duration = Duration::from_secs(1 << 32);
        if options.timeout.is_zero() {
            return Err(Error::bad_request("a time-out of 0 leaves no time for any answer"));
        }
        let addresses = Address::parse_list(addresses)?;
        let name = addresses.iter().map(Address::to_string).collect::<Vec<_>>().join(",");
        let endpoints = addresses.into_iter().map(|address| Endpoint::new(address, options));
        let target = match <[_; 1]>::try_from(endpoints.collect::<Result<Vec<_>>>()?) {
            Ok([only]) => Target::One(only),
            Err(several) => Target::Several(Arc::new(Members::new(several))),
        };
        let options = ClientOptions { timeout: options.timeout.min(FOR_EVER), ..options.clone() };
        Ok(Self { name, options, target })
    }

    /// When a call that starts now has to end.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.options.timeout
    }

    /// An address that refuses is tried once.
    pub fn dial(&self, deadline: Instant) -> Result<Connection> {
        match &self.target {
            Target::One(endpoint) => endpoint.dial(deadline),
            Target::Several(members) => members.dial(deadline),
        }
    }

    /// Puts the addresses in front of an error that is about the connection.
    pub fn blame(&self, error: Error) -> Error {
        error.about(&self.name)
    }
}

/// The pauses between attempts to reconnect.
pub fn reconnect_backoff() -> Backoff {
    Backoff::new(Duration::from_millis(1), Duration::from_millis(500))
}
