//! Real `jubed`s that form a cluster. Dropping it kills them, and validates each file.

use std::hash::{BuildHasher, RandomState};
use std::ops::{Index, IndexMut};
use std::process::Command;
use std::thread;

use jube::{Client, ClientOptions, ClusterMember, ClusterStatus, MemberRole, Revision};
use nix::sys::signal::Signal;

use super::server::{PATIENCE, Server, eventually};

pub struct Cluster {
    members: Vec<Server>,
    /// Those that are paused or cut off, and so are not asked.
    pub absent: Vec<usize>,
    options: ClientOptions,
    /// Where clients reach a member.
    entrance: fn(&Server) -> String,
}

/// A loopback address that is nobody else's, so that no other test's server gets that of a dead member.
pub fn own_host() -> String {
    let [a, b, c, ..] = RandomState::new().hash_one(()).to_le_bytes();
    format!("127.{}.{b}.{}", 1 + a % 254, 1 + c % 254)
}

/// A server that is to be a member, and has not started.
pub fn candidate(config: &str) -> Server {
    Server::prepare_member(&format!("{}:0", own_host()), config)
}

/// The command that starts `server` with `--join`.
pub fn joining(server: &Server, known: &str) -> Command {
    let mut command = server.command();
    command.args(["--join", known]);
    command
}

impl Cluster {
    /// Returns once all vote, and the first leads.
    pub fn start(size: usize, config: &str) -> Self {
        Self::of((0..size).map(|_| candidate(config)), ClientOptions::default())
    }

    /// `options` are those of an operator's client.
    pub fn of(candidates: impl IntoIterator<Item = Server>, options: ClientOptions) -> Self {
        let mut candidates = candidates.into_iter();
        let mut first = candidates.next().unwrap();
        first.restart();
        let mut cluster = Self::found(first, options, |server| server.addr().into());
        candidates.for_each(|server| _ = cluster.join(server));
        cluster.hand_lead_to(0);
        cluster
    }

    /// Makes a running server a cluster of one.
    pub fn found(first: Server, mut options: ClientOptions, entrance: fn(&Server) -> String) -> Self {
        options.timeout = PATIENCE;
        let cluster = Self { members: vec![first], absent: Vec::new(), options, entrance };
        cluster.client_at(0).cluster_init().unwrap();
        cluster
    }

    /// Starts `server` with `--join`, and gives its place. It may not vote yet.
    pub fn join(&mut self, mut server: Server) -> usize {
        server.launch(joining(&server, self[self.leader()].addr()));
        self.add(server)
    }

    /// Takes one that has joined.
    pub fn add(&mut self, server: Server) -> usize {
        self.members.push(server);
        self.members.len() - 1
    }

    /// The places of those that run and are not absent.
    pub fn present(&self) -> Vec<usize> {
        (0..self.members.len()).filter(|at| self[*at].is_started() && !self.absent.contains(at)).collect()
    }

    /// All their addresses, as a client takes them.
    pub fn addrs(&self) -> String {
        self.members.iter().map(self.entrance).collect::<Vec<_>>().join(",")
    }

    pub fn client(&self) -> Client {
        Client::connect_with(&self.addrs(), &self.options).unwrap()
    }

    /// A client that knows only this member.
    pub fn client_at(&self, at: usize) -> Client {
        Client::connect_with(&(self.entrance)(&self[at]), &self.options).unwrap()
    }

    /// `None` while it has no engine to answer with.
    pub fn status_at(&self, at: usize) -> Option<ClusterStatus> {
        Client::connect_with(&(self.entrance)(&self[at]), &self.options).ok()?.cluster_status().ok()
    }

    /// What the member at `asked` says of the one at `at`.
    pub fn line(&self, asked: usize, at: usize) -> Option<ClusterMember> {
        self.status_at(asked)?.members.into_iter().find(|member| member.addr == self[at].addr())
    }

    /// Waits until one of those present leads.
    #[track_caller]
    pub fn leader(&self) -> usize {
        eventually("a leader", || self.find_leader())
    }

    fn find_leader(&self) -> Option<usize> {
        let statuses = self.present().into_iter().filter_map(|at| Some((at, self.status_at(at)?)));
        let leading = statuses.filter(|(at, status)| status.leader.as_deref() == Some(self[*at].addr()));
        leading.max_by_key(|(_, status)| status.term).map(|(at, _)| at)
    }

    #[track_caller]
    pub fn follower(&self) -> usize {
        let leader = self.leader();
        self.present().into_iter().find(|&at| at != leader).unwrap()
    }

    /// Waits until all those present vote and hold what has been committed so far, as they and the leader see it.
    #[track_caller]
    pub fn settle(&self) {
        // A status may be a moment old.
        let committed =
            eventually("a leader", || self.client_at(self.find_leader()?).info().ok()).durable_revision;
        eventually("the members to catch up", || {
            let leader = self.find_leader()?;
            let is_well = |at| [leader, at].iter().all(|&asked| self.has_caught_up(asked, at, committed));
            self.present().into_iter().all(is_well).then_some(())
        });
    }

    fn has_caught_up(&self, asked: usize, at: usize, revision: Revision) -> bool {
        self.line(asked, at).is_some_and(|line| {
            matches!(line.role, MemberRole::Leader | MemberRole::Follower)
                && line.problem.is_none()
                && line.revision >= revision
        })
    }

    #[track_caller]
    pub fn await_unreachable(&self, at: usize) {
        eventually("a member to be missed", || {
            self.line(self.find_leader()?, at).filter(|line| line.role == MemberRole::Unreachable)
        });
    }

    #[track_caller]
    pub fn hand_lead_to(&self, at: usize) {
        self.settle();
        if self.leader() != at {
            self.client_at(at).cluster_transfer(self[at].addr()).unwrap();
            self.settle();
        }
    }

    pub fn pause(&mut self, at: usize) {
        self[at].signal(Signal::SIGSTOP);
        self.absent.push(at);
    }

    pub fn resume(&mut self, at: usize) {
        self[at].signal(Signal::SIGCONT);
        self.absent.retain(|&other| other != at);
    }

    /// Stops all at once and cleanly, and compares their records and snapshots.
    #[track_caller]
    pub fn assert_files_agree(mut self) {
        self.settle();
        let present = self.present();
        present.iter().for_each(|&at| self[at].signal(Signal::SIGTERM));
        present.iter().for_each(|&at| assert!(self[at].wait().success()));
        let content = |at: usize| {
            let store = self[at].store();
            let mut all = vec![(String::new(), store.scan(..).map(Result::unwrap).collect::<Vec<_>>())];
            for name in store.snapshots().unwrap().into_iter().map(|snapshot| snapshot.name) {
                let records = store.open_snapshot(&name).unwrap().scan(..).map(Result::unwrap).collect();
                all.push((name, records));
            }
            all
        };
        let first = content(present[0]);
        for &at in &present[1..] {
            assert!(content(at) == first, "the files of members {} and {at} differ", present[0]);
        }
    }
}

impl Index<usize> for Cluster {
    type Output = Server;

    fn index(&self, at: usize) -> &Server {
        &self.members[at]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, at: usize) -> &mut Server {
        &mut self.members[at]
    }
}

impl Drop for Cluster {
    /// A clean stop would have each leader in turn seek a successor.
    fn drop(&mut self) {
        for member in self.members.iter_mut().filter(|member| member.is_started() && !thread::panicking()) {
            member.signal(Signal::SIGKILL);
            assert_eq!(member.wait().code(), None, "a member had ended by itself");
        }
    }
}
