//! Who may come in, and on what terms: the settings that can change while the server runs.

use std::env;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};
use rustls::ServerConfig;
use tracing::warn;

use super::access::{Grant, Tokens};
use super::document::Document;
use super::{Config, tls};
use crate::model::{Error, Result};

/// Holds access tokens, in the form of their file.
const TOKENS_VARIABLE: &str = "JUBE_ACCESS_TOKENS";

/// Files left free beside the workers' own, so that a full server still reloads and reports its health.
const SPARE_FILES: usize = 64;

/// A config's access tokens, certificate and limits on connections, read and checked.
pub struct Policy {
    tokens: Tokens,
    /// What a connection may do before it shows a token: all, or nothing.
    anonymous: Option<Arc<Grant>>,
    pub(crate) tls: Option<Arc<ServerConfig>>,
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
        Ok(Self {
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
