//! The simulator's entry points.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use super::disk::Mishap;
use super::harsh;
use super::world::{Script, World};
use crate::probe::{Planted, Rare};

const STEPS: u32 = 600;
/// A short run goes on, up to this, until it has taken every rare path.
const CUTS_FOR_RARE_PATHS: u64 = 30_000;
const HARSH_RUNS: u64 = 60;
const MOST_FAILURES: u32 = 20;

fn script(seed: u64) -> Script {
    let steps = if harsh::is_selected_by(seed) { harsh::STEPS } else { STEPS };
    Script { seed, steps, only: None, traced: false }
}

/// `None` if the run failed.
fn try_run(script: Script) -> Option<World> {
    let mut world = World::new(script);
    catch_unwind(AssertUnwindSafe(|| world.run())).ok().map(|()| world)
}

fn say_how_to_replay(seed: u64) {
    println!("to replay: JUBE_SIM_SEED={seed} cargo test --lib sim::runs::replay -- --ignored");
    World::new(script(seed)).harsh.iter().for_each(|harsh| println!("  it is a harsh run: {harsh}"));
}

fn number_from(variable: &str) -> Option<u64> {
    Some(std::env::var(variable).ok()?.parse().unwrap_or_else(|_| panic!("{variable} must be a number")))
}

fn run_seeds(first_seed: u64, wanted_cuts: u64) {
    let (started, mut cuts, mut seed, mut failures) = (Instant::now(), 0, first_seed, 0);
    let missed = || Rare::ALL.iter().filter(|path| path.times() == 0).collect::<Vec<_>>();
    while (cuts < wanted_cuts || cuts < CUTS_FOR_RARE_PATHS && !missed().is_empty())
        && failures < MOST_FAILURES
    {
        match try_run(script(seed)) {
            Some(world) => cuts += world.disk.platter().cuts,
            None => {
                say_how_to_replay(seed);
                failures += 1;
            }
        }
        seed += 1 + u64::from(harsh::is_selected_by(seed + 1));
        if seed % 200 == 0 || cuts >= wanted_cuts {
            println!(
                "{cuts} power cuts in {:.0?}, seeds {first_seed}..{seed}, {failures} failed",
                started.elapsed()
            );
        }
    }
    assert_eq!(failures, 0, "some seeds failed");
    Rare::ALL.iter().for_each(|path| println!("{:>10} {path:?}", path.times()));
    assert!(missed().is_empty(), "these paths were never taken: {:?}", missed());
}

#[test]
fn power_cuts_lose_nothing_acknowledged() {
    run_seeds(0, 5000);
}

#[test]
#[ignore = "runs for as long as asked"]
fn long() {
    run_seeds(number_from("JUBE_SIM_SEED").unwrap_or(0), number_from("JUBE_SIM_CUTS").unwrap_or(1_000_000));
}

#[test]
#[ignore = "the reckoning of space does not hold yet"]
fn harsh_work_never_stops_a_full_store() {
    let seeds = harsh::seeds(number_from("JUBE_SIM_SEED").unwrap_or(0));
    let runs = seeds.take(number_from("JUBE_SIM_RUNS").unwrap_or(HARSH_RUNS) as usize);
    let failed: Vec<_> = runs
        .filter(|&seed| try_run(script(seed)).is_none())
        .inspect(|&seed| say_how_to_replay(seed))
        .collect();
    assert_eq!(failed, [0; 0], "some seeds failed");
}

#[test]
#[ignore = "shows one seed's run, step by step"]
fn replay() {
    World::new(Script { traced: true, ..script(number_from("JUBE_SIM_SEED").unwrap_or(0)) }).run();
}

#[test]
fn every_call_fails_in_turn() {
    for mishap in [Mishap::Failure, Mishap::PowerCut] {
        for call in 0.. {
            let world = try_run(Script { steps: 120, only: Some((mishap, call)), ..script(1) });
            let world =
                world.unwrap_or_else(|| panic!("the store did not survive {mishap:?} at call {call}"));
            if world.disk.platter().armed.is_some() {
                println!("{mishap:?} at each of {call} calls");
                assert!(call > 100, "the workload makes only {call} calls");
                break;
            }
        }
    }
}

#[test]
fn every_planted_fault_is_caught() {
    for &fault in Planted::ALL {
        Planted::plant(Some(fault));
        let seed = (0..2000).find(|&seed| !harsh::is_selected_by(seed) && try_run(script(seed)).is_none());
        let seed = seed.unwrap_or_else(|| panic!("{fault:?} went unnoticed"));
        Planted::plant(None);
        assert!(try_run(script(seed)).is_some(), "seed {seed} fails without {fault:?} too");
        println!("{fault:?} is caught by seed {seed}");
    }
}
