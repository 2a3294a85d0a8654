//! Members whose envelopes are altered on the way. They may refuse them, disagree or stop, but none may panic.

use super::machine::Process;
use super::operator::Operator;
use super::world::{Script, World};
use crate::cluster::{Ending, Envelope, Member, MemberUpkeep};
use crate::format::MemberId;
use crate::model::{KeyOp, KeyUse, Mode, Op, Reply, Request};
use crate::sim::runs::number_from;
use crate::sim::workload::pick;
use crate::txn::{Attempt, Engine, Step};

const MEMBERS: usize = 3;
const MOMENTS: usize = 400;

fn garble(world: &mut World, bytes: &mut [u8]) {
    let rng = &mut world.rng;
    // Most of an envelope is small numbers of eight bytes.
    let at = rng.usize(..bytes.len()) & pick(rng, &[!7, !7, !3, !0]);
    match rng.u8(..4) {
        0 => bytes[at] = rng.u8(..),
        1 => bytes[at..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
        _ => bytes[at] = bytes[at].wrapping_add_signed(rng.i8(-3..=3)),
    }
}

/// Any answer will do.
fn write(engine: &Engine, key: &str) {
    let keys = [KeyUse { key: key.as_bytes(), mode: Mode::Write }].into_iter().collect();
    let request =
        Request { keys, ops: [Op::Key(0, KeyOp::Add(1))].into_iter().collect(), ..Request::default() };
    if let Step::Done(_, ticket) =
        engine.attempt(&request, &mut Attempt::new(usize::MAX), &mut Reply::default())
    {
        engine.storage.request_sync(ticket);
    }
}

fn work(world: &mut World, at: usize, process: &mut Process) -> Result<(), Ending> {
    let Process { member, upkeep, .. } = process;
    while let Some((from, mut bytes)) = world.machines[at].inbox.pop_front() {
        if world.rng.u8(..6) == 0 {
            garble(world, &mut bytes);
        }
        Envelope::decode(&bytes).map_or(Ok(()), |envelope| member.receive(from, envelope))?;
    }
    let (engine, from) = (member.engine().clone(), member.id());
    if member.status().leader.is_some_and(|addr| member.state().member_at(&addr).unwrap().id == from) {
        write(&engine, &world.rng.u8(..20).to_string());
    }
    let mut send = |to: MemberId, bytes: &[u8]| {
        let receiver = world.machines.iter_mut().find(|machine| machine.id() == Some(to));
        receiver.into_iter().for_each(|machine| machine.inbox.push_back((from, bytes.into())));
    };
    for _ in 0..5 {
        member.step(&mut send)?;
    }
    Ok(upkeep.step(&engine, |request| member.ask(request)).map(drop)?)
}

fn reopen(world: &World, at: usize, member: Member) -> Option<Process> {
    let (machine, recollection) = (&world.machines[at], member.abandon());
    let (disk, options) = (machine.disk().clone(), machine.options.clone());
    let member = Member::open(disk, machine.clock.clone(), options, recollection, at as u64).ok()?;
    Some(Process { member, upkeep: MemberUpkeep::new(0), copy: None, checked: 0 })
}

#[test]
fn no_envelope_makes_a_member_panic() {
    let first = number_from("JUBE_SIM_SEED").unwrap_or(0);
    for seed in first..first + number_from("JUBE_SIM_RUNS").unwrap_or(100) {
        println!("seed {seed}");
        let mut world = World::new(Script { seed, traced: false });
        Operator::default().form(&mut world, MEMBERS);
        for _ in 0..MOMENTS {
            let (at, ms) = (world.rng.usize(..MEMBERS), pick(&mut world.rng, &[5, 20, 40, 60]));
            world.machines.iter().for_each(|machine| machine.clock.advance(ms));
            let Some(mut process) = world.machines[at].process.take() else { continue };
            world.machines[at].process = match work(&mut world, at, &mut process) {
                Ok(()) if world.rng.u8(..100) > 0 => Some(process),
                _ => reopen(&world, at, process.member),
            };
        }
    }
}
