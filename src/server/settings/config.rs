//! The config file. A misspelt key or a bad value is refused by name and line.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::level_filters::LevelFilter;

use super::document::{self, Document, Item, mistyped};
use super::{Address, member_address};
use crate::db::DEFAULT_PREFIX;
use crate::human;
use crate::model::units::Size;
use crate::model::{Error, Options, Quoted, ReadMode, Result};

/// Every setting of `jubed`; `config.example.toml` explains them.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// The store's file.
    pub file: PathBuf,
    /// Where to serve the protocol.
    pub listen: Vec<Address>,
    /// Where to serve `/metrics` and `/health`.
    pub http_listen: Option<Address>,
    /// A member of the cluster to join, unless the file is a member's already.
    pub join: Option<String>,
    /// How the other members of a cluster reach this one, if not by `listen`.
    pub advertise: Option<String>,
    /// Allows an address beyond loopback without both access tokens and TLS.
    pub insecure: bool,
    /// The least severe messages that are logged.
    pub log_level: LevelFilter,
    /// How the store is made and run.
    pub options: Options,
    /// Each with its prefix first.
    pub(crate) metrics_queues: Vec<(String, String)>,
    pub(crate) workers: usize,
    pub(crate) max_connections: usize,
    pub(crate) frame_timeout: Duration,
    pub(crate) auth_timeout: Duration,
    pub(crate) access_tokens_file: Option<PathBuf>,
    pub(crate) tls_cert: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
    pub(crate) tls_ca: Option<PathBuf>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            file: "data.jube".into(),
            listen: vec![Address::Tcp((Ipv4Addr::LOCALHOST, 7457).into())],
            http_listen: None,
            join: None,
            advertise: None,
            metrics_queues: Vec::new(),
            insecure: false,
            log_level: LevelFilter::INFO,
            options: Options::default(),
            workers: std::thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).clamp(1, 16)),
            max_connections: 16_384,
            frame_timeout: Duration::from_secs(60),
            auth_timeout: Duration::from_secs(5),
            access_tokens_file: None,
            tls_cert: None,
            tls_key: None,
            tls_ca: None,
        }
    }
}

type Setter = fn(&mut Config, &Given<'_>) -> Result<()>;

macro_rules! settings {
    ($given:ident; $($name:literal => $($field:ident).+ = $value:expr,)*) => {
        &[$(($name, |config, $given| {
            config.$($field).+ = $value;
            Ok(())
        })),*]
    };
}

pub(super) const SETTINGS: &[(&str, Setter)] = settings! { given;
    "file" => file = given.path()?,
    "listen" => listen = given.addresses()?,
    "http_listen" => http_listen = Some(given.tcp_address()?),
    "metrics_queues" => metrics_queues = given.queues()?,
    "workers" => workers = given.number(1..=1024)?,
    "log_level" => log_level = given.choice(LOG_LEVELS)?,
    "access_tokens_file" => access_tokens_file = Some(given.path()?),
    "tls_cert" => tls_cert = Some(given.path()?),
    "tls_key" => tls_key = Some(given.path()?),
    "tls_ca" => tls_ca = Some(given.path()?),
    "join" => join = Some(member_address(given.text()?)?),
    "advertise" => advertise = Some(member_address(given.text()?)?),
    "insecure" => insecure = given.flag()?,
    "memory_limit" => options.memory_limit = given.size(Options::MIN_MEMORY_LIMIT..=MAX_SIZE)?,
    "max_frame_size" => options.max_frame_size = given.size(64 << 10..=1 << 30)?,
    "max_connections" => max_connections = given.number(1..=1_000_000)?,
    "frame_timeout" => frame_timeout = given.duration()?,
    "auth_timeout" => auth_timeout = given.duration()?,
    "retry_window" => options.retry_window = given.duration()?,
    "group_commit_max_latency_ms" => options.group_commit_max_latency = Duration::from_millis(given.number(0..=60_000)?),
    "checkpoint_interval" => options.checkpoint_interval = given.duration()?,
    "checkpoint_ring_percent" => options.checkpoint_ring_percent = given.number(1..=90)?,
    "sweep_interval" => options.sweep_interval = given.duration()?,
    "snapshot_interval" => options.snapshot_interval = Some(given.duration()?),
    "snapshots_kept" => options.snapshots_kept = given.number(1..=1000)?,
    "max_size" => options.max_size = Some(given.size(MIN_FILE_SIZE..=MAX_SIZE)?),
    "read_mode" => options.read_mode = given.choice(&[("mmap", ReadMode::Mmap), ("pread", ReadMode::Pread)])?,
    "size" => options.layout.size = given.size(MIN_FILE_SIZE..=MAX_SIZE)?,
    "page_size" => options.layout.page_size = given.page_size()?,
    "inline_threshold" => options.layout.inline_threshold = Some(given.size(64..=8 << 10)? as u32),
    "wal_percent" => options.layout.shares.wal = Some(given.number(1..=50)?),
    "metadata_percent" => options.layout.shares.metadata = given.number(0..=50)?,
    "bitmap_percent" => options.layout.shares.bitmap = given.number(0..=50)?,
    "snapshots_percent" => options.layout.shares.snapshots = given.number(0..=50)?,
    "reserved_percent" => options.layout.shares.reserved = given.number(0..=50)?,
};

const MIN_FILE_SIZE: u64 = 16 << 20;
const MAX_SIZE: u64 = 1 << 50;

const LOG_LEVELS: &[(&str, LevelFilter)] = &[
    ("off", LevelFilter::OFF),
    ("error", LevelFilter::ERROR),
    ("warn", LevelFilter::WARN),
    ("info", LevelFilter::INFO),
    ("debug", LevelFilter::DEBUG),
    ("trace", LevelFilter::TRACE),
];

impl Config {
    /// Reads a config file. The paths in it are relative to its folder.
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&Document::read(path)?, path.parent().unwrap_or(Path::new("")))
    }

    pub(super) fn parse(document: &Document, folder: &Path) -> Result<Self> {
        let mut config = Self::default();
        for (key, item) in &document.parse()? {
            let (name, at) = (key.get_ref().as_ref(), key.span().start);
            let (_, set) = (SETTINGS.iter().find(|(known, _)| *known == name))
                .ok_or_else(|| document.error_at(at, unknown_setting(name, item)))?;
            set(&mut config, &Given { item, folder })
                .map_err(|error| document.error_at(at, error.about(name)))?;
        }
        Ok(config)
    }

    /// What `newer` changes that only a restart can apply.
    pub(crate) fn needing_restart(&self, newer: &Self) -> Vec<&'static str> {
        let changes = [
            ("file", self.file != newer.file),
            ("listen", self.listen != newer.listen),
            ("http_listen", self.http_listen != newer.http_listen),
            ("advertise", self.advertise != newer.advertise),
            ("workers", self.workers != newer.workers),
            ("the store's settings", self.options != newer.options),
        ];
        changes.into_iter().filter_map(|(name, changed)| changed.then_some(name)).collect()
    }
}

fn unknown_setting(name: &str, item: &Item<'_>) -> String {
    let shown = Quoted(name.as_bytes());
    if item.get_ref().is_table() {
        return format!("unknown section {shown}; settings stand at the top level, without sections");
    }
    let name = name.to_lowercase();
    let likeness = SETTINGS.iter().map(|(known, _)| (strsim::jaro_winkler(&name, known), known));
    match likeness.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((0.8.., known)) => format!("unknown setting {shown}; did you mean {known}?"),
        _ => format!("unknown setting {shown}; config.example.toml lists them all"),
    }
}

/// A setting's value, to be read as the kind that the setting takes.
pub(super) struct Given<'a> {
    item: &'a Item<'a>,
    folder: &'a Path,
}

impl Given<'_> {
    fn text(&self) -> Result<&str> {
        document::text(self.item)
    }

    fn flag(&self) -> Result<bool> {
        self.item.get_ref().as_bool().ok_or_else(|| mistyped(self.item, "true or false"))
    }

    fn path(&self) -> Result<PathBuf> {
        match self.text()? {
            "" => Err(Error::bad_request("the path is empty; give one or leave the setting out")),
            path => Ok(self.folder.join(path)),
        }
    }

    fn addresses(&self) -> Result<Vec<Address>> {
        let address = |text: &str| match text.parse()? {
            Address::Unix(path) => Ok(Address::Unix(self.folder.join(path))),
            tcp => Ok(tcp),
        };
        document::texts(self.item)?.into_iter().map(address).collect()
    }

    fn tcp_address(&self) -> Result<Address> {
        match self.text()?.parse()? {
            Address::Unix(_) => Err(Error::bad_request("expected host:port, not a Unix socket")),
            tcp => Ok(tcp),
        }
    }

    /// A list of names, and of tables with a name and a prefix.
    fn queues(&self) -> Result<Vec<(String, String)>> {
        let queue = |item: &Item<'_>| {
            let (mut prefix, mut name) = (DEFAULT_PREFIX, item.get_ref().as_str().unwrap_or_default());
            for (key, item) in item.get_ref().as_table().into_iter().flatten() {
                match key.get_ref().as_ref() {
                    "prefix" => prefix = document::text(item)?,
                    "name" => name = document::text(item)?,
                    _ => return Err(Error::bad_request("a queue has only a name and a prefix")),
                }
            }
            if name.is_empty() {
                return Err(Error::bad_request(
                    r#"a queue is "NAME", or { name = "NAME", prefix = "PREFIX" }"#,
                ));
            }
            Ok((prefix.to_owned(), name.to_owned()))
        };
        let mut queues = match self.item.get_ref().as_array() {
            Some(items) => items.iter().map(queue).collect::<Result<Vec<_>>>()?,
            None => vec![queue(self.item)?],
        };
        queues.sort();
        queues.dedup();
        Ok(queues)
    }

    fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let text = self.text()?;
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        chosen.map(|&(_, value)| value).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
            Error::bad_request(format!("{} is not one of {}", Quoted(text.as_bytes()), names.join(", ")))
        })
    }

    /// A whole number in decimal digits, or the text that stands in its place.
    fn digits_or_text(&self, expected: &str) -> Result<String> {
        match self.item.get_ref().as_integer() {
            Some(number) => Ok(i128::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| number.to_string(), |number| number.to_string())),
            None if self.item.get_ref().is_str() => Ok(self.text()?.to_owned()),
            None => Err(mistyped(self.item, expected)),
        }
    }

    fn number<T: TryFrom<u64>>(&self, allowed: RangeInclusive<u64>) -> Result<T> {
        let expected = format!("a whole number from {} to {}", allowed.start(), allowed.end());
        let text = self.digits_or_text(&expected)?;
        let number = text.trim().parse().ok().filter(|number| allowed.contains(number));
        (number.and_then(|number| T::try_from(number).ok()))
            .ok_or_else(|| Error::bad_request(format!("{} is not {expected}", Quoted(text.as_bytes()))))
    }

    fn size(&self, allowed: RangeInclusive<u64>) -> Result<u64> {
        let bytes = human::size(&self.digits_or_text("a size like \"64MiB\"")?)?;
        let (side, bound) = match bytes.clamp(*allowed.start(), *allowed.end()) {
            least if least > bytes => ("least", least),
            most if most < bytes => ("most", most),
            _ => return Ok(bytes),
        };
        Err(Error::bad_request(format!("it must be at {side} {}, not {bytes} bytes", Size(bound))))
    }

    fn page_size(&self) -> Result<u32> {
        match self.size(0..=MAX_SIZE)? {
            bytes @ (4096 | 8192 | 16_384) => Ok(bytes as u32),
            bytes => Err(Error::bad_request(format!("it must be 4KiB, 8KiB or 16KiB, not {bytes} bytes"))),
        }
    }

    fn duration(&self) -> Result<Duration> {
        const ALLOWED: RangeInclusive<Duration> =
            Duration::from_millis(1)..=Duration::from_secs(3650 * 86_400);
        let duration = human::duration(&self.digits_or_text("a duration like \"90s\"")?)?;
        (ALLOWED.contains(&duration).then_some(duration))
            .ok_or_else(|| Error::bad_request("it must be between 1ms and 3650 days"))
    }
}
