//! Expiry, whatever the wall clock does.

use super::{Rig, set};
use crate::model::Expiry;

fn with_a_lease() -> Rig {
    let rig = Rig::new(0);
    rig.run("lease", set("held", Expiry::AfterMs(1000))).unwrap();
    rig
}

#[test]
fn a_key_is_absent_from_the_millisecond_of_its_deadline() {
    let rig = with_a_lease();
    for jump in [5000, -60_000] {
        rig.clock.jump(jump);
        assert!(rig.get("lease").is_some());
    }
    rig.clock.advance(999);
    assert!(rig.get("lease").is_some());
    rig.clock.advance(1);
    assert_eq!(rig.get("lease"), None);
    rig.validate();
}

#[test]
fn a_restart_does_not_extend_a_life() {
    let mut rig = with_a_lease();
    rig.clock.advance(600);
    rig.crash().unwrap();
    rig.clock.advance(399);
    rig.set("other", "value").unwrap();
    rig.clock.jump(-60_000);
    rig.crash().unwrap();
    assert!(rig.get("lease").is_some());
    rig.clock.advance(1);
    assert_eq!(rig.get("lease"), None);
    rig.validate();
}

#[test]
fn a_key_that_was_shown_expired_never_returns() {
    let mut rig = with_a_lease();
    rig.clock.advance(1000);
    assert_eq!(rig.get("lease"), None);
    rig.clock.jump(-60_000);
    rig.crash().unwrap();
    assert_eq!(rig.get("lease"), None);
    rig.validate();
}
