//! The requests that the benchmark sends, the keys that they need, and the checks on their replies.

use std::time::{Duration, Instant};

use jube::{Client, Db, Reply, Txn, ValueRef};
use serde::Serialize;

use crate::failure::{Exit, Failure, Result};
use crate::terminal::Interrupt;

const OPENING_BALANCE: i64 = 1 << 40;
const LOAD_BATCH_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// Write a random key
    Set,
    /// Read a random key
    Get,
    /// Add to one key that all clients share
    Add,
    /// Check a balance, and move 1 from it to another
    Transfer,
}

impl Workload {
    pub const ALL: [Self; 4] = [Self::Set, Self::Get, Self::Add, Self::Transfer];

    pub fn name(self) -> &'static str {
        ["set", "get", "add", "transfer"][self as usize]
    }
}

pub enum Connection<'a> {
    Server(Client),
    File(&'a Db),
}

pub struct Data {
    prefix: String,
    keys: u32,
    value: Vec<u8>,
}

impl Data {
    pub fn new(prefix: &str, keys: u32, value_size: usize) -> Self {
        Self { prefix: prefix.to_owned(), keys, value: (0..value_size).map(|_| fastrand::u8(..)).collect() }
    }

    fn key(&self, workload: Workload, number: u32) -> String {
        format!("{}{}{number:08}", self.prefix, if workload == Workload::Transfer { 'a' } else { 'k' })
    }

    /// Writes the keys that the workload reads.
    pub fn prepare(&self, workload: Workload, db: &Db, interrupt: &Interrupt) -> Result {
        let value = match workload {
            Workload::Set | Workload::Add => return Ok(()),
            Workload::Get => ValueRef::Bytes(&self.value),
            Workload::Transfer => ValueRef::Int(OPENING_BALANCE),
        };
        let at_once = LOAD_BATCH_BYTES / (self.key(workload, 0).len() + self.value.len());
        let mut txn = Txn::new();
        for number in 0..self.keys {
            if txn.set(self.key(workload, number), value).len() >= at_once || number + 1 == self.keys {
                interrupt.check()?;
                db.run(&txn)?;
                txn.clear();
            }
        }
        Ok(())
    }

    /// Sends as many requests as `batch` holds, and times them until the last reply.
    pub fn round(
        &self,
        workload: Workload,
        connection: &Connection<'_>,
        batch: &mut [Txn],
    ) -> Result<Duration> {
        batch.iter_mut().for_each(|txn| self.build(workload, txn.clear()));
        let sent = Instant::now();
        let replies = match connection {
            Connection::Server(client) => client.pipeline(batch)?,
            Connection::File(db) => batch.iter().map(|txn| db.run(txn)).collect(),
        };
        let took = sent.elapsed();
        for reply in replies {
            if !self.is_right(workload, &reply?) {
                return Err(Failure::new(Exit::Other, format!("a {} got a wrong reply", workload.name())));
            }
        }
        Ok(took)
    }

    fn build(&self, workload: Workload, txn: &mut Txn) {
        let any_key = || self.key(workload, fastrand::u32(..self.keys));
        match workload {
            Workload::Set => txn.set(any_key(), &self.value[..]),
            Workload::Get => txn.get(any_key()),
            Workload::Add => txn.add(format!("{}counter", self.prefix), 1),
            Workload::Transfer => {
                let payer = any_key();
                txn.assert_int(&payer, 1..).add(&payer, -1).add(any_key(), 1)
            }
        };
    }

    fn is_right(&self, workload: Workload, reply: &Reply) -> bool {
        match workload {
            Workload::Set => reply.len() == 1,
            Workload::Get => reply.value(0) == Some(ValueRef::Bytes(&self.value)),
            Workload::Add => reply.sum(0) > 0,
            Workload::Transfer => reply.sum(1) > 0 && reply.sum(2) > 0,
        }
    }
}
