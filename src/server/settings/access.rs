//! Access tokens and what each allows. No message quotes any part of the text that they came from.

use std::sync::Arc;

use subtle::ConstantTimeEq;

use super::document::{self, Document, Item};
use crate::model::limits::MAX_TOKEN_BYTES;
use crate::model::{AdminRequest, ClusterRequest, Error, ErrorKind, KeyRange, Quoted, Request, Result};

const MIN_SECRET_BYTES: usize = 16;
const MAX_SECRET_BYTES: usize = 255;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    /// For the members of a cluster. It reaches no key, though it may copy the whole store.
    Peer,
    ReadOnly,
    ReadWrite,
    Admin,
}

/// Padded, with its length last, so that comparing takes the same time whatever it holds.
#[derive(PartialEq)]
struct Secret([u8; MAX_SECRET_BYTES + 1]);

impl Secret {
    fn new(text: &str) -> Option<Self> {
        let mut padded = [0; MAX_SECRET_BYTES + 1];
        padded[MAX_SECRET_BYTES] = text.len().try_into().ok()?;
        padded[..text.len()].copy_from_slice(text.as_bytes());
        Some(Self(padded))
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.0[..usize::from(self.0[MAX_SECRET_BYTES])]).into_owned()
    }
}

/// What the holder of one access token may do.
#[derive(PartialEq)]
pub struct Grant {
    name: String,
    secret: Option<Secret>,
    role: Role,
    /// In order, and neither overlapping nor touching. `None` is every key.
    confined_to: Option<Vec<KeyRange>>,
}

/// Every access token of a server.
#[derive(Default)]
pub struct Tokens(Vec<Arc<Grant>>);

impl Tokens {
    pub fn add(&mut self, document: &Document) -> Result<()> {
        let table = document.parse()?;
        if table.is_empty() {
            return Err(document.error("it holds no access token; add one, or do without it"));
        }
        for (name, item) in &table {
            let grant = read_grant(document, name.get_ref(), name.span().start, item)?;
            if self.0.iter().any(|other| other.name == grant.name || other.secret == grant.secret) {
                return Err(
                    document.error_at(name.span().start, "another access token has this name or secret")
                );
            }
            self.0.push(Arc::new(grant));
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Compares with every token, each in constant time.
    pub fn find(&self, secret: &str) -> Option<Arc<Grant>> {
        let offered = Secret::new(secret)?;
        let matches = |grant: &Grant| grant.secret.as_ref().is_some_and(|own| own.0.ct_eq(&offered.0).into());
        self.0.iter().fold(None, |found, grant| if matches(grant) { Some(grant) } else { found }).cloned()
    }

    pub fn of_peers(&self) -> impl Iterator<Item = &Grant> {
        self.0.iter().map(|grant| &**grant).filter(|grant| grant.role == Role::Peer)
    }

    pub fn contains(&self, grant: &Grant) -> bool {
        self.0.iter().any(|own| **own == *grant)
    }
}

fn read_grant(document: &Document, name: &str, at: usize, item: &Item<'_>) -> Result<Grant> {
    const SHAPE: &str = "an access token is a [name] with a secret, a role and, if confined, prefixes";
    let table = item.get_ref().as_table().ok_or_else(|| document.error_at(at, SHAPE))?;
    if !(1..=MAX_TOKEN_BYTES).contains(&name.len()) || name.contains(char::REPLACEMENT_CHARACTER) {
        return Err(document.error_at(at, format!("a token's name is 1 to {MAX_TOKEN_BYTES} bytes of UTF-8")));
    }
    let (mut secret, mut role, mut confined_to) = (None, None, None);
    for (key, item) in table {
        let key_name = key.get_ref().as_ref();
        match key_name {
            "secret" => read_secret(item).map(|read| secret = Some(read)),
            "role" => read_role(item).map(|read| role = Some(read)),
            "prefixes" => read_prefixes(item).map(|read| confined_to = Some(read)),
            _ => return Err(document.error_at(key.span().start, format!("unknown key; {SHAPE}"))),
        }
        .map_err(|error| document.error_at(key.span().start, error.about(key_name)))?;
    }
    match (&secret, role) {
        (Some(_), Some(role @ Role::Peer)) => {
            Ok(Grant { name: name.to_owned(), secret, role, confined_to: Some(Vec::new()) })
        }
        (Some(_), Some(role)) => Ok(Grant { name: name.to_owned(), secret, role, confined_to }),
        _ => Err(document.error_at(at, format!("the secret or the role is missing; {SHAPE}"))),
    }
}

fn read_secret(item: &Item<'_>) -> Result<Secret> {
    let text = document::text(item)?;
    let fit = text.len() >= MIN_SECRET_BYTES && text.bytes().all(|byte| byte.is_ascii_graphic());
    Secret::new(text).filter(|_| fit).ok_or_else(|| {
        Error::bad_request(format!(
            "it must be {MIN_SECRET_BYTES} to {MAX_SECRET_BYTES} ASCII characters, without spaces; \
             make one with \"openssl rand -hex 24\""
        ))
    })
}

fn read_role(item: &Item<'_>) -> Result<Role> {
    match document::text(item)?.trim().to_lowercase().replace('_', "-").as_str() {
        "read-only" => Ok(Role::ReadOnly),
        "read-write" => Ok(Role::ReadWrite),
        "admin" => Ok(Role::Admin),
        "peer" => Ok(Role::Peer),
        _ => Err(Error::bad_request("it must be read-only, read-write, admin or peer")),
    }
}

fn read_prefixes(item: &Item<'_>) -> Result<Vec<KeyRange>> {
    let mut prefixes = document::texts(item)?;
    if prefixes.contains(&"") {
        return Err(Error::bad_request(
            "an empty prefix would allow every key; for that, leave prefixes out",
        ));
    }
    prefixes.sort_unstable();
    let mut ranges: Vec<KeyRange> = Vec::new();
    for next in prefixes.into_iter().map(KeyRange::prefix) {
        match ranges.last_mut() {
            Some(last) if next.start() <= last.end() => {
                *last = KeyRange::new(last.start(), last.end().max(next.end()));
            }
            _ => ranges.push(next),
        }
    }
    Ok(ranges)
}

impl Grant {
    /// What everyone has on a server without access tokens.
    pub(super) fn unrestricted() -> Self {
        Self { name: String::new(), secret: None, role: Role::Admin, confined_to: None }
    }

    /// Keeps retry tokens apart. It is the name, so that they outlive a change of secret.
    pub fn scope(&self) -> &[u8] {
        self.name.as_bytes()
    }

    /// For passing the holder's requests on to another member.
    pub fn secret(&self) -> Option<String> {
        self.secret.as_ref().map(Secret::text)
    }

    pub fn check_peer(&self) -> Result<()> {
        let may = self.role == Role::Peer || self.secret.is_none();
        may.then_some(()).ok_or_else(|| refusal("lacks the role peer, which the members of a cluster need"))
    }

    pub fn is_confined(&self) -> bool {
        self.confined_to.is_some()
    }

    #[inline]
    pub fn check_txn(&self, request: &Request<'_>) -> Result<()> {
        if self.role == Role::ReadOnly
            && let Some(op) = request.ops.iter().position(|op| op.writes())
        {
            return Err(refusal("is read-only").at_op(op));
        }
        match request.keys.iter().find(|entry| !self.reaches(entry.key)) {
            Some(entry) => {
                Err(refusal(format_args!("has no prefix that holds the key {}", Quoted(entry.key))))
            }
            None => request.ranges.iter().try_for_each(|range| self.check_range(range.start, range.end)),
        }
    }

    #[inline]
    pub fn reaches(&self, key: &[u8]) -> bool {
        self.confined_to.as_ref().is_none_or(|allowed| allowed.iter().any(|range| range.contains(key)))
    }

    /// A range that reaches outside is refused, not trimmed, so that no one takes a part for the whole.
    pub fn check_range(&self, start: &[u8], end: &[u8]) -> Result<()> {
        let holds = |range: &KeyRange| range.start() <= start && !end.is_empty() && end <= range.end();
        match &self.confined_to {
            Some(allowed) if !allowed.iter().any(holds) => Err(refusal(format_args!(
                "has no prefix that holds the whole range from {} to {}; narrow the range",
                Quoted(start),
                Quoted(end)
            ))),
            _ => Ok(()),
        }
    }

    pub fn check_admin(&self, request: &AdminRequest) -> Result<()> {
        use AdminRequest::*;
        let (role, concerns_all_keys) = match request {
            Info | Manifest | ListSnapshots => (Role::ReadOnly, true),
            Checkpoint | Grow(_) | CreateSnapshot(_) => (Role::Admin, false),
            Cluster(ClusterRequest::Status) => (Role::ReadOnly, false),
            Validate | DropSnapshot(_) | Rollback(_) | Cluster(_) => (Role::Admin, true),
        };
        if self.role < role {
            Err(refusal("lacks the admin role, which this request needs"))
        } else if concerns_all_keys && self.is_confined() {
            Err(refusal("is confined to prefixes, and this request concerns the whole store"))
        } else {
            Ok(())
        }
    }
}

#[cold]
fn refusal(predicate: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Unauthorized, format!("the access token {predicate}"))
}
