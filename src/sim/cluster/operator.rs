//! What befalls a cluster, and what its operator does. No mishap is one that the cluster does not promise to survive:
//! one file at a time is harmed, and only one machine's clock is ever set forward.

use std::sync::Arc;

use crossbeam_channel::{Receiver, TryRecvError, bounded};

use super::clients::{read_all, values_of};
use super::machine::{Machine, addr_of};
use super::world::{CLUSTER, MACHINES, World};
use crate::admin::{detach_disk, validate_disk};
use crate::cluster::setup::create_joiner;
use crate::cluster::{Granted, Request, SnapshotAction, Wish};
use crate::disk::Device;
use crate::format::{Front, MemberId};
use crate::model::{Options, Result};
use crate::sim::disk::{Mishap, SimDisk};
use crate::sim::workload::pick;
use crate::sim::world::trace;
use crate::storage::Storage;
use crate::txn::Engine;

const SKEWED_MACHINE: usize = 1;
/// For a cluster that is left in peace to form, or to become whole again.
const LONGEST_CALM_MS: u64 = 120_000;

#[derive(Default)]
pub struct Operator {
    /// The machine that has asked to join.
    joining: Option<(usize, Receiver<Result<Granted>>)>,
    /// How many machines are to be members.
    wanted: usize,
}

impl Operator {
    pub fn run(&mut self, world: &mut World, stormy_ms: u64) {
        let members = pick(&mut world.rng, &[3, 3, 3, 4, 5]);
        self.form(world, members);
        world.network.unruly_percent = pick(&mut world.rng, &[0, 0, 2, 15]);
        let (end_ms, pace) = (world.now_ms + stormy_ms, pick(&mut world.rng, &[10, 25, 60]));
        while world.now_ms < end_ms {
            world.pass_a_moment();
            self.look_after(world);
            if world.rng.u32(..pace) == 0 {
                self.meddle(world);
            }
        }
        self.calm(world);
        for at in 0..MACHINES {
            world.compare(at);
        }
        detach_one(world);
    }

    pub fn form(&mut self, world: &mut World, members: usize) {
        self.wanted = members;
        self.calm(world);
    }

    /// Ends every mishap, and goes on until all members have taken a write, and vote.
    fn calm(&mut self, world: &mut World) {
        (world.network.unruly_percent, world.network.cuts) = Default::default();
        world.machines.iter().filter(|it| it.file.is_some()).for_each(|it| it.disk().platter().armed = None);
        if let Some((at, _)) = world.harmed.filter(|&(_, index)| index == u64::MAX) {
            world.wipe(at);
        }
        let (end_ms, acknowledged, mut refused) =
            (world.now_ms + LONGEST_CALM_MS, world.clients.acknowledged, world.clients.refused_as_full);
        let (sends_percent, mut next_growth_ms) = (world.sends_percent, world.now_ms + 5000);
        loop {
            world.sends_percent = if world.clients.acknowledged > acknowledged { 0 } else { sends_percent };
            world.pass_a_moment();
            self.look_after(world);
            let members: Vec<_> = (0..MACHINES).filter(|&at| world.machines[at].file.is_some()).collect();
            let voters = world.ledger.cluster.voters().count();
            if world.sends_percent == 0
                && voters == members.len()
                && voters >= self.wanted
                && members.iter().all(|&at| world.is_current(at))
            {
                return world.sends_percent = sends_percent;
            }
            // One in doubt waits for every voter, so with one of those gone for good, only detaching is left.
            let in_doubt = |it: &Machine| {
                it.member().is_some_and(|member| member.replica().membership().ballot.in_doubt)
            };
            if world.now_ms >= end_ms - LONGEST_CALM_MS / 2
                && world.machines.iter().any(in_doubt)
                && world.ledger.cluster.voters().any(|voter| !has_file(world, voter.id))
            {
                return;
            }
            let statuses =
                || Vec::from_iter(world.machines.iter().map(|it| it.member().map(|member| member.status())));
            assert!(world.now_ms < end_ms, "the cluster does not recover: {:?}", statuses());
            if world.now_ms >= next_growth_ms {
                let is_short = statuses()
                    .iter()
                    .flatten()
                    .flat_map(|it| &it.members)
                    .any(|it| it.problem.as_ref().is_some_and(|it| it.contains("grow")));
                if is_short
                    || std::mem::replace(&mut refused, world.clients.refused_as_full)
                        < world.clients.refused_as_full
                {
                    members.iter().for_each(|&at| grow(world, at));
                }
                next_growth_ms += 5000;
            }
        }
    }

    /// Has machines join while there are too few members, and replaces those that have lost their files.
    fn look_after(&mut self, world: &mut World) {
        if let Some((at, answer)) = self.joining.take() {
            match answer.try_recv() {
                Ok(Ok(Granted::Joined(id, state))) => {
                    trace!(world, "{}: machine {at} joins as {id:?}", world.now_ms);
                    let disk = Arc::new(SimDisk::new(world.rng.u64(..), world.header.page_size));
                    create_joiner(disk.clone(), world.header, CLUSTER, id, state).unwrap();
                    world.machines[at].file = Some((id, disk));
                }
                Err(TryRecvError::Empty) if world.rng.u8(..100) > 0 => self.joining = Some((at, answer)),
                _ => {}
            }
            return;
        }
        let (cluster, mut spare) =
            (&world.ledger.cluster, (0..MACHINES).filter(|&at| world.machines[at].file.is_none()));
        let lost = spare.clone().find(|&at| cluster.member_at(&addr_of(at)).is_some());
        let next = lost.or_else(|| spare.next().filter(|_| cluster.members.len() < self.wanted));
        if let Some(at) = next.filter(|_| world.rng.u8(..8) == 0) {
            self.joining = ask(world, Wish::Join(addr_of(at))).map(|answer| (at, answer));
        }
        // One that is gone for good harms nothing more.
        world.harmed.take_if(|(at, _)| world.machines[*at].file.is_none() && lost.is_none());
    }

    fn meddle(&mut self, world: &mut World) {
        let (any, leader) = (world.rng.usize(..MACHINES), world.serving().pop());
        let (at, what) = (leader.filter(|_| world.rng.bool()).unwrap_or(any), world.rng.u8(..100));
        if world.machines[at].file.is_none() {
            return;
        }
        trace!(world, "{}: mishap {what} for machine {at}", world.now_ms);
        let cluster = &world.ledger.cluster;
        let is_stable =
            cluster.voters().count() == cluster.members.len() && cluster.members.len() == self.wanted;
        // Each member counts its quorum by the last change that it knows to be committed.
        let is_known = world.machines.iter().filter(|it| it.file.is_some()).all(|machine| {
            machine
                .member()
                .is_some_and(|it| it.replica().confirmed().applied.index > world.ledger.members_index)
        });
        let may_harm = world.harmed.is_none() && is_stable && is_known;
        match what {
            0..10 => cut_power(world, at),
            10..14 => (0..MACHINES).for_each(|at| cut_power(world, at)),
            14..28 => {
                let mishap = pick(
                    &mut world.rng,
                    &[Mishap::PowerCut, Mishap::PowerCut, Mishap::Kill, Mishap::Failure],
                );
                world.machines[at].disk().platter().armed = Some((mishap, world.rng.u64(..12)));
            }
            28..36 => world.machines[at].asleep_until_ms = world.now_ms + world.rng.u64(..5000),
            36..44 => world.network.cuts.extend((0..MACHINES).flat_map(|other| [(at, other), (other, at)])),
            44..48 => world.network.cuts.extend((0..MACHINES).map(|other| (at, other))),
            48..51 => world.network.cuts.extend((0..MACHINES).map(|other| (other, at))),
            51..56 => world.network.cuts.extend([(at, any), (world.rng.usize(..MACHINES), at)]),
            56..74 => world.network.cuts.clear(),
            74..77 => world.machines[at].clock.jump(pick(&mut world.rng, &[-200, -5000, -86_400_000])),
            77..80 => {
                world.machines[SKEWED_MACHINE].clock.jump(pick(&mut world.rng, &[200, 5000, 86_400_000]))
            }
            80..84 => drop(ask(world, Wish::Transfer(Some(addr_of(any))))),
            84..91 => {
                let action = pick(
                    &mut world.rng,
                    &[SnapshotAction::Create, SnapshotAction::Drop, SnapshotAction::Rollback],
                );
                let name = pick(&mut world.rng, &["a", "b"]);
                ask(world, Wish::Snapshot(action, name.into()));
            }
            91 => grow(world, at),
            92 => close(world, at),
            93 if may_harm && self.wanted > 3 => {
                self.wanted -= 1;
                ask(world, Wish::Remove(addr_of(at)));
            }
            93 => self.wanted = MACHINES.min(self.wanted + 1),
            94 if may_harm => {
                world.harmed = Some((at, 0));
                world.wipe(at);
            }
            95 if may_harm => damage_a_page(world, at),
            96.. if may_harm => damage_the_last_group(world, at),
            _ => {}
        }
    }
}

fn ask(world: &mut World, wish: Wish) -> Option<Receiver<Result<Granted>>> {
    let ((answer, awaited), at) = (bounded(1), world.serving().pop()?);
    trace!(world, "{}: machine {at} is asked for {wish:?}", world.now_ms);
    world.machines[at].process.as_mut()?.member.ask(Request { wish, answer });
    Some(awaited)
}

fn has_file(world: &World, id: MemberId) -> bool {
    world.machines.iter().any(|machine| machine.file.as_ref().is_some_and(|(own, _)| *own == id))
}

fn cut_power(world: &mut World, at: usize) {
    if world.machines[at].file.is_some() {
        world.machines[at].disk().platter().cut_power();
        world.stop(at);
    }
}

fn close(world: &mut World, at: usize) {
    // A failure here is like any other end of the process.
    world.machines[at].member().into_iter().for_each(|member| drop(member.engine().storage.close()));
    world.stop(at);
}

fn grow(world: &World, at: usize) {
    if let Some(storage) = world.machines[at].member().map(|member| &member.engine().storage) {
        let size = storage.version().superblock.file_bytes();
        let _ =
            storage.grow((size * 3 / 2).min(8 * world.header.offset(world.header.shape.pages())).max(size));
    }
}

/// It stays harmed until it is replaced, whether or not it ever reads the page.
fn damage_a_page(world: &mut World, at: usize) {
    let Some(version) = world.machines[at].member().map(|member| member.engine().storage.version()) else {
        return;
    };
    let superblock = &version.superblock;
    let pages = (3..superblock.file_pages)
        .filter(|page| version.bitmap.used.contains(*page) && !superblock.ring.contains(page));
    let offset = world.header.offset(pick(&mut world.rng, &Vec::from_iter(pages))) + 100;
    drop(version);
    cut_power(world, at);
    world.machines[at].disk().platter().flip_bit(offset as usize);
    (world.harmed, world.has_had_damage) = (Some((at, u64::MAX)), true);
}

/// That looks like a torn tail, though the entry may be committed on the strength of this member's word.
fn damage_the_last_group(world: &mut World, at: usize) {
    let Some(member) = world.machines[at].member() else { return };
    let (entries, ring) =
        (member.replica().entries(), member.engine().storage.version().superblock.ring.clone());
    let (last, page) = (entries.last().index, |position| ring.start + position % (ring.end - ring.start));
    let Some(offset) = entries.position(last).map(|position| world.header.offset(page(position)) + 60) else {
        return;
    };
    cut_power(world, at);
    world.machines[at].disk().platter().flip_bit(offset as usize);
    world.harmed = Some((at, last.max(world.ledger.last_index()) + 1));
    // The others that have the entry are the ones to lose touch with.
    if let Some(other) = world.serving().pop().filter(|_| world.rng.bool()) {
        world.network.cuts.extend((0..MACHINES).flat_map(|any| [(other, any), (any, other)]));
    }
}

/// The files are sound, and the most complete becomes a plain store that has it all.
fn detach_one(world: &mut World) {
    let members: Vec<_> = (0..MACHINES).filter(|&at| world.machines[at].file.is_some()).collect();
    let chosen = members
        .iter()
        .copied()
        .max_by_key(|&at| (world.machines[at].member().map(|it| it.replica().last()), world.rng.u8(..)));
    let is_current = chosen.is_some_and(|at| world.is_current(at));
    for &at in &members {
        cut_power(world, at);
        let disk = world.machines[at].disk();
        disk.platter().boot();
        let faults = validate_disk(disk.clone(), &mut |_, _| ()).unwrap().faults;
        assert!(faults.is_empty() || !disk.platter().damaged.is_empty(), "machine {at}: {faults:?}");
    }
    let machine = &world.machines[chosen.unwrap()];
    let disk = machine.disk();
    if !disk.platter().damaged.is_empty() {
        return;
    }
    disk.platter().armed = Some((Mishap::PowerCut, world.rng.u64(..40)));
    let _ = detach_disk(disk.clone(), machine.clock.clone());
    disk.platter().armed = None;
    disk.platter().boot();
    if Front::read(&Device::new(disk.clone())).unwrap().superblock.member.is_some() {
        detach_disk(disk.clone(), machine.clock.clone()).unwrap();
    }
    let options = Options { memory_limit: 8 << 20, ..Options::default() };
    let engine = Engine::new(Storage::open(disk.clone(), machine.clock.clone(), options).unwrap());
    let (held, live) = (read_all(&engine, None).unwrap(), world.ledger.data_at(world.ledger.last_index()));
    // Otherwise it has kept what was never committed, too.
    assert!(!is_current || held == values_of(&live), "the detached store holds {held:?}");
    assert!(
        world.ledger.commits.last().is_none_or(|last| engine.storage.last_revision().0 > last.0 + (1 << 23))
    );
    engine.storage.close().unwrap();
    assert_eq!(validate_disk(disk.clone(), &mut |_, _| ()).unwrap().faults, []);
}
