//! A cluster of `jubed`, each member set up as a lone one is.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use jube::{Client, MemberRole, Options};

use super::process::free_addresses;
use super::{Cluster, Load, Member, Server, jubed};
use crate::bench::Bench;
use crate::data::{Key, Shape};
use crate::engines::{jube_options, settle_jube};
use crate::interrupt;
use crate::net::{Connection, JubeCodec, Link};

pub struct JubeCluster {
    members: Vec<Member>,
    /// Who led when the cluster was last found whole.
    leader: Cell<usize>,
    options: Options,
}

impl JubeCluster {
    /// A cluster of one, with a file that suits `shape`.
    pub fn start(bench: &Bench, shape: Shape) -> Result<Self> {
        let options = jube_options(shape, bench.flags.memory_bytes());
        let mut cluster = Self { members: Vec::new(), leader: Cell::new(0), options };
        let mut first = cluster.new_member(bench)?;
        first.start()?;
        first.await_listening()?;
        let client = client_of(&first)?;
        client.cluster_init()?;
        cluster.members.push(first);
        cluster.await_whole()?;
        Ok(cluster)
    }

    /// A member that joins when it is started.
    pub fn new_member(&self, bench: &Bench) -> Result<Member> {
        let (folder, [address]) = (bench.folder()?, free_addresses()?);
        let mut command = jubed::command(bench.jubed()?, folder.path(), &self.options, address);
        command.args(self.members.get(self.leader.get()).map(|known| format!("--join={}", known.address)));
        Ok(Member::new(command, folder, address))
    }

    pub fn add_member(&mut self, bench: &Bench) -> Result<()> {
        let (mut member, client) = (self.new_member(bench)?, self.client()?);
        member.start()?;
        interrupt::wait_for("a new member to vote", || {
            member.check()?;
            Self::follows(&client, member.address)
        })?;
        self.members.push(member);
        self.await_whole()
    }

    /// Whether the member at `address` has a vote, and does not lead.
    pub fn follows(client: &Client, address: SocketAddr) -> Result<bool> {
        let (members, address) = (client.cluster_status()?.members, address.to_string());
        Ok(members.iter().any(|member| member.addr == address && member.role == MemberRole::Follower))
    }

    /// A client that has the address of every member.
    pub fn client(&self) -> Result<Client> {
        let addresses: Vec<_> = self.members.iter().map(|member| member.address.to_string()).collect();
        Ok(Client::connect(&addresses.join(","))?)
    }

    pub fn leader(&mut self) -> &mut Member {
        &mut self.members[self.leader.get()]
    }

    /// Waits until one member leads, and all the others vote and have caught up.
    fn await_whole(&self) -> Result<()> {
        let client = self.client()?;
        interrupt::wait_for("Jube's members to catch up", || {
            let status = client.cluster_status()?;
            let leads = |member: &Member| status.leader == Some(member.address.to_string());
            let Some(leader) = self.members.iter().position(leads) else { return Ok(false) };
            self.leader.set(leader);
            let votes = |role| matches!(role, MemberRole::Leader | MemberRole::Follower);
            Ok(status.members.iter().all(|member| votes(member.role) && member.lag == 0))
        })
    }
}

fn client_of(member: &Member) -> Result<Client> {
    Ok(Client::connect(&member.address.to_string())?)
}

impl Server for JubeCluster {
    fn connect(&self, shape: Shape, load: Load) -> Result<Connection> {
        let member = &self.members[(self.leader.get() + usize::from(load.relayed)) % self.members.len()];
        let codec = JubeCodec::new(shape, load.retry_tokens.then_some(load.depth));
        Ok(Connection::new(Link::connect(member.address, None)?, codec))
    }

    /// Counts the checkpoints of all members.
    fn settle(&self) -> Result<Option<u64>> {
        self.await_whole()?;
        self.members.iter().map(|member| settle_jube(&*client_of(member)?).map(Some)).sum()
    }

    fn flush(&self) -> Result<()> {
        self.await_whole()?;
        for member in &self.members {
            client_of(member)?.checkpoint()?;
        }
        Ok(())
    }
}

impl Cluster for JubeCluster {
    fn fail_over(&mut self, shape: Shape) -> Result<Duration> {
        let (client, key, mut value) = (self.client()?, Key::of(0), Vec::new());
        shape.push_value(0, &mut value);
        client.set(key.text(), &value[..])?;
        self.await_whole()?;
        let (leader, start) = (self.leader(), Instant::now());
        leader.kill();
        client.set(key.text(), &value[..]).context("the set after the kill")?;
        let took = start.elapsed();
        leader.start()?;
        leader.await_listening()?;
        self.await_whole()?;
        Ok(took)
    }
}
