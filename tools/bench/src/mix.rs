//! Which operations a workload makes, and on which records. Every side draws from the same seeded stream.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use fastrand::Rng;

use crate::data::{Key, Shape};

/// Counters and accounts are numbered above all records.
pub const COUNTER: u64 = 1 << 62;
const FIRST_ACCOUNT: u64 = COUNTER + 1;
pub const OPENING_BALANCE: i64 = 1_000_000_000;
/// So few that they stay in any cache.
pub const HOT_RECORDS: u64 = 100;
const LONGEST_SCAN: u32 = 100;

#[derive(Clone, Copy, Debug)]
pub enum Op {
    Get(u64),
    /// A get that is followed by a set of the same record; the two count as one.
    Modify(u64),
    Set(u64),
    /// A set of a new record that scans must find, which Redis has to index.
    Insert(u64),
    Scan {
        first: u64,
        limit: u32,
    },
    /// Adds 1 to the counter, which then holds at least this.
    Add {
        at_least: i64,
    },
    Open(u64),
    /// Moves 1, if the payer has it.
    Transfer {
        from: Account,
        to: Account,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Account {
    pub number: u64,
    /// What it holds before the transfer.
    pub balance: i64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mix {
    /// Each of these goes through all records or accounts once, in order of number.
    Load,
    LoadIndexed,
    OpenAccounts,
    /// As `Load`, but in order of key, which is quicker.
    LoadSorted,
    Get,
    GetHot,
    Set,
    SetHot,
    AddHot,
    Transfer,
    /// A core workload of YCSB, `'a'` to `'f'`.
    Ycsb(char),
}

/// One side's source of operations, which remembers what that side's store holds.
pub struct Source {
    pub shape: Shape,
    random: Rng,
    zipf: Zipf,
    cursor: u64,
    /// What a sorted load has yet to set, last first.
    unloaded: Vec<u64>,
    next_record: u64,
    /// New records that are not yet acknowledged, and so may not be read.
    arriving: BTreeSet<u64>,
    counted: i64,
    /// None while the account is in a transfer, so that its balance is always known.
    balances: Vec<Option<i64>>,
}

impl Source {
    pub fn new(shape: Shape) -> Self {
        Self::with_seed(shape, 7)
    }

    pub fn with_seed(shape: Shape, seed: u64) -> Self {
        Self {
            shape,
            random: Rng::with_seed(seed),
            zipf: Zipf::new(shape.keys),
            cursor: 0,
            unloaded: Vec::new(),
            next_record: shape.keys,
            arriving: BTreeSet::new(),
            counted: 0,
            balances: vec![Some(OPENING_BALANCE); (shape.keys / 10).max(1000) as usize],
        }
    }

    /// The records in the store, when nothing is in flight.
    pub fn records(&self) -> u64 {
        self.next_record
    }

    /// Prepares a mix that goes through everything once, and gives its length.
    pub fn begin_pass(&mut self, mix: Mix) -> u64 {
        self.cursor = 0;
        if mix == Mix::LoadSorted {
            self.unloaded = (0..self.next_record).collect();
            self.unloaded.sort_unstable_by_key(|&record| Reverse(Key::rank(record)));
        }
        if mix == Mix::OpenAccounts { self.balances.len() as u64 } else { self.next_record }
    }

    #[inline]
    pub fn any_record(&mut self) -> u64 {
        self.random.u64(..self.shape.keys)
    }

    #[inline]
    pub fn next(&mut self, mix: Mix) -> Op {
        match mix {
            Mix::Load => Op::Set(self.advance()),
            Mix::LoadIndexed => Op::Insert(self.advance()),
            Mix::LoadSorted => Op::Set(self.unloaded.pop().unwrap_or(0)),
            Mix::OpenAccounts => Op::Open(FIRST_ACCOUNT + self.advance()),
            Mix::Get => Op::Get(self.any_record()),
            Mix::GetHot => Op::Get(self.random.u64(..HOT_RECORDS)),
            Mix::Set => Op::Set(self.any_record()),
            Mix::SetHot => Op::Set(0),
            Mix::AddHot => Op::Add { at_least: self.counted + 1 },
            Mix::Transfer => Op::Transfer { from: self.idle_account(), to: self.idle_account() },
            Mix::Ycsb(workload) => self.ycsb(workload),
        }
    }

    /// Notes that `op` was answered, and gives what must follow it, if anything.
    #[inline]
    pub fn done(&mut self, op: Op) -> Option<Op> {
        match op {
            Op::Modify(record) => return Some(Op::Set(record)),
            Op::Set(record) | Op::Insert(record) if record >= self.shape.keys => {
                self.arriving.remove(&record);
            }
            Op::Add { .. } => self.counted += 1,
            Op::Transfer { from, to } => {
                self.balances[(from.number - FIRST_ACCOUNT) as usize] = Some(from.balance - 1);
                self.balances[(to.number - FIRST_ACCOUNT) as usize] = Some(to.balance + 1);
            }
            _ => {}
        }
        None
    }

    fn ycsb(&mut self, workload: char) -> Op {
        let (rank, percent) = (self.zipf.rank(self.random.f64()), self.random.u32(..100));
        match (workload, percent) {
            ('a', ..50) | ('b', ..5) => Op::Set(rank),
            ('d', ..5) => Op::Set(self.new_record()),
            ('d', _) => Op::Get(self.arriving.first().unwrap_or(&self.next_record) - 1 - rank),
            ('e', ..5) => Op::Insert(self.new_record()),
            ('e', _) => Op::Scan { first: rank, limit: self.random.u32(1..=LONGEST_SCAN) },
            ('f', ..50) => Op::Modify(rank),
            _ => Op::Get(rank),
        }
    }

    fn advance(&mut self) -> u64 {
        self.cursor += 1;
        self.cursor - 1
    }

    fn new_record(&mut self) -> u64 {
        self.arriving.insert(self.next_record);
        self.next_record += 1;
        self.next_record - 1
    }

    /// There are many more accounts than transfers in flight, so this seldom draws twice.
    fn idle_account(&mut self) -> Account {
        loop {
            let index = self.random.usize(..self.balances.len());
            if let Some(balance) = self.balances[index].take() {
                return Account { number: FIRST_ACCOUNT + index as u64, balance };
            }
        }
    }
}

/// Ranks `0..count`, the k-th as likely as `1 / (k + 1)^0.99`. Each rank takes the area under that curve
/// within half a step of it, which can be inverted directly.
struct Zipf {
    count: u64,
    low: f64,
    high: f64,
}

impl Zipf {
    const POWER: f64 = 1.0 - 0.99;

    fn new(count: u64) -> Self {
        // A little above 0.5, which gives the first rank, where the curve bends most, its exact weight of 1.
        let low = 1.5_f64.powf(Self::POWER) - Self::POWER;
        Self { count, low, high: (count as f64 + 0.5).powf(Self::POWER) }
    }

    #[inline]
    fn rank(&self, uniform: f64) -> u64 {
        let place = (self.low + uniform * (self.high - self.low)).powi((1.0 / Self::POWER).round() as i32);
        ((place - 0.5) as u64).min(self.count - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_follow_zipfs_law() {
        const DRAWS: u32 = 1_000_000;
        let (zipf, mut drawn) = (Zipf::new(1000), [0.0; 1000]);
        (0..DRAWS).for_each(|draw| drawn[zipf.rank(f64::from(draw) / f64::from(DRAWS)) as usize] += 1.0);
        let weight = |rank: usize| (rank as f64 + 1.0).powf(-0.99);
        let draws_per_weight = f64::from(DRAWS) / (0..1000).map(weight).sum::<f64>();
        for (rank, count) in drawn.into_iter().enumerate() {
            let share = count / (weight(rank) * draws_per_weight);
            assert!((0.97..1.03).contains(&share), "rank {rank} has {share} of its due");
        }
    }
}
