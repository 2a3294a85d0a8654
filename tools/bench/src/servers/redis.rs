//! Redis, syncing its append-only file before every answer, and otherwise as it comes.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::process::{Process, free_addresses, version_of};
use super::{Load, REDIS, Server};
use crate::bench::Bench;
use crate::data::Shape;
use crate::interrupt;
use crate::machine::proc_field;
use crate::net::{Connection, Link, REDIS_SCRIPTS, RedisCodec, redis_command};

/// Redis decides on a rewrite ten times a second.
const CRON_PERIOD: Duration = Duration::from_millis(110);

pub struct Redis {
    _process: Process,
    _folder: TempDir,
    address: SocketAddr,
    scripts: [String; 3],
}

impl Redis {
    pub fn start(bench: &Bench) -> Result<Self> {
        bench.note_version(REDIS, &version_of("redis-server", "v=")?);
        let (folder, [address]) = (bench.folder()?, free_addresses()?);
        let mut command = Command::new("redis-server");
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

impl Server for Redis {
    fn connect(&self, shape: Shape, _load: Load) -> Result<Connection> {
        Ok(Connection::new(Link::connect(self.address, None)?, RedisCodec::new(shape, &self.scripts)))
    }

    fn settle(&self) -> Result<Option<u64>> {
        std::thread::sleep(CRON_PERIOD);
        interrupt::wait_for("Redis's rewrite of its log", || {
            let info = ask(self.address, &[b"INFO", b"persistence"])?;
            Ok(["aof_rewrite_in_progress", "aof_rewrite_scheduled"]
                .iter()
                .all(|field| proc_field(&info, field) == Some("0")))
        })?;
        Ok(None)
    }
}

/// Runs a command whose answer is one string.
fn ask(address: SocketAddr, words: &[&[u8]]) -> Result<String> {
    let mut socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(Duration::from_secs(60)))?;
    socket.write_all(&redis_command(words))?;
    let (mut reader, mut head, mut text) = (BufReader::new(socket), String::new(), String::new());
    reader.read_line(&mut head)?;
    let length = head.trim().strip_prefix('$').and_then(|digits| digits.parse().ok());
    reader.take(length.with_context(|| format!("Redis answered {head:?}"))?).read_to_string(&mut text)?;
    Ok(text)
}
