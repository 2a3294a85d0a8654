//! Who may come in, and on what terms: the settings that can change while the server runs.

use std::collections::HashMap;
use std::env;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};
use rustls::{ClientConnection, ServerConfig};
use tracing::warn;

use super::access::{Grant, Tokens};
use super::document::Document;
use super::{Config, tls};
use crate::model::{Error, Result};
use crate::sync::{Mutex, Unpoisoned};
use crate::trust::Tls;

/// Holds access tokens, in the form of their file.
const TOKENS_VARIABLE: &str = "JUBE_ACCESS_TOKENS";

/// Files left free beside the workers' own, so that a full server still reloads and reports its health.
const SPARE_FILES: usize = 64;

/// Far more than a cluster has members.
const MAX_TRUSTED_HOSTS: usize = 64;

/// A config's access tokens, certificate and limits on connections, read and checked.
pub struct Policy {
    tokens: Tokens,
    /// What a connection may do before it shows a token: all, or nothing.
    anonymous: Option<Arc<Grant>>,
    pub(crate) tls: Option<Arc<ServerConfig>>,
    tls_ca: Option<PathBuf>,
    /// The terms on which each other member is dialled, made when they are first needed.
    trusted: Mutex<HashMap<String, Tls>>,
    insecure: bool,
    pub(crate) max_connections: usize,
    pub(crate) frame_timeout: Duration,
    pub(crate) auth_timeout: Duration,
    pub(crate) metrics_queues: Vec<(String, String)>,
}

impl Policy {
    /// Reads the files that `config` names, and refuses to leave a public address unprotected.
    pub fn load(config: &Config) -> Result<Self> {
        let tokens = load_tokens(config)?;
        let tls = match (&config.tls_cert, &config.tls_key) {
            (Some(cert), Some(key)) => Some(tls::load(cert, key)?),
            (None, None) => None,
            _ => return Err(Error::bad_request("tls_cert and tls_key go together; set both or neither")),
        };
        check_exposure(config, !tokens.is_empty(), tls.is_some())?;
        config.tls_ca.iter().try_for_each(|path| Tls::new("localhost", Some(path)).map(drop))?;
        Ok(Self {
            tls_ca: config.tls_ca.clone(),
            trusted: Mutex::default(),
            insecure: config.insecure,
            anonymous: tokens.is_empty().then(|| Arc::new(Grant::unrestricted())),
            tokens,
            tls,
            max_connections: connections_possible(config),
            frame_timeout: config.frame_timeout,
            auth_timeout: config.auth_timeout,
            metrics_queues: config.metrics_queues.clone(),
        })
    }

    /// A server without tokens admits everyone, whatever they show.
    pub(crate) fn admit(&self, secret: Option<&str>) -> Option<Arc<Grant>> {
        self.anonymous.clone().or_else(|| self.tokens.find(secret?))
    }

    /// The secrets that this server may show to the other members of its cluster. There are two while one is changed.
    pub(crate) fn peer_secrets(&self) -> Result<Vec<String>> {
        let secrets: Vec<_> = self.tokens.of_peers().filter_map(Grant::secret).collect();
        if secrets.is_empty() && self.anonymous.is_none() {
            return Err(Error::bad_request(
                "the members of a cluster need an access token with role = \"peer\"; give each of them the same one",
            ));
        }
        Ok(secrets)
    }

    /// A TLS session with the member on `host`, if this server has TLS itself. Beyond loopback it must.
    pub(crate) fn session_with(&self, host: &str, is_public: bool) -> Result<Option<ClientConnection>> {
        if is_public && !self.insecure && (self.tls.is_none() || self.anonymous.is_some()) {
            let message = "beyond loopback, members need TLS and access tokens; set both in the config, or pass --insecure";
            return Err(Error::bad_request(message));
        }
        if self.tls.is_none() {
            return Ok(None);
        }
        let mut trusted = self.trusted.lock().unpoisoned();
        if trusted.len() >= MAX_TRUSTED_HOSTS {
            trusted.clear();
        }
        if !trusted.contains_key(host) {
            trusted.insert(host.into(), Tls::new(host, self.tls_ca.as_deref())?);
        }
        trusted[host].session().map(Some)
    }

    /// Whether a grant made under an earlier policy still stands unchanged.
    pub(crate) fn honours(&self, grant: &Grant) -> bool {
        self.anonymous.is_some() || self.tokens.contains(grant)
    }
}

fn load_tokens(config: &Config) -> Result<Tokens> {
    let mut tokens = Tokens::default();
    if let Some(path) = &config.access_tokens_file {
        tokens.add(&Document::read(path)?)?;
        if path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0) {
            warn!("every user can read the access tokens in {}; run \"chmod o-r\" on it", path.display());
        }
    }
    if let Some(text) = env::var_os(TOKENS_VARIABLE) {
        tokens.add(&Document::new(TOKENS_VARIABLE, &text.to_string_lossy()))?;
    }
    Ok(tokens)
}

fn check_exposure(config: &Config, has_tokens: bool, has_tls: bool) -> Result<()> {
    let (lacking, settings) = match (has_tokens, has_tls) {
        (true, true) => return Ok(()),
        (true, false) => ("TLS", "tls_cert and tls_key"),
        (false, true) => ("access tokens", "access_tokens_file"),
        (false, false) => ("access tokens or TLS", "access_tokens_file, tls_cert and tls_key"),
    };
    match config.listen.iter().chain(&config.http_listen).find(|address| address.is_public()) {
        Some(address) if !config.insecure => Err(Error::bad_request(format!(
            "other machines can reach {address}, and the server has no {lacking}; \
             set {settings} in the config, listen on 127.0.0.1, or pass --insecure"
        ))),
        Some(address) => {
            warn!("other machines can reach {address}, and the server has no {lacking}");
            Ok(())
        }
        None => Ok(()),
    }
}

fn connections_possible(config: &Config) -> usize {
    let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(usize::MAX, |(soft, _)| soft as usize);
    let possible = files.saturating_sub(SPARE_FILES + 2 * config.workers).max(1);
    if possible < config.max_connections {
        warn!("the limit of {files} open files leaves room for only {possible} connections");
    }
    possible.min(config.max_connections)
}
