//! Setting back the clock of a store that is ahead of the system's.

use std::time::Duration;

use jube::SetOptions;

use super::pages::{seal_tail, u64_at};
use super::specimen::{FAR_DEADLINE, Specimen, contents, snapshot_contents};

const DAY_MS: u64 = 86_400_000;

/// Leaves the file as a run under a wall clock that was `by_ms` ahead would.
fn set_ahead(specimen: &Specimen, now_ms: u64, by_ms: u64) {
    for slot in [1, 2] {
        specimen.damage(slot, |page| {
            let is_time = |&at: &usize| u64_at(page, at).abs_diff(now_ms) < 600_000;
            let at = (256..1024).step_by(8).find(is_time).unwrap();
            page[at..at + 8].copy_from_slice(&(now_ms + by_ms).to_le_bytes());
            seal_tail(page);
        });
    }
}

#[test]
fn what_had_expired_does_not_return() {
    let (specimen, mut held) = Specimen::filled();
    let now_ms = specimen.with(|store| {
        store.set_with("lease", 1, SetOptions::new().ttl(Duration::from_secs(3600))).unwrap();
        store.set_with("later", 2, SetOptions::new().expires_at_ms(FAR_DEADLINE)).unwrap();
        store.create_snapshot("before").unwrap();
        held.insert("later".into(), store.record("later").unwrap().unwrap());
        store.info().unwrap().time_ms
    });
    set_ahead(&specimen, now_ms, DAY_MS);
    assert!(!specimen.try_repair(|_| ()).unwrap().applied, "only on request");

    let repair = specimen.try_repair(|options| options.reset_clock = true).unwrap();
    assert!(repair.applied && repair.losses.is_empty() && repair.steps[0].contains("clock"), "{repair:?}");
    specimen.assert_sound();
    specimen.with(|store| {
        assert!(store.info().unwrap().time_ms < now_ms + DAY_MS / 24);
        assert!(contents(store) == held && snapshot_contents(store, "before") == held);
        store.drop_snapshot("before").unwrap();
    });
    specimen.assert_sound();
}
