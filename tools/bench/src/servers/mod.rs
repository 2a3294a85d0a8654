//! The servers under test, each on a loopback port and in a folder of its own.

mod etcd;
mod fjall;
mod jube_cluster;
mod jubed;
mod member;
mod process;
mod valkey;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

pub use self::etcd::Etcd;
pub use self::fjall::FjallServer;
pub use self::jube_cluster::JubeCluster;
pub use self::jubed::Jubed;
pub use self::member::{Cluster, Member};
pub use self::process::version_of;
pub use self::valkey::Valkey;
use crate::data::Shape;
use crate::mix::{Mix, Source};
use crate::net::{Connection, Generator, Until};
use crate::turns::{CheckpointCount, Turn};

pub const VALKEY: &str = "Valkey";
pub const ETCD: &str = "etcd";

/// How a server is driven.
#[derive(Clone, Copy)]
pub struct Load {
    pub mix: Mix,
    pub connections: usize,
    /// Requests that a connection sends at once.
    pub depth: u64,
    pub retry_tokens: bool,
    /// Whether it goes to a follower of Jube's cluster.
    pub relayed: bool,
}

impl Load {
    pub const fn new(mix: Mix, connections: usize) -> Self {
        Self { mix, connections, depth: 1, retry_tokens: false, relayed: false }
    }

    pub const fn pipelined(mix: Mix) -> Self {
        Self { depth: 64, ..Self::new(mix, 16) }
    }

    pub fn generator<'a>(
        self,
        server: &(impl Server + ?Sized),
        source: &'a mut Source,
    ) -> Result<Generator<'a>> {
        let connections = (0..self.connections).map(|_| server.connect(source.shape, self));
        Generator::new(connections.collect::<Result<_>>()?, source, self.mix)
    }
}

pub trait Server {
    fn connect(&self, shape: Shape, load: Load) -> Result<Connection>;

    /// Waits for background work to end. Jube gives its count of checkpoints.
    fn settle(&self) -> Result<Option<u64>>;

    /// Moves what is only in the log into the store proper.
    fn flush(&self) -> Result<()> {
        Ok(())
    }
}

/// A server that reads from its files what its cache does not hold.
pub trait OnDisk: Server + Sync {
    /// Replaces its process with one that has nothing cached, and gives the id. It must have been flushed.
    fn start_afresh(&mut self) -> Result<u32>;

    fn folder(&self) -> &Path;
}

/// A server, with the source of operations that knows what it holds.
pub struct Driven<S: ?Sized = dyn Server> {
    pub name: String,
    source: Source,
    checkpoints: CheckpointCount,
    pub server: Box<S>,
}

impl<S: Server + ?Sized> Driven<S> {
    pub fn new(name: &str, shape: Shape, server: Box<S>) -> Self {
        Self {
            name: name.to_owned(),
            source: Source::new(shape),
            checkpoints: CheckpointCount::default(),
            server,
        }
    }

    pub fn generator(&mut self, load: Load) -> Result<Generator<'_>> {
        load.generator(&*self.server, &mut self.source)
    }

    pub fn drive(&mut self, load: Load, until: Until) -> Result<Turn> {
        self.generator(load)?.closed_loop(load.depth, until)
    }

    /// Goes through all records or accounts once.
    pub fn pass(&mut self, load: Load) -> Result<()> {
        let count = self.source.begin_pass(load.mix);
        self.drive(load, Until::Sent(count)).and_then(|_| self.flush()).context(self.name.clone())
    }

    /// Leaves no work over that could fall into the next workload.
    pub fn flush(&mut self) -> Result<()> {
        self.server.flush()?;
        self.settle().map(drop)
    }

    /// Waits until the server is idle, and counts Jube's checkpoints since it last was.
    pub fn settle(&mut self) -> Result<Option<u64>> {
        Ok(self.checkpoints.advance(self.server.settle()?))
    }

    /// A timed turn, after which the server is idle again.
    pub fn turn(&mut self, load: Load, length: Duration) -> Result<Turn> {
        let turn = self.drive(load, Until::Elapsed(length))?;
        Ok(Turn { checkpoints: self.settle()?, ..turn })
    }
}

impl Driven<dyn OnDisk> {
    /// As its server's. The new process counts its checkpoints from zero.
    pub fn start_afresh(&mut self) -> Result<u32> {
        self.checkpoints = CheckpointCount::default();
        self.server.start_afresh()
    }
}
