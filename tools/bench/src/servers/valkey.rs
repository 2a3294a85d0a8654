//! Valkey, syncing its append-only file before every answer, and otherwise as it comes. Where it is not
//! installed, Redis stands in.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::process::{Process, free_addresses, version_of};
use super::{Load, Server, VALKEY};
use crate::bench::Bench;
use crate::data::Shape;
use crate::interrupt;
use crate::machine::proc_field;
use crate::net::{Connection, Link, REDIS_SCRIPTS, RedisCodec, redis_command};

/// Valkey decides on a rewrite ten times a second.
const CRON_PERIOD: Duration = Duration::from_millis(110);

pub struct Valkey {
    _process: Process,
    _folder: TempDir,
    address: SocketAddr,
    scripts: [String; 3],
}

impl Valkey {
    pub fn start(bench: &Bench) -> Result<Self> {
        let (program, name, version) = installed()?;
        bench.note_version(name, &version);
        bench.rename_side(VALKEY, name);
        let (folder, [address]) = (bench.folder()?, free_addresses()?);
        let mut command = Command::new(program);
        command.args(["--bind", &address.ip().to_string(), "--port", &address.port().to_string()]);
        command
            .args(["--appendonly", "yes", "--appendfsync", "always", "--save", "", "--dir"])
            .arg(folder.path());
        let process = Process::start(&mut command, folder.path(), address)?;
        let [transfer, insert, scan] =
            REDIS_SCRIPTS.map(|script| ask(address, &[b"SCRIPT", b"LOAD", script.as_bytes()]));
        Ok(Self { _process: process, _folder: folder, address, scripts: [transfer?, insert?, scan?] })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Server for Valkey {
    fn connect(&self, shape: Shape, _load: Load) -> Result<Connection> {
        Ok(Connection::new(Link::connect(self.address, None)?, RedisCodec::new(shape, &self.scripts)))
    }

    fn settle(&self) -> Result<Option<u64>> {
        std::thread::sleep(CRON_PERIOD);
        interrupt::wait_for("Valkey's rewrite of its log", || {
            let info = ask(self.address, &[b"INFO", b"persistence"])?;
            Ok(["aof_rewrite_in_progress", "aof_rewrite_scheduled"]
                .iter()
                .all(|field| proc_field(&info, field) == Some("0")))
        })?;
        Ok(None)
    }
}

/// The program to run, the name to show for it, and its version.
fn installed() -> Result<(&'static str, &'static str, String)> {
    [("valkey-server", VALKEY), ("redis-server", "Redis")]
        .into_iter()
        .find_map(|(program, name)| Some((program, name, version_of(program, "v=").ok()?)))
        .context("cannot run valkey-server or redis-server; install one, or give --side jube")
}

/// Runs a command whose answer is one string.
fn ask(address: SocketAddr, words: &[&[u8]]) -> Result<String> {
    let mut socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(Duration::from_secs(60)))?;
    socket.write_all(&redis_command(words))?;
    let (mut reader, mut head, mut text) = (BufReader::new(socket), String::new(), String::new());
    reader.read_line(&mut head)?;
    let length = head.trim().strip_prefix('$').and_then(|digits| digits.parse().ok());
    reader.take(length.with_context(|| format!("Valkey answered {head:?}"))?).read_to_string(&mut text)?;
    Ok(text)
}
