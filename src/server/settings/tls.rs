//! The server's certificate and key, from PEM files.

use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::document::{decode, read_file};
use crate::model::{Error, Result};

pub fn load(cert_file: &Path, key_file: &Path) -> Result<Arc<ServerConfig>> {
    let lacks =
        |path: &Path, what| Error::bad_request(format!("{} holds no {what} in PEM form", path.display()));
    let chain = CertificateDer::pem_slice_iter(&read_pem(cert_file)?).collect::<Result<Vec<_>, _>>();
    let chain =
        chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| lacks(cert_file, "certificate"))?;
    let key = PrivateKeyDer::from_pem_slice(&read_pem(key_file)?)
        .map_err(|_| lacks(key_file, "unencrypted private key"))?;
    #[expect(deprecated, reason = "as for the client: ring lacks only post-quantum key exchange")]
    let provider = rustls::crypto::ring::default_provider();
    ServerConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map(Arc::new)
        .map_err(|error| {
            let (cert, key) = (cert_file.display(), key_file.display());
            Error::bad_request(format!("cannot use the certificate {cert} with the key {key}: {error}"))
        })
}

fn read_pem(path: &Path) -> Result<Vec<u8>> {
    Ok(decode(&read_file(path)?).replace('\u{feff}', "").into_bytes())
}
