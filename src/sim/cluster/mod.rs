//! The cluster's simulator: real members on simulated disks, clocks and a network, all from one seed and one thread.

mod clients;
mod clocks;
mod garbling;
mod ledger;
mod machine;
mod network;
mod operator;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use self::operator::Operator;
use self::world::{Script, World};
use super::runs::number_from;
use crate::probe::{Planted, Rare};

const STORMY_MS: u64 = 60_000;
const SHORT_RUN_ELECTIONS: u64 = 1000;
const REPORT_EVERY: Duration = Duration::from_secs(20);
const MOST_FAILURES: u32 = 10;

/// `None` if the run failed.
fn try_run(script: Script) -> Option<World> {
    let mut world = World::new(script);
    catch_unwind(AssertUnwindSafe(|| Operator::default().run(&mut world, STORMY_MS))).ok().map(|()| world)
}

/// An election counts if its winner got to serve.
fn run_until(elections_wanted: u64) {
    let (started, mut reported) = (Instant::now(), Instant::now());
    let (mut seed, mut elections, mut writes, mut failures) =
        (number_from("JUBE_SIM_SEED").unwrap_or(0), 0, 0, 0);
    while elections < elections_wanted && failures < MOST_FAILURES {
        match try_run(Script { seed, traced: false }) {
            Some(world) => {
                (elections, writes) =
                    (elections + world.leaders.len() as u64, writes + world.clients.acknowledged)
            }
            None => {
                println!(
                    "to replay: JUBE_SIM_SEED={seed} cargo test --lib sim::cluster::replay -- --ignored"
                );
                failures += 1;
            }
        }
        seed += 1;
        if elections >= elections_wanted || reported.elapsed() >= REPORT_EVERY {
            let took = started.elapsed();
            println!(
                "{elections} elections and {writes} acknowledged writes in {took:.0?}, {failures} seeds failed, next seed {seed}"
            );
            reported = Instant::now();
        }
    }
    assert_eq!(failures, 0, "some seeds failed");
    for path in Rare::by_setting().1 {
        println!("{:>10} {path:?}", path.times());
        assert!(path.times() > 0, "{path:?} was never taken");
    }
}

#[test]
fn failovers_lose_nothing_acknowledged() {
    run_until(SHORT_RUN_ELECTIONS);
}

#[test]
fn every_planted_fault_is_caught() {
    for &fault in Planted::by_setting().1 {
        Planted::plant(Some(fault));
        let seed = (0..1000).find(|&seed| try_run(Script { seed, traced: false }).is_none());
        let seed = seed.unwrap_or_else(|| panic!("{fault:?} went unnoticed"));
        Planted::plant(None);
        assert!(try_run(Script { seed, traced: false }).is_some(), "seed {seed} fails without {fault:?} too");
        println!("{fault:?} is caught by seed {seed}");
    }
}

/// In the first, a leader fails to read an entry that its quorum lacks. In the second, a snapshot finds every file full.
/// In the third, a member is due to open its file again just after a write has failed.
#[test]
fn a_cluster_recovers_from_rare_corners() {
    assert!([393, 1644, 22954].into_iter().all(|seed| try_run(Script { seed, traced: false }).is_some()));
}

#[test]
fn a_seed_means_one_run() {
    let [first, second] = [(); 2].map(|()| try_run(Script { seed: 3, traced: false }).unwrap());
    assert_eq!((first.leaders, first.ledger.states), (second.leaders, second.ledger.states));
}

#[test]
#[ignore = "it takes as long as JUBE_SIM_ELECTIONS says"]
fn long() {
    run_until(number_from("JUBE_SIM_ELECTIONS").unwrap_or(100_000));
}

#[test]
#[ignore = "it needs JUBE_SIM_SEED"]
fn replay() {
    assert!(
        try_run(Script { seed: number_from("JUBE_SIM_SEED").expect("set JUBE_SIM_SEED"), traced: true })
            .is_some()
    );
}
