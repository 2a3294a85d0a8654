//! The simulator's entry points.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use super::disk::Mishap;
use super::harsh;
use super::kind::Kind;
use super::world::{Script, World};
use crate::probe::{Planted, Rare};

/// A short run takes the first number of seeds, and goes on, up to the second, until it has taken every rare path.
const SHORT_RUN_SEEDS: [u64; 2] = [240, 1500];
const REPORT_EVERY: Duration = Duration::from_secs(20);
const HARSH_RUNS: u64 = 60;
const MOST_FAILURES: u32 = 20;

fn script(seed: u64) -> Script {
    Script { seed, steps: Kind::of(seed).steps(), only: None, may_stall: false, traced: false }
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

pub fn number_from(variable: &str) -> Option<u64> {
    Some(std::env::var(variable).ok()?.parse().unwrap_or_else(|_| panic!("{variable} must be a number")))
}

fn missed_paths() -> Vec<Rare> {
    Rare::by_setting().0.iter().copied().filter(|path| path.times() == 0).collect()
}

/// Runs one seed after another until `is_done`, which is given the next seed and the power cuts so far.
fn run_seeds(first_seed: u64, is_done: impl Fn(u64, u64) -> bool) {
    let (started, mut reported) = (Instant::now(), Instant::now());
    let (mut cuts, mut seed, mut failures) = (Kind::ALL.map(|_| 0), first_seed, 0);
    loop {
        let total = cuts.iter().sum();
        let ends = is_done(seed, total) || failures == MOST_FAILURES;
        if ends || reported.elapsed() >= REPORT_EVERY {
            let ([ordinary, brisk, harsh], took) = (cuts, started.elapsed());
            println!(
                "{total} power cuts ({ordinary} ordinary, {brisk} brisk, {harsh} harsh) in {took:.0?}, \
                 {failures} seeds failed, next seed {seed}"
            );
            reported = Instant::now();
        }
        if ends {
            break;
        }
        match try_run(script(seed)) {
            Some(world) => cuts[world.kind as usize] += world.disk.platter().cuts,
            None => {
                say_how_to_replay(seed);
                failures += 1;
            }
        }
        seed += 1;
    }
    assert_eq!(failures, 0, "some seeds failed");
    Rare::by_setting().0.iter().for_each(|path| println!("{:>10} {path:?}", path.times()));
    assert_eq!(missed_paths(), [], "these paths were never taken");
}

#[test]
fn power_cuts_lose_nothing_acknowledged() {
    let [least, most] = SHORT_RUN_SEEDS;
    run_seeds(0, |seed, _| seed >= most || seed >= least && missed_paths().is_empty());
}

#[test]
#[ignore = "runs for as long as asked"]
fn long() {
    let wanted = number_from("JUBE_SIM_CUTS").unwrap_or(1_000_000);
    run_seeds(number_from("JUBE_SIM_SEED").unwrap_or(0), |_, cuts| cuts >= wanted);
}

#[test]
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
fn nothing_is_out_of_reach_when_the_space_budget_is_wrong() {
    for (fault, seeds) in [
        (Planted::ReserveGivenAway, (0..number_from("JUBE_SIM_RUNS").unwrap_or(60)).collect::<Vec<_>>()),
        (Planted::PeakNotCounted, harsh::seeds(0).take(HARSH_RUNS as usize / 2).collect()),
    ] {
        Planted::plant(Some(fault));
        let run = |&seed| {
            try_run(Script { may_stall: true, ..script(seed) })
                .unwrap_or_else(|| panic!("{fault:?}, seed {seed}"))
        };
        let stalled_steps: u32 = seeds.iter().map(|seed| run(seed).stalled_steps).sum();
        assert!(stalled_steps > 0, "no checkpoint stalls with {fault:?}");
    }
}

#[test]
fn every_planted_fault_is_caught() {
    for &fault in Planted::by_setting().0 {
        Planted::plant(Some(fault));
        // Only harsh runs come near enough to a full file for these.
        let is_in_budget = matches!(
            fault,
            Planted::PeakNotCounted | Planted::SeparatorsLengthened | Planted::ViewsNotReckoned
        );
        let mut seeds = (0..4000).filter(|&seed| harsh::is_selected_by(seed) || !is_in_budget);
        let seed = seeds.find(|&seed| try_run(script(seed)).is_none());
        let seed = seed.unwrap_or_else(|| panic!("{fault:?} went unnoticed"));
        Planted::plant(None);
        assert!(try_run(script(seed)).is_some(), "seed {seed} fails without {fault:?} too");
        println!("{fault:?} is caught by seed {seed}");
    }
}
