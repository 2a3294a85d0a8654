//! The connection to a Redis or Valkey, and what its refusals mean. No message shows the password.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::Duration;

use redis::{
    Client, ClientTlsConfig, Cmd, Connection, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, Pipeline, RedisConnectionInfo, RedisError, TlsCertificates, Value,
};

use crate::failure::{Exit, Failure, Result};
use crate::target::variable;
use crate::terminal;

const PASSWORD_VARIABLES: [&str; 3] = ["REDISCLI_AUTH", "VALKEYCLI_AUTH", "REDIS_PASSWORD"];
const URL_FORM: &str =
    "write it like redis://HOST:PORT/DB, or rediss://… for TLS, and put the password in REDISCLI_AUTH";

#[derive(Clone, clap::Args)]
pub struct TlsFiles {
    /// With rediss://, trust the certificates in this PEM file [default: the system's]
    #[arg(long, value_name = "FILE")]
    redis_ca: Option<PathBuf>,
    /// With rediss://, show Redis this certificate
    #[arg(long, value_name = "FILE", requires = "redis_cert_key")]
    redis_cert: Option<PathBuf>,
    /// The private key of --redis-cert
    #[arg(long, value_name = "FILE", requires = "redis_cert")]
    redis_cert_key: Option<PathBuf>,
}

impl TlsFiles {
    pub fn any(&self) -> bool {
        self.redis_ca.is_some() || self.redis_cert.is_some()
    }

    fn read(&self) -> Result<TlsCertificates> {
        let read = |path: &Path| {
            std::fs::read(path).map_err(|cause| Failure::io(format_args!("read {}", path.display()), cause))
        };
        let client_tls = match (&self.redis_cert, &self.redis_cert_key) {
            (Some(cert), Some(key)) => {
                Some(ClientTlsConfig { client_cert: read(cert)?, client_key: read(key)? })
            }
            _ => None,
        };
        Ok(TlsCertificates { client_tls, root_cert: self.redis_ca.as_deref().map(read).transpose()? })
    }
}

/// Where a Redis is, and how to be let in.
#[derive(Clone)]
pub struct Address {
    /// The URL without its user and password.
    pub name: String,
    pub database: i64,
    pub names_database: bool,
    info: ConnectionInfo,
    password: Option<String>,
}

impl Address {
    pub fn parse(url: &str) -> Result<Self> {
        let wrong = || Failure::usage(format!("IN is not the URL of a Redis; {URL_FORM}"));
        let parsed = redis::parse_redis_url(url).ok_or_else(wrong)?;
        // In these the rest of a password with an unescaped `#`, `?` or `/` would pass for a host.
        if [parsed.fragment(), parsed.query()].iter().flatten().any(|part| part.contains('@')) {
            return Err(wrong());
        }
        let names_database = match parsed.scheme().ends_with("unix") {
            true => parsed.query_pairs().any(|(name, _)| name == "db"),
            false => parsed.path().len() > 1,
        };
        let info = parsed.into_connection_info().map_err(|_| wrong())?;
        let (settings, database) = (info.redis_settings(), info.redis_settings().db());
        if settings.password().is_some() {
            terminal::warn("other users can see a password on the command line; REDISCLI_AUTH hides it");
        }
        let password = settings
            .password()
            .map(str::to_owned)
            .or_else(|| PASSWORD_VARIABLES.into_iter().find_map(variable));
        let name = match info.addr() {
            ConnectionAddr::Unix(path) => format!("unix://{}", path.display()),
            addr @ ConnectionAddr::TcpTls { .. } => format!("rediss://{addr}/{database}"),
            addr => format!("redis://{addr}/{database}"),
        };
        Ok(Self { name, database, names_database, info, password })
    }

    /// How this kind of URL ends when it names a database.
    pub fn ending_for(&self, database: i64) -> String {
        let is_socket = matches!(self.info.addr(), ConnectionAddr::Unix(_));
        format!("{}{database}", if is_socket { "?db=" } else { "/" })
    }

    fn uses_tls(&self) -> bool {
        matches!(self.info.addr(), ConnectionAddr::TcpTls { .. })
    }

    fn failure(&self, problem: impl Display, advice: Option<&str>) -> Failure {
        let mut problem: String = problem.to_string();
        // A server that does not know AUTH repeats its arguments, perhaps cut short.
        problem.truncate(problem.find(", with args").unwrap_or(problem.len()));
        if let Some(password) = &self.password {
            problem = problem.replace(password, "…");
        }
        let problem: String = problem.chars().take(240).collect();
        let failure = Failure::new(Exit::Other, problem).about(&self.name);
        if let Some(advice) = advice { failure.and(advice) } else { failure }
    }

    /// Explains a failure of the connection.
    fn broken(&self, error: &RedisError, has_answered: bool) -> Failure {
        let text = error.to_string();
        let advice = match () {
            () if error.is_connection_refusal() => "Is Redis running there?",
            () if has_answered => "The connection to Redis was lost.",
            () if text.contains("CertificateRequired") => "It wants --redis-cert and --redis-cert-key.",
            () if text.contains("UnknownIssuer") => "Name its certificate's authority with --redis-ca FILE.",
            () if text.contains("certificate") => {
                "Its certificate must name the host, and be signed by an authority."
            }
            () if self.uses_tls() => {
                "If it has no TLS, write redis://. If it wants a certificate, add --redis-cert."
            }
            () => "Check that this is a Redis. If it speaks TLS, write rediss://.",
        };
        self.failure(
            if error.is_timeout() { "no answer came in time; see --timeout" } else { &text },
            Some(advice),
        )
    }

    /// Explains an error that the server sent.
    fn refused(&self, code: &str, details: &str) -> Failure {
        let says = |words| details.contains(words);
        let advice = match code {
            "NOAUTH" => Some(
                "Put its password in the variable REDISCLI_AUTH, and any user in the URL: redis://USER@HOST.",
            ),
            "WRONGPASS" => {
                Some("Check the password in REDISCLI_AUTH, and the user in the URL: redis://USER@HOST.")
            }
            "NOPERM" => Some(
                "The user must be allowed SCAN, TYPE, STRLEN, GET and PTTL on the keys; --match narrows them.",
            ),
            "DENIED" => Some(
                "In protected mode it serves only its own machine: run the import there, or give it a password.",
            ),
            "MOVED" | "ASK" | "CLUSTERDOWN" => Some(
                "This is a node of a cluster. Import from each primary node in turn, while no slots are moving.",
            ),
            "LOADING" | "BUSY" | "MASTERDOWN" => Some("Try again once it is ready."),
            _ if says("in cluster mode") => Some("A cluster has only database 0."),
            _ if says("without any password") || says("no password is set") => {
                Some("It needs no password: leave it out of the URL, and unset REDISCLI_AUTH.")
            }
            _ if says("unknown command") => {
                Some("If this is a Sentinel or a proxy, name the Redis behind it.")
            }
            _ => None,
        };
        self.failure(format_args!("{code} {}", details.split(". ").next().unwrap_or_default()), advice)
    }
}

pub struct Link {
    address: Address,
    connection: Connection,
    has_answered: bool,
}

impl Link {
    pub fn open(address: &Address, tls: &TlsFiles, timeout: Duration) -> Result<Self> {
        // The library's own greeting would hide why the server refuses it.
        let info =
            address.info.clone().set_redis_settings(RedisConnectionInfo::default().set_skip_set_lib_name());
        let client = match tls.any() {
            true if !address.uses_tls() => {
                return Err(Failure::usage("certificates go with a rediss:// URL"));
            }
            true => Client::build_with_tls(info, tls.read()?),
            false => Client::open(info),
        };
        let client =
            client.map_err(|error| Failure::usage(format!("cannot use the certificates: {error}")))?;
        let connection = client.get_connection_with_timeout(timeout).and_then(|connection| {
            connection.set_read_timeout(Some(timeout))?;
            connection.set_write_timeout(Some(timeout)).map(|()| connection)
        });
        let connection = connection.map_err(|error| address.broken(&error, false))?;
        let mut link = Self { address: address.clone(), connection, has_answered: false };
        if let Some(password) = &address.password {
            link.call::<()>(redis::cmd("AUTH").arg(address.info.redis_settings().username()).arg(password))?;
        }
        if address.database != 0 {
            link.call::<()>(redis::cmd("SELECT").arg(address.database))?;
        }
        Ok(link)
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn call<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T> {
        self.send(&command.get_packed_command())?;
        let reply = self.receive()?;
        self.decode(reply)
    }

    /// The replies may be errors.
    pub fn call_all(&mut self, commands: &Pipeline) -> Result<Vec<Value>> {
        if !commands.is_empty() {
            self.send(&commands.get_packed_pipeline())?;
        }
        // The library's own loop would wait out the timeout once for every reply.
        (0..commands.len()).map(|_| self.receive()).collect()
    }

    pub fn decode<T: FromRedisValue>(&self, reply: Value) -> Result<T> {
        if let Value::ServerError(error) = &reply {
            return Err(self.address.refused(error.code(), error.details().unwrap_or_default()));
        }
        T::from_redis_value(reply)
            .map_err(|_| self.address.failure("its answer is not that of a Redis", None))
    }

    fn send(&mut self, commands: &[u8]) -> Result {
        self.connection
            .send_packed_command(commands)
            .map_err(|error| self.address.broken(&error, self.has_answered))
    }

    fn receive(&mut self) -> Result<Value> {
        let reply = self
            .connection
            .recv_response()
            .map_err(|error| self.address.broken(&error, self.has_answered))?;
        self.has_answered = true;
        Ok(reply)
    }
}
