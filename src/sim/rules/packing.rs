//! Scattered inserts into a tree of full leaves, in a file with no room for all of those to split.

use fastrand::Rng;

use super::{Rig, header_of, request, set, text};
use crate::model::{
    Durability, ErrorKind, Expiry, Layout, Mode, Op, Options, RangeOp, RangeUse, Reply, Request, Result,
};
use crate::probe::Rare;
use crate::storage::{Intent, Ticket};
use crate::txn::{Attempt, Step};

struct Tight {
    rig: Rig,
    value: &'static str,
    first_keys: u64,
    leaves: u64,
    inserted: u64,
}

impl Tight {
    fn new(value_len: usize, free_percent: u64) -> Self {
        let rig = Rig::with(0, header_of(&Layout { size: 8 << 20, ..Layout::default() }), Options::default());
        let mut tight = Self { rig, value: text(value_len), first_keys: 0, leaves: 0, inserted: 0 };
        while tight.rig.engine.storage.status().free_percent > free_percent {
            for _ in 0..80_000 / (value_len + 30) {
                tight.write(&format!("{:06}", tight.first_keys)).unwrap();
                tight.first_keys += 1;
            }
            tight.rig.checkpoint();
        }
        tight.leaves = tight.rig.superblock().data.leaves;
        tight
    }

    fn write(&self, key: &str) -> Result<()> {
        self.rig.send(&request(key, set(self.value, Expiry::Never), Durability::Buffered)).map(drop)
    }

    /// `leaf` counts those that there were at first.
    fn insert_into(&mut self, leaf: u64) -> Result<()> {
        let beside = leaf % self.leaves * self.first_keys / self.leaves;
        self.write(&format!("{beside:06}+{}", self.inserted))?;
        self.inserted += 1;
        // A replay can be cut up only between groups.
        if self.inserted.is_multiple_of(25) {
            self.sync();
        }
        Ok(())
    }

    fn sync(&self) {
        let storage = &self.rig.engine.storage;
        assert!(storage.sync(Ticket::of_revision(storage.last_revision())).unwrap());
    }

    fn recover_with(&mut self, memory_limit: u64) {
        self.sync();
        self.rig.crash_and_open_with(Options { memory_limit, ..Options::default() }).unwrap();
    }

    fn leaves_gained(&self) -> u64 {
        self.rig.superblock().data.leaves - self.leaves
    }

    fn assert_whole(&self) {
        self.rig.checkpoint();
        assert_eq!(self.rig.superblock().data.keys(), self.first_keys + self.inserted);
        self.rig.validate();
    }
}

#[test]
fn leaves_that_would_split_share_their_overflow() {
    let mut tight = Tight::new(100, 8);
    (0..tight.leaves).step_by(13).for_each(|leaf| tight.insert_into(leaf).unwrap());
    tight.assert_whole();
    let gained = tight.leaves_gained();
    assert!(gained < tight.inserted / 2, "{} inserts took {gained} leaves", tight.inserted);
}

#[test]
fn more_inserts_than_free_pages_are_accepted_and_fit_however_the_replay_is_cut_up() {
    for memory_limit in [16 << 10, 64 << 10, 256 << 20] {
        let mut tight = Tight::new(100, 20);
        let generation = tight.rig.superblock().generation;
        let scattered = (0..tight.leaves).map(|turn| turn * 7919);
        let in_one_place = (0..3 * tight.leaves).map(|_| 0);
        scattered.chain(in_one_place).for_each(|leaf| tight.insert_into(leaf).unwrap());
        assert_eq!(tight.rig.superblock().generation, generation, "an insert waited for a checkpoint");
        let deferred = Rare::ChangesDeferred.times();
        tight.recover_with(memory_limit);
        assert_eq!(Rare::ChangesDeferred.times(), deferred, "the replay began a backlog");
        tight.assert_whole();
        // The inserts themselves fill an eighth as many again.
        assert!(tight.leaves_gained() < tight.leaves / 5, "{} more leaves", tight.leaves_gained());
    }
}

#[test]
fn a_replay_is_not_cut_up_where_each_piece_would_leave_its_own_slack() {
    let mut tight = Tight::new(100, 7);
    let generation = tight.rig.superblock().generation;
    // Each round's runs end just short of the part-filled leaves of the round before.
    for round in 0..15 {
        (0..tight.leaves / 64).for_each(|run| tight.insert_into(64 * run + 30 - 2 * round).unwrap());
        tight.sync();
    }
    assert_eq!(tight.rig.superblock().generation, generation, "an insert waited for a checkpoint");
    tight.recover_with(4 << 10);
    tight.assert_whole();
    assert!(tight.rig.engine.storage.status().free_percent > 0, "the replay ate into the reserve");
}

#[test]
fn every_checkpoint_fits_until_the_file_is_full() {
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let mut tight = Tight::new([100, 400, 1300][seed as usize % 3], rng.u64(8..30));
        let refusal = loop {
            if rng.bool() {
                tight.rig.engine.storage.expect_scattered_changes();
            }
            let (first, stride) = (rng.u64(..tight.leaves), [2, 3, 13, 33, 7919][rng.usize(..5)]);
            if let Err(error) =
                (0..rng.u64(..1500)).try_for_each(|turn| tight.insert_into(first + turn * stride))
            {
                break error;
            }
            if rng.bool() {
                tight.recover_with([64 << 10, 1 << 20, 256 << 20][rng.usize(..3)]);
            }
        };
        assert_eq!(refusal.kind(), ErrorKind::Full, "seed {seed}: {refusal}");
        assert!(tight.rig.engine.storage.status().free_percent <= 1, "seed {seed}: {refusal}");
        tight.assert_whole();
    }
}

/// More inserts than there are free pages, which fit only if they are packed.
fn scattered() -> Tight {
    let mut tight = Tight::new(100, 15);
    let generation = tight.rig.superblock().generation;
    (0..tight.leaves / 2).for_each(|leaf| tight.insert_into(2 * leaf).unwrap());
    assert_eq!(tight.rig.superblock().generation, generation, "an insert waited for a checkpoint");
    tight
}

#[test]
fn a_deleted_range_with_a_long_bound_does_not_change_how_the_inserts_beside_it_are_merged() {
    let mut tight = scattered();
    let start = format!("000000{}", "~".repeat(1000));
    let ranges = vec![RangeUse { start: start.as_bytes(), end: b"000002", mode: Mode::Write }];
    let ops = [Op::Range(0, RangeOp::Del)].into_iter().collect();
    tight.inserted -= tight.rig.send(&Request { ranges, ops, ..Request::default() }).unwrap().count(0);
    tight.assert_whole();
}

#[test]
fn a_long_key_that_comes_during_a_checkpoint_fits_after_a_crash_at_any_step() {
    let mut accepted = 0;
    for steps in 0..3 {
        let mut tight = scattered();
        let (engine, key) = (&tight.rig.engine, "~".repeat(1000));
        let mut turn = engine.storage.checkpointer().unwrap();
        turn.begin(Intent::Routine).unwrap();
        (0..steps).for_each(|_| assert!(turn.step().unwrap()));
        let put = request(&key, set("long", Expiry::Never), Durability::Durable);
        let step = engine.attempt(&put, &mut Attempt::new(usize::MAX), &mut Reply::default());
        drop(turn);
        tight.inserted += u64::from(matches!(step, Step::Done(Ok(()), _)));
        accepted += u32::from(matches!(step, Step::Done(Ok(()), _)));
        tight.recover_with(256 << 20);
        tight.assert_whole();
    }
    assert!(accepted > 0);
}
