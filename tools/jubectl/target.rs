//! Which store a command works on, a server's or a file, and how to reach it.

use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jube::{Client, ClientOptions, Db, ErrorKind, Options, Store, human};

use crate::failure::{Exit, Failure, Result};
use crate::input::Input;

#[derive(clap::Args)]
#[command(next_help_heading = "Which store")]
pub struct Target {
    /// The server, as HOST:PORT or unix:PATH, or a cluster as A,B,C [default: $JUBE_ADDR, else 127.0.0.1:7457]
    #[arg(long, global = true)]
    addr: Option<String>,
    /// Work on this store directly, with no server
    #[arg(global = true, id = "store_file", long = "file", value_name = "FILE")]
    file: Option<PathBuf>,
    /// Read the access token from this file [default: $JUBE_TOKEN]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Connect with TLS, trusting the system's authorities
    #[arg(long, global = true)]
    tls: bool,
    /// Connect with TLS, trusting the certificates in this PEM file
    #[arg(long, global = true, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// How long to wait for the server's answer
    #[arg(long, global = true, value_name = "DURATION", value_parser = human::duration)]
    timeout: Option<Duration>,
    /// With --file, the memory to use [default: 256MiB]
    #[arg(long, global = true, value_name = "SIZE", value_parser = human::size)]
    memory_limit: Option<u64>,
}

impl Target {
    /// Checks what clap cannot, because global options may stand on either side of the command.
    pub fn check(&self) -> Result {
        if self.file.is_some() && self.addr.is_some() {
            return Err(Failure::usage("--file and --addr name two stores; give one of them"));
        }
        if self.file.is_none() && self.memory_limit.is_some() {
            return Err(Failure::usage("--memory-limit goes with --file; a server has its own"));
        }
        Ok(())
    }

    /// The file to work on: a command's own `operand`, or `--file`. None means the server.
    pub fn file_or<'a>(&'a self, operand: Option<&'a Path>) -> Result<Option<&'a Path>> {
        match (operand, self.file.as_deref(), &self.addr) {
            (Some(_), Some(_), _) | (Some(_), _, Some(_)) => {
                Err(Failure::usage("this names two stores; give FILE without --file or --addr"))
            }
            (operand, option, _) => Ok(operand.or(option)),
        }
    }

    /// Like `file_or`, for the commands that a server cannot carry out.
    pub fn required_file<'a>(&'a self, operand: Option<&'a Path>) -> Result<&'a Path> {
        self.file_or(operand)?.ok_or_else(|| Failure::usage("FILE is missing: name the store's file"))
    }

    pub fn is_file(&self) -> bool {
        self.file.is_some()
    }

    /// How long to wait for a server's answer.
    pub fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(ClientOptions::default().timeout)
    }

    /// The file or the address, for people.
    pub fn name(&self) -> String {
        self.file.as_ref().map_or_else(|| self.addr(), |file| file.display().to_string())
    }

    /// Opens the store for the length of `work`. A file is never created.
    pub fn with<T>(&self, work: impl FnOnce(&Db) -> Result<T>) -> Result<T> {
        let Some(path) = &self.file else { return work(&*self.connect()?) };
        let mut options = Options::default();
        options.create = false;
        options.memory_limit = self.memory_limit.unwrap_or(options.memory_limit);
        // Only memory limits a reply here, so `--memory-limit` brings any value within reach.
        options.max_frame_size = u64::MAX;
        let (store, unwritable) = match Store::open_with(path, &options) {
            // A file that cannot be written can still be read.
            Err(cause) if matches!(cause.kind(), ErrorKind::Io | ErrorKind::Full | ErrorKind::ReadOnly) => {
                options.read_only = true;
                (Store::open_with(path, &options).map_err(|_| cause.clone())?, Some(cause))
            }
            opened => (opened?, None),
        };
        let outcome = work(&store).map_err(|failure| match unwritable {
            Some(cause) if failure.exit == Exit::Other => {
                failure.and(format_args!("It cannot be written: {cause}"))
            }
            _ => failure,
        });
        let closed = store.close();
        let value = outcome?;
        closed?;
        Ok(value)
    }

    /// A new connection to the server.
    pub fn connect(&self) -> Result<Client> {
        let mut options = ClientOptions::default();
        options.access_token = self.access_token()?;
        options.tls = self.tls || self.tls_ca.is_some();
        options.tls_ca = self.tls_ca.clone();
        options.timeout = self.timeout();
        Ok(Client::connect_with(&self.addr(), &options)?)
    }

    fn addr(&self) -> String {
        self.addr.clone().or_else(|| variable("JUBE_ADDR")).unwrap_or_else(|| jube::DEFAULT_ADDR.to_owned())
    }

    fn access_token(&self) -> Result<Option<String>> {
        let Some(path) = &self.token_file else { return Ok(variable("JUBE_TOKEN")) };
        // With its encoding stated, no message quotes the line.
        let mut lines = Input::open(path)?.lines(Some(encoding_rs::UTF_8))?;
        let mut words = Vec::new();
        while words.len() < 2 && lines.advance()? {
            words.extend(lines.text().split_whitespace().take(2).map(str::to_owned));
        }
        match words.len() {
            1 => Ok(words.pop()),
            _ => Err(Failure::usage(format!("{} must hold one access token and nothing else", lines.name()))),
        }
    }
}

/// An empty variable counts as unset.
pub fn variable(name: &str) -> Option<String> {
    Some(env::var_os(name)?.to_string_lossy().trim().to_owned()).filter(|value| !value.is_empty())
}
