//! Which store a URI names, and the way to it.

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{env, fs, process};

use jube::{Client, ClientOptions, Db, Error, ErrorKind, Options, Result, Store};

use crate::stored::Keys;

const PARAMETERS: &str = "addr, store, prefix, token_file, tls, tls_ca, timeout and mode";

/// What a URI's parameters say.
#[derive(Default)]
pub struct Location {
    addr: Option<String>,
    store: Option<PathBuf>,
    prefix: Option<String>,
    token_file: Option<PathBuf>,
    client: ClientOptions,
    /// A parameter that only a server has any use for.
    for_server: Option<String>,
}

impl Location {
    /// A mistyped parameter is refused, or the data would go to the default store.
    pub fn parse(parameters: &[(&str, &str)]) -> Result<Self> {
        // `ATTACH 'old.db'` and `VACUUM INTO 'copy.db'` come here too, and mean a local file.
        if !parameters.iter().any(|(name, _)| *name == "vfs") {
            return Err(mistake(
                "write file:NAME?vfs=jube for a database in Jube, or file:PATH?vfs=unix for a file",
            ));
        }
        let mut location = Self::default();
        for &(name, value) in parameters {
            match (name, value) {
                ("addr", _) => location.addr = Some(value.into()),
                ("store", _) => location.store = Some(value.into()),
                ("prefix", _) => location.prefix = Some(value.into()),
                ("token_file", _) => location.token_file = Some(value.into()),
                ("tls", "1" | "true" | "on" | "yes") => location.client.tls = true,
                ("tls", "0" | "false" | "off" | "no") => location.client.tls = false,
                ("tls", _) => return Err(mistake(format!("tls must be true or false, not {value:?}"))),
                ("tls_ca", _) => location.client.tls_ca = Some(value.into()),
                ("timeout", _) => {
                    let timeout = humantime::parse_duration(value).ok().filter(|time| !time.is_zero());
                    let problem = || mistake(format!("timeout must be a duration such as 5s, not {value:?}"));
                    location.client.timeout = timeout.ok_or_else(problem)?;
                }
                ("vfs" | "mode", _) | ("cache", "private") => {}
                // Drivers keep their own settings under such names.
                _ if name.starts_with('_') => {}
                _ => return Err(mistake(format!("the parameter {name:?} is not one of {PARAMETERS}"))),
            }
            if matches!(name, "addr" | "token_file" | "tls" | "tls_ca" | "timeout") {
                location.for_server = Some(name.into());
            }
        }
        Ok(location)
    }

    pub fn keys(&self, database: &str) -> Keys {
        Keys::new(self.prefix.as_deref().unwrap_or(jube::DEFAULT_PREFIX), database)
    }

    /// `registered` is the store that a program has given to this VFS.
    pub fn reach(self, registered: Option<Db>, may_create: bool) -> Result<Link> {
        match (&self.store, &self.for_server, registered) {
            (Some(_), Some(name), _) => {
                Err(mistake(format!("{name} is for a server, and store names a file")))
            }
            (Some(path), None, _) => Link::embed(path, may_create),
            (None, None, Some(db)) => Ok(Link { db, embedded: None }),
            (None, Some(name), Some(_)) if self.addr.is_none() => Err(mistake(format!("{name} needs addr"))),
            (None, ..) => self.connect(),
        }
    }

    fn connect(mut self) -> Result<Link> {
        self.client.access_token = match &self.token_file {
            Some(path) => Some(read_token(path)?),
            None => variable("JUBE_TOKEN"),
        };
        let addr = self.addr.or_else(|| variable("JUBE_ADDR"));
        let client = Client::connect_with(addr.as_deref().unwrap_or(jube::DEFAULT_ADDR), &self.client)?;
        Ok(Link { db: Db::clone(&client), embedded: None })
    }
}

fn read_token(path: &Path) -> Result<String> {
    let text = fs::read_to_string(path).map_err(|cause| mistake(format!("cannot read {path:?}: {cause}")))?;
    match text.trim_start_matches('\u{FEFF}').split_whitespace().collect::<Vec<_>>()[..] {
        [token] => Ok(token.to_owned()),
        _ => Err(mistake(format!("{path:?} must hold one access token and nothing else"))),
    }
}

/// An empty variable counts as unset.
fn variable(name: &str) -> Option<String> {
    Some(env::var_os(name)?.to_string_lossy().trim().to_owned()).filter(|value| !value.is_empty())
}

fn mistake(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::BadRequest, message)
}

/// One connection's hold on a store. A file is opened by its first connection, and closed by its last.
pub struct Link {
    db: Db,
    embedded: Option<PathBuf>,
}

struct Embedded {
    path: PathBuf,
    store: Store,
    links: usize,
    /// A forked child has this list too, but none of the stores' threads.
    process: u32,
}

impl Link {
    fn embed(path: &Path, may_create: bool) -> Result<Self> {
        let mut stores = embedded_stores();
        let known = path.canonicalize().ok().and_then(|path| position(&stores, &path));
        if known.is_none() {
            let mut options = Options::default();
            options.create = may_create;
            let store = Store::open_with(path, &options)?;
            let path =
                path.canonicalize().map_err(|cause| mistake(format!("cannot find {path:?}: {cause}")))?;
            stores.push(Embedded { path, store, links: 0, process: process::id() });
        }
        let index = known.unwrap_or(stores.len() - 1);
        let embedded = &mut stores[index];
        embedded.links += 1;
        Ok(Self { db: Db::clone(&embedded.store), embedded: Some(embedded.path.clone()) })
    }
}

impl Deref for Link {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let Some(path) = &self.embedded else { return };
        let mut stores = embedded_stores();
        let Some(index) = position(&stores, path) else { return };
        stores[index].links -= 1;
        if stores[index].links == 0 {
            // Under the lock, so that the next to open it does not find it in use. Commits are safe in its log.
            let _ = stores.swap_remove(index).store.close();
        }
    }
}

fn embedded_stores() -> MutexGuard<'static, Vec<Embedded>> {
    static STORES: Mutex<Vec<Embedded>> = Mutex::new(Vec::new());
    STORES.lock().unwrap_or_else(PoisonError::into_inner)
}

fn position(stores: &[Embedded], path: &Path) -> Option<usize> {
    stores.iter().position(|embedded| embedded.path == path && embedded.process == process::id())
}
