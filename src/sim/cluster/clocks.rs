//! What Unix times mean in a cluster whose wall clocks are corrected.

use super::operator::Operator;
use super::world::{Script, World};

const HOUR_MS: i64 = 3_600_000;

fn pass(world: &mut World, ms: u64) {
    let end_ms = world.now_ms + ms;
    while world.now_ms < end_ms {
        world.pass_a_moment();
    }
}

/// The leader's own time and its Unix time, each less the true time.
fn gaps(world: &World) -> [i64; 2] {
    let time = world.machines[world.serving().pop().unwrap()].member().unwrap().engine().storage.time();
    [time.now_ms(), time.unix_now_ms()].map(|ms| ms as i64 - world.now_ms as i64)
}

#[test]
fn unix_times_follow_most_wall_clocks_and_deadlines_follow_none() {
    for (seed, step_ms) in [(1, HOUR_MS), (2, -HOUR_MS)] {
        let mut world = World::new(Script { seed, traced: false });
        let wall_ms = world.machines[0].clock.wall_ms() as i64;
        world.machines.iter().for_each(|it| it.clock.jump(wall_ms - it.clock.wall_ms() as i64));
        Operator::default().form(&mut world, 3);
        let ([own, unix], leader) = (gaps(&world), world.serving().pop().unwrap());

        world.machines[leader].clock.jump(step_ms);
        pass(&mut world, 2000);
        assert_eq!(gaps(&world), [own, unix], "the leader's clock alone is outvoted");

        world.machines[(leader + 1) % 3].clock.jump(step_ms);
        pass(&mut world, 2000);
        let [same_own, corrected] = gaps(&world);
        // A follower's clock may be a millisecond or two behind its leader's.
        assert!(same_own == own && corrected.abs_diff(wall_ms + step_ms) <= 2, "{same_own} {corrected}");

        world.wipe(leader);
        pass(&mut world, 10_000);
        let [later_own, later_unix] = gaps(&world);
        assert!(later_own <= own && later_unix - later_own == corrected - own, "after a failover");
    }
}
