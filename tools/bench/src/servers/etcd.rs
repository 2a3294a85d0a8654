//! etcd as a cluster of one or more, with its defaults: it syncs its log before it answers.

use std::cell::Cell;
use std::io::{self, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::process::{free_addresses, version_of};
use super::{Cluster, ETCD, Load, Member, Server};
use crate::bench::Bench;
use crate::data::Shape;
use crate::interrupt;
use crate::mix::{Mix, Source};
use crate::net::{Connection, EtcdCodec, Link, Until};

/// etcd commits to its backing store every 100 ms.
const BATCH_PERIOD: Duration = Duration::from_millis(150);
const MOST_MEMBERS: usize = 3;
const PAGE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Etcd {
    members: Vec<Member>,
    /// Who led when they were last asked.
    leader: Cell<usize>,
}

impl Etcd {
    pub fn start(bench: &Bench, count: usize) -> Result<Self> {
        bench.note_version(ETCD, &version_of("etcd", "Version:")?);
        let addresses = free_addresses::<{ 2 * MOST_MEMBERS }>()?;
        let pairs = &addresses.as_chunks().0[..count];
        let all: Vec<_> = pairs.iter().map(|[_, peer]| format!("{}=http://{peer}", peer.port())).collect();
        let mut members = Vec::new();
        for &[address, peer] in pairs {
            let (folder, mut command) = (bench.folder()?, Command::new("etcd"));
            command.arg("--data-dir").arg(folder.path().join("data")).args([
                format!("--name={}", peer.port()),
                format!("--listen-client-urls=http://{address}"),
                format!("--advertise-client-urls=http://{address}"),
                format!("--listen-peer-urls=http://{peer}"),
                format!("--initial-advertise-peer-urls=http://{peer}"),
                format!("--initial-cluster={}", all.join(",")),
            ]);
            let mut member = Member::new(command, folder, address);
            member.start()?;
            members.push(member);
        }
        let mut etcd = Self { members, leader: Cell::new(0) };
        etcd.await_whole()?;
        Ok(etcd)
    }

    /// Waits until every member is healthy, which it shows by passing a request through the log.
    fn await_whole(&mut self) -> Result<()> {
        for member in &mut self.members {
            interrupt::wait_for("etcd's members to catch up", || {
                member.check()?;
                Ok(shows(member, "/health", r#""health":"true""#))
            })?;
        }
        self.find_leader()
    }

    fn find_leader(&self) -> Result<()> {
        let leads =
            |member: &Member| member.is_started() && shows(member, "/metrics", "\netcd_server_is_leader 1");
        interrupt::wait_for("etcd to elect a leader", || {
            Ok(self.members.iter().position(leads).map(|leader| self.leader.set(leader)).is_some())
        })
    }
}

/// Whether the member answers for the page at `path`, and has `words` on it.
fn shows(member: &Member, path: &str, words: &str) -> bool {
    let page = TcpStream::connect(member.address).and_then(|mut socket| {
        socket.set_read_timeout(Some(PAGE_TIMEOUT))?;
        socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        io::read_to_string(socket)
    });
    page.is_ok_and(|page| page.contains(words))
}

impl Server for Etcd {
    fn connect(&self, shape: Shape, _load: Load) -> Result<Connection> {
        let link = Link::connect(self.members[self.leader.get()].address, None)?;
        Ok(Connection::new(link, EtcdCodec::new(shape)))
    }

    fn settle(&self) -> Result<Option<u64>> {
        std::thread::sleep(BATCH_PERIOD);
        self.find_leader()?;
        Ok(None)
    }
}

impl Cluster for Etcd {
    /// The set waits for a new leader, since one that a follower passed to the dead one would hang for seconds.
    fn fail_over(&mut self, shape: Shape) -> Result<Duration> {
        let mut source = Source::new(shape);
        self.find_leader()?;
        let (killed, start) = (self.leader.get(), Instant::now());
        self.members[killed].kill();
        self.find_leader()?;
        Load::new(Mix::Set, 1).generator(self, &mut source)?.closed_loop(1, Until::Sent(1))?;
        let took = start.elapsed();
        self.members[killed].start()?;
        self.await_whole()?;
        Ok(took)
    }
}
