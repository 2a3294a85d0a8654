//! One machine: a disk, a clock, and the process on them while it runs.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::cluster::copy::{Sink, Source};
use crate::cluster::{Leadership, Member, MemberUpkeep};
use crate::format::MemberId;
use crate::model::Options;
use crate::sim::clock::SimClock;
use crate::sim::disk::SimDisk;
use crate::txn::Engine;

pub struct Machine {
    pub clock: Arc<SimClock>,
    pub options: Options,
    /// `None` while it has no file.
    pub file: Option<(MemberId, Arc<SimDisk>)>,
    pub process: Option<Process>,
    pub starts: u64,
    /// It does nothing until then, whether it is down or paused.
    pub asleep_until_ms: u64,
    pub inbox: VecDeque<(MemberId, Vec<u8>)>,
}

pub struct Process {
    pub member: Member,
    pub upkeep: MemberUpkeep,
    pub copy: Option<Copying>,
    /// Its entries up to this have been held against the ledger.
    pub checked: u64,
}

pub struct Copying {
    pub from: Arc<Engine>,
    /// `None` once it has sent all.
    pub source: Option<Source>,
    pub sink: Sink,
    pub disk: Arc<SimDisk>,
}

impl Machine {
    pub fn new(options: Options) -> Self {
        let (clock, inbox) = Default::default();
        Self { clock, options, file: None, process: None, starts: 0, asleep_until_ms: 0, inbox }
    }

    pub fn id(&self) -> Option<MemberId> {
        self.file.as_ref().map(|(id, _)| *id)
    }

    pub fn disk(&self) -> &Arc<SimDisk> {
        &self.file.as_ref().unwrap().1
    }

    pub fn member(&self) -> Option<&Member> {
        self.process.as_ref().map(|process| &process.member)
    }

    /// The term that it serves clients in, rightly or not.
    pub fn leads(&self) -> Option<u64> {
        if let Leadership::Own { term } = self.member()?.leadership() { Some(term) } else { None }
    }
}

pub fn addr_of(machine: usize) -> String {
    format!("machine{machine}:1")
}
