//! One server, and what it takes to be let in there.

use std::time::Instant;

use super::address::Address;
use super::connection::Connection;
use super::options::ClientOptions;
use super::stream::Stream;
use crate::model::{Error, ErrorKind, Result};

pub struct Endpoint {
    pub address: Address,
    access_token: Option<String>,
    #[cfg(feature = "tls")]
    tls: Option<crate::trust::Tls>,
}

impl Endpoint {
    pub fn new(address: Address, options: &ClientOptions) -> Result<Self> {
        let tls_host = match &address {
            Address::Tcp { host, .. } if options.tls || options.tls_ca.is_some() => Some(host),
            _ => None,
        };
        if tls_host.is_some() && !cfg!(feature = "tls") {
            return Err(Error::new(ErrorKind::Unsupported, "TLS needs Jube's cargo feature \"tls\""));
        }
        Ok(Self {
            #[cfg(feature = "tls")]
            tls: tls_host.map(|host| crate::trust::Tls::new(host, options.tls_ca.as_deref())).transpose()?,
            address,
            access_token: options.access_token.clone(),
        })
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
        Connection::greet(stream, self.access_token.clone(), deadline)
    }
}
