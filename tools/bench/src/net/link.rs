//! A socket that never blocks, with or without TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Link {
    socket: TcpStream,
    tls: Option<ClientConnection>,
}

/// Settings for TLS that trust this one certificate.
pub fn trust(certificate: &Path) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(certificate)?)?;
    #[expect(deprecated, reason = "ring is what jubed uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

impl Link {
    pub fn connect(address: SocketAddr, tls: Option<&Arc<ClientConfig>>) -> Result<Self> {
        let mut socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        let mut tls =
            tls.map(|config| ClientConnection::new(Arc::clone(config), address.ip().into())).transpose()?;
        if let Some(session) = &mut tls {
            session.set_buffer_limit(None);
            socket.set_read_timeout(Some(HANDSHAKE_TIMEOUT))?;
            session.complete_io(&mut socket)?;
        }
        socket.set_nonblocking(true)?;
        Ok(Self { socket, tls })
    }

    /// Sends from `out` what the socket will take, and says whether that was everything.
    pub fn send(&mut self, out: &mut Vec<u8>) -> Result<bool> {
        let Some(session) = &mut self.tls else {
            if !out.is_empty() {
                let sent = unless_blocked(self.socket.write(out))?;
                out.drain(..sent.unwrap_or(0));
            }
            return Ok(out.is_empty());
        };
        session.writer().write_all(out)?;
        out.clear();
        while session.wants_write() && unless_blocked(session.write_tls(&mut self.socket))?.is_some() {}
        Ok(!session.wants_write())
    }

    /// Reads the socket once, and appends what came to `input`.
    pub fn receive(&mut self, scratch: &mut [u8], input: &mut Vec<u8>) -> Result<()> {
        let mut received = match unless_blocked(self.socket.read(scratch))? {
            Some(0) => bail!("the server closed a connection"),
            length => &scratch[..length.unwrap_or(0)],
        };
        let Some(session) = &mut self.tls else {
            input.extend_from_slice(received);
            return Ok(());
        };
        while !received.is_empty() && session.read_tls(&mut received)? > 0 {
            session.process_new_packets()?;
            unless_blocked(session.reader().read_to_end(input))?;
        }
        Ok(())
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn unless_blocked(outcome: io::Result<usize>) -> io::Result<Option<usize>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
