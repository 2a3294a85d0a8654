//! The rules about the file and about time, each shown by one small story on the simulated disk.

mod haste;
mod leases;
mod log;
mod packing;
mod pages;
mod space;
mod stall;
mod time;

use std::sync::Arc;

use super::clock::SimClock;
use super::disk::{Mishap, SimDisk};
use super::workload::TEXT;
use crate::admin::validate_disk;
use crate::format::{Header, Identity, Superblock};
use crate::model::{
    Durability, Expiry, Fault, KeyOp, KeyUse, Layout, Mode, Op, Options, Reply, Request, Result, ValueRef,
};
use crate::storage::{Storage, Ticket, create};
use crate::txn::{Attempt, Engine, Step, Upkeep};

const PAGE: usize = 4096;
const SALT: u64 = 0x5A17;

/// Unless it is given a header, a store of 256 pages, of which 32 are the ring.
struct Rig {
    disk: Arc<SimDisk>,
    clock: Arc<SimClock>,
    engine: Engine,
}

fn header() -> Header {
    header_of(&Layout { size: 1 << 20, ..Layout::default() })
}

fn header_of(layout: &Layout) -> Header {
    Header::plan(layout, Identity { uuid: [1; 16], salt: SALT, created_at_ms: 0 }).unwrap()
}

fn request<'a>(key: &'a str, op: KeyOp<ValueRef<'a>>, durability: Durability) -> Request<'a> {
    let keys = [KeyUse { key: key.as_bytes(), mode: Mode::Write }].into_iter().collect();
    Request { keys, ops: [Op::Key(0, op)].into_iter().collect(), durability, ..Request::default() }
}

fn set(text: &str, expiry: Expiry) -> KeyOp<ValueRef<'_>> {
    KeyOp::Set { value: ValueRef::String(text), expiry, flags: 0 }
}

fn text(len: usize) -> &'static str {
    &TEXT[..len]
}

impl Rig {
    fn new(seed: u64) -> Self {
        Self::with(seed, header(), Options::default())
    }

    fn with(seed: u64, header: Header, options: Options) -> Self {
        let (disk, clock) = (Arc::new(SimDisk::new(seed, PAGE)), Arc::new(SimClock::default()));
        create(disk.clone(), header).unwrap();
        let engine = Engine::new(Storage::open(disk.clone(), clock.clone(), options).unwrap());
        Self { disk, clock, engine }
    }

    /// Cuts the power, and opens the store again.
    fn crash(&mut self) -> Result<()> {
        self.crash_and_open_with(Options::default())
    }

    fn crash_and_open_with(&mut self, options: Options) -> Result<()> {
        self.disk.platter().cut_power();
        self.disk.platter().boot();
        self.engine = Engine::new(Storage::open(self.disk.clone(), self.clock.clone(), options)?);
        Ok(())
    }

    fn arm(&self, mishap: Mishap, after_calls: u64) {
        self.disk.platter().armed = Some((mishap, after_calls));
    }

    /// Runs a request to its end, and does whatever upkeep it has to wait for.
    fn send(&self, request: &Request<'_>) -> Result<Reply> {
        let (mut attempt, mut reply) = (Attempt::new(usize::MAX), Reply::default());
        for _ in 0..10 {
            if let Step::Done(outcome, ticket) = self.engine.attempt(request, &mut attempt, &mut reply) {
                assert!(self.engine.storage.sync(ticket)?);
                return outcome.map(|()| reply);
            }
            self.engine.storage.sync(Ticket::default())?;
            Upkeep::default().step(&self.engine)?;
        }
        panic!("a request waits for ever");
    }

    fn run(&self, key: &str, op: KeyOp<ValueRef<'_>>) -> Result<Reply> {
        self.send(&request(key, op, Durability::Durable))
    }

    fn set(&self, key: &str, text: &str) -> Result<Reply> {
        self.run(key, set(text, Expiry::Never))
    }

    fn get(&self, key: &str) -> Option<String> {
        self.run(key, KeyOp::Get).unwrap().value(0).map(|value| value.as_str().unwrap().to_owned())
    }

    fn checkpoint(&self) {
        self.engine.storage.checkpoint().unwrap();
    }

    fn superblock(&self) -> Superblock {
        self.engine.storage.version().superblock.clone()
    }

    /// Where the next group will be written.
    fn next_log_page(&self) -> usize {
        let superblock = self.superblock();
        (superblock.ring.start + self.engine.storage.history().end().position % superblock.ring_pages())
            as usize
    }

    fn image(&self) -> Vec<u8> {
        self.disk.platter().image().to_vec()
    }

    fn overwrite(&self, page: usize, bytes: &[u8]) {
        self.disk.platter().put(page * PAGE, &bytes[..PAGE], true);
    }

    fn faults(&self) -> Vec<Fault> {
        validate_disk(self.disk.clone(), &mut |_, _| ()).unwrap().faults
    }

    fn validate(&self) {
        assert_eq!(self.faults(), []);
    }
}
