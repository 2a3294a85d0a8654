//! The command line, and how it overrides the config file.

use std::path::PathBuf;

use clap::Parser;
use jube::human;
use jube::server::{Address, Config, member_address};

const EXAMPLES: &str = "\
Examples:
  jubed                                  Serve ./data.jube on 127.0.0.1:7457
  jubed shop.jube --size 10GiB           Create the file at that size, if it is absent
  jubed --listen unix:/run/jube.sock     Serve on a Unix socket
  jubed b.jube --listen B --join A       Join the cluster of the server at A
  jubed --config /etc/jube/config.toml   See config.example.toml for every setting
  jubed --config config.toml --check     Test the settings, even beside a running server

Environment:
  JUBE_ACCESS_TOKENS   Access tokens, in the form of access_tokens_file
  NO_COLOR             Turns colour off

Signals:
  SIGTERM, SIGINT   Answer what has arrived, checkpoint and stop
  SIGHUP            Reload the log level, access tokens, certificate and limits on connections

Exit codes: 0 stopped cleanly; 2 wrong usage; 3 damage, not a Jube file, or a member that must join afresh; 4 anything else.";

/// Serves a Jube store: a transactional key-value store in one file.
#[derive(Parser)]
#[command(name = "jubed", version, after_help = EXAMPLES)]
pub struct Flags {
    /// The store's file, created if absent [default: data.jube]
    file: Option<PathBuf>,

    /// Where to listen: HOST:PORT or unix:PATH; may be repeated [default: 127.0.0.1:7457]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<Address>,

    /// The size of a new file [default: 1GiB]
    #[arg(long, value_parser = human::size)]
    size: Option<u64>,

    /// Memory for the cache, pending changes and buffers together [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = human::size)]
    memory_limit: Option<u64>,

    /// Join the cluster of the server at this address, unless the file is a member's already
    #[arg(long, value_name = "ADDR", value_parser = member_address)]
    join: Option<String>,

    /// How the other members of a cluster reach this one [default: the first of --listen]
    #[arg(long, value_name = "ADDR", value_parser = member_address)]
    advertise: Option<String>,

    /// A config file, which these flags override
    #[arg(long, value_name = "TOML")]
    config: Option<PathBuf>,

    /// Listen beyond loopback even without access tokens and TLS
    #[arg(long)]
    insecure: bool,

    /// Test the settings and exit, without starting or creating anything
    #[arg(long)]
    pub check: bool,
}

impl Flags {
    /// Reads the config file anew.
    pub fn config(&self) -> jube::Result<Config> {
        let mut config = self.config.as_deref().map_or_else(|| Ok(Config::default()), Config::read)?;
        config.file = self.file.clone().unwrap_or(config.file);
        config.options.layout.size = self.size.unwrap_or(config.options.layout.size);
        config.options.memory_limit = self.memory_limit.unwrap_or(config.options.memory_limit);
        config.join = self.join.clone().or(config.join);
        config.advertise = self.advertise.clone().or(config.advertise);
        config.insecure |= self.insecure;
        if !self.listen.is_empty() {
            config.listen.clone_from(&self.listen);
        }
        Ok(config)
    }
}
