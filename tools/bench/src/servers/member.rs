//! What the clusters of both sides have in common.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::Server;
use super::process::Process;
use crate::data::Shape;

/// Servers that hold the same data. Connections go to the one that leads.
pub trait Cluster: Server {
    /// Kills the leader, and gives the time from then until the others have committed a set. When it
    /// returns, that member is back and has caught up.
    fn fail_over(&mut self, shape: Shape) -> Result<Duration>;
}

/// One server of a cluster. It keeps its address and its files from one start to the next.
pub struct Member {
    process: Option<Process>,
    folder: TempDir,
    command: Command,
    pub address: SocketAddr,
}

impl Member {
    pub fn new(command: Command, folder: TempDir, address: SocketAddr) -> Self {
        Self { process: None, folder, command, address }
    }

    /// Gives the id of its process, which may not listen yet.
    pub fn start(&mut self) -> Result<u32> {
        Ok(self.process.insert(Process::spawn(&mut self.command, self.folder.path())?).id())
    }

    pub fn await_listening(&mut self) -> Result<()> {
        let address = self.address;
        self.process()?.await_listening(address)
    }

    /// Gives the id of its process, and fails if that has ended.
    pub fn check(&mut self) -> Result<u32> {
        let process = self.process()?;
        process.check().map(|()| process.id())
    }

    pub fn is_started(&self) -> bool {
        self.process.is_some()
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    fn process(&mut self) -> Result<&mut Process> {
        self.process.as_mut().context("a member is not running")
    }
}
