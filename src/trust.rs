//! Whom a client, or a member that dials another, trusts, and the name that the server's certificate must bear.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::model::{Error, ErrorKind, Result};

pub struct Tls {
    config: Arc<ClientConfig>,
    name: ServerName<'static>,
}

impl Tls {
    pub fn new(host: &str, authorities: Option<&Path>) -> Result<Self> {
        let name = ServerName::try_from(host.to_owned())
            .map_err(|_| Error::bad_request(format!("no certificate can name the host {host}")))?;
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, but is small and quick to build"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let config = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .map_err(setup_failed)?
            .with_root_certificates(authorities.map_or_else(system_roots, roots_in)?)
            .with_no_client_auth();
        Ok(Self { config: Arc::new(config), name })
    }

    pub fn session(&self) -> Result<ClientConnection> {
        ClientConnection::new(Arc::clone(&self.config), self.name.clone()).map_err(setup_failed)
    }
}

fn setup_failed(cause: rustls::Error) -> Error {
    Error::new(ErrorKind::Internal, format!("cannot set up TLS: {cause}"))
}

fn system_roots() -> Result<RootCertStore> {
    roots(rustls_native_certs::load_native_certs().certs).ok_or_else(|| {
        Error::bad_request("this system trusts no certificate authority; name a file of those to trust")
    })
}

fn roots_in(path: &Path) -> Result<RootCertStore> {
    let pem = std::fs::read(path).map_err(|cause| Error::io(format_args!("read {path:?}"), &cause))?;
    let certificates = CertificateDer::pem_slice_iter(&pem).collect::<Result<_, _>>();
    let roots = certificates.ok().and_then(roots);
    roots.ok_or_else(|| Error::bad_request(format!("{path:?} is not a PEM file of certificates")))
}

fn roots(certificates: Vec<CertificateDer<'_>>) -> Option<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    (!roots.is_empty()).then_some(roots)
}
