//! `jubed` with its defaults, but for the size of its file and the memory that all sides get.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use jube::{Client, ClientOptions, Options, Store};
use nix::sys::signal::Signal;
use rustls::ClientConfig;
use tempfile::TempDir;

use super::process::{Process, free_addresses};
use super::{Load, OnDisk, Server};
use crate::bench::Bench;
use crate::data::Shape;
use crate::engines::{jube_options, settle_jube};
use crate::net::{self, Connection, JubeCodec, Link};

const STORE: &str = "data.jube";
const CERTIFICATE: &str = "cert.pem";

pub struct Jubed {
    running: Option<Running>,
    folder: TempDir,
    program: PathBuf,
    options: Options,
    tls: Option<Arc<ClientConfig>>,
}

struct Running {
    client: Client,
    process: Process,
    address: SocketAddr,
}

impl Jubed {
    pub fn start(bench: &Bench, shape: Shape, with_tls: bool) -> Result<Self> {
        let (folder, program) = (bench.folder()?, bench.jubed()?.to_owned());
        let tls = with_tls.then(|| certify(folder.path())).transpose()?;
        let options = jube_options(shape, bench.flags.memory_bytes());
        let mut jubed = Self { running: None, folder, program, options, tls };
        jubed.restart()?;
        Ok(jubed)
    }

    pub fn restart(&mut self) -> Result<()> {
        let (folder, [address]) = (self.folder.path(), free_addresses()?);
        let mut command = command(&self.program, folder, &self.options, address);
        let mut options = ClientOptions::default();
        if self.tls.is_some() {
            command.arg("--config").arg(folder.join("config.toml"));
            options.tls_ca = Some(folder.join(CERTIFICATE));
        }
        let process = Process::start(&mut command, folder, address)?;
        self.running =
            Some(Running { client: Client::connect_with(&address.to_string(), &options)?, process, address });
        Ok(())
    }

    pub fn client(&self) -> Result<&Client> {
        Ok(&self.running()?.client)
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.running()?.address)
    }

    pub fn id(&self) -> Result<u32> {
        Ok(self.running()?.process.id())
    }

    /// Holds it still, background work and all, or lets it go on.
    pub fn set_frozen(&self, frozen: bool) -> Result<()> {
        self.running()?.process.signal(if frozen { Signal::SIGSTOP } else { Signal::SIGCONT })
    }

    pub fn kill(&mut self) {
        self.running = None;
    }

    pub fn stop_cleanly(&mut self) -> Result<()> {
        self.running.take().map_or(Ok(()), |running| running.process.stop_cleanly())
    }

    /// How long the stopped server's file takes to open in this process, and its count of keys.
    pub fn time_opening(&self) -> Result<(Duration, u64)> {
        let start = Instant::now();
        let store = Store::open_with(self.folder.path().join(STORE), &self.options)?;
        let (took, keys) = (start.elapsed(), store.info()?.keys);
        store.close()?;
        Ok((took, keys))
    }

    fn running(&self) -> Result<&Running> {
        self.running.as_ref().context("jubed is not running")
    }
}

impl Server for Jubed {
    fn connect(&self, shape: Shape, load: Load) -> Result<Connection> {
        let codec = JubeCodec::new(shape, load.retry_tokens.then_some(load.depth));
        Ok(Connection::new(Link::connect(self.running()?.address, self.tls.as_ref())?, codec))
    }

    fn settle(&self) -> Result<Option<u64>> {
        settle_jube(self.client()?).map(Some)
    }

    fn flush(&self) -> Result<()> {
        self.client()?.checkpoint()?;
        Ok(())
    }
}

impl OnDisk for Jubed {
    fn start_afresh(&mut self) -> Result<u32> {
        self.stop_cleanly()?;
        self.restart()?;
        self.id()
    }

    fn folder(&self) -> &Path {
        self.folder.path()
    }
}

/// Serves the store in `folder`.
pub fn command(program: &Path, folder: &Path, options: &Options, address: SocketAddr) -> Command {
    let mut command = Command::new(program);
    command.arg(folder.join(STORE)).args([
        format!("--listen={address}"),
        format!("--size={}MiB", options.layout.size >> 20),
        format!("--memory-limit={}MiB", options.memory_limit >> 20),
    ]);
    command
}

/// Makes a certificate for loopback and a config that uses it.
fn certify(folder: &Path) -> Result<Arc<ClientConfig>> {
    const REQUEST: &str = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE -keyout key.pem -out";
    let made = Command::new("openssl").args(REQUEST.split(' ')).arg(CERTIFICATE).current_dir(folder).output();
    let made = made.context("cannot run openssl to make a certificate; install it")?;
    ensure!(made.status.success(), "openssl failed: {}", String::from_utf8_lossy(&made.stderr));
    std::fs::write(
        folder.join("config.toml"),
        format!("tls_cert = {CERTIFICATE:?}\ntls_key = \"key.pem\"\n"),
    )?;
    net::trust(&folder.join(CERTIFICATE))
}
