//! How a client connects, and how long it keeps trying.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

/// How to reach a server. Start from `ClientOptions::default()` and change what you need.
#[derive(Clone)]
#[non_exhaustive]
pub struct ClientOptions {
    /// How long a call waits for its answer, reconnecting included. Default: 30 s. Calls whose work
    /// grows with the store, such as `checkpoint` and `validate`, wait while the connection lasts.
    pub timeout: Duration,
    /// Whether to reconnect and resend when a connection is lost. Default: yes. Writes then carry
    /// retry tokens, so that none commits twice.
    pub retry: bool,
    /// The access token, for a server that asks for one. It appears in no message.
    pub access_token: Option<String>,
    /// Whether to use TLS over TCP. The server's certificate must name the host in the address.
    pub tls: bool,
    /// A PEM file of the authorities to trust in place of the system's. It implies `tls`.
    pub tls_ca: Option<PathBuf>,
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(30), retry: true, access_token: None, tls: false, tls_ca: None }
    }
}

impl fmt::Debug for ClientOptions {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ClientOptions")
            .field("timeout", &self.timeout)
            .field("retry", &self.retry)
            .field("access_token", &self.access_token.as_ref().map(|_| "<hidden>"))
            .field("tls", &self.tls)
            .field("tls_ca", &self.tls_ca)
            .finish()
    }
}
