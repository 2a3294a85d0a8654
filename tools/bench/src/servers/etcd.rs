//! etcd as a cluster of one, with its defaults: it syncs its log before it answers.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use tempfile::TempDir;

use super::process::{Process, free_addresses, version_of};
use super::{ETCD, Load, Server};
use crate::bench::Bench;
use crate::data::Shape;
use crate::net::{Connection, EtcdCodec, Link};

/// etcd commits to its backing store every 100 ms.
const BATCH_PERIOD: Duration = Duration::from_millis(150);

pub struct Etcd {
    _process: Process,
    _folder: TempDir,
    address: SocketAddr,
}

impl Etcd {
    pub fn start(bench: &Bench) -> Result<Self> {
        bench.note_version(ETCD, &version_of("etcd", "Version:")?);
        let (folder, [address, peer]) = (bench.folder()?, free_addresses()?);
        let mut command = Command::new("etcd");
        command.arg("--data-dir").arg(folder.path().join("data")).args([
            format!("--listen-client-urls=http://{address}"),
            format!("--advertise-client-urls=http://{address}"),
            format!("--listen-peer-urls=http://{peer}"),
            format!("--initial-advertise-peer-urls=http://{peer}"),
            format!("--initial-cluster=default=http://{peer}"),
        ]);
        Ok(Self { _process: Process::start(&mut command, folder.path(), address)?, _folder: folder, address })
    }
}

impl Server for Etcd {
    fn connect(&self, _shape: Shape, _load: Load) -> Result<Connection> {
        Ok(Connection::new(Link::connect(self.address, None)?, EtcdCodec::default()))
    }

    fn settle(&self) -> Result<Option<u64>> {
        std::thread::sleep(BATCH_PERIOD);
        Ok(None)
    }
}
