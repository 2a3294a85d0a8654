//! Certificates made on the spot.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::server::Server;

/// The lines of config that use what `issue` writes.
pub const TLS_CONFIG: &str = "tls_cert = 'cert.pem'\ntls_key = 'key.pem'\n";

/// Makes a new authority, and from it a certificate for `host`: `ca.pem`, `cert.pem` and `key.pem` in
/// the server's folder.
pub fn issue(server: &Server, host: &str) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "Jube's tests");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new([host.to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    server.write("ca.pem", authority.pem());
    server.write("cert.pem", certificate.pem());
    server.write("key.pem", key.serialize_pem());
}
