//! Flipped bits, and writes that were lost or misplaced, in every region but the log.

use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use jube::{ErrorKind, Txn};
use xxhash_rust::xxh64::xxh64;

use super::pages::{BITMAP, BITMAP_DIRECTORY, children, keys_in};
use super::specimen::{KEYS, Specimen, contents, fill, key, snapshot_contents, values};

#[track_caller]
fn assert_only_fault(specimen: &Specimen, region: &str, page: u64) {
    let faults = specimen.validate().faults;
    assert!(faults.len() == 1 && faults[0].region == region && faults[0].page == Some(page), "{faults:?}");
}

#[test]
fn a_sound_store_is_counted_and_left_alone() {
    let (specimen, _) = Specimen::filled();
    let mut last = (0, 0);
    let validation = specimen
        .untouched_by(|| jube::admin::validate(&specimen.path, |done, total| last = (done, total)).unwrap());
    assert_eq!((validation.keys, validation.faults, validation.notes), (KEYS as u64, vec![], vec![]));
    assert!(last.0 > 100 && last.0 == last.1);
    let repair = specimen.untouched_by(|| specimen.try_repair(|options| options.reset_clock = true).unwrap());
    assert_eq!(repair, Default::default());
}

#[test]
fn the_header_or_a_superblock_is_rebuilt() {
    let (specimen, held) = Specimen::filled();
    for (page, region) in (0..).zip(["header", "superblock_a", "superblock_b"]) {
        specimen.wipe(page);
        specimen.untouched_by(|| {
            assert_only_fault(&specimen, region, page);
            let plan = specimen.try_repair(|options| options.dry_run = true).unwrap();
            assert!(!plan.applied && plan.steps.len() == 1);
        });
        assert!(specimen.repair_losslessly().contains(region));
        // The major version, which must not be taken for a newer one.
        specimen.flip(page, 8);
        assert_only_fault(&specimen, region, page);
        assert!(specimen.with(|store| contents(store)) == held);
        specimen.assert_sound();
    }
}

#[test]
fn the_bitmap_and_the_manifest_are_rebuilt() {
    let (sound, held) = Specimen::filled();
    let bitmap = [BITMAP, BITMAP_DIRECTORY].map(|page_type| ("bitmap", sound.newest(page_type, |_| true)));
    for (region, page) in bitmap.into_iter().chain([("metadata", sound.manifest_leaf())]) {
        let specimen = sound.copy();
        specimen.flip(page, 100);
        assert_only_fault(&specimen, region, page);
        let refusal = specimen.untouched_by(|| specimen.open().unwrap_err());
        assert!(refusal.kind() == ErrorKind::Corrupt && refusal.to_string().contains("repair"), "{refusal}");
        specimen.repair_losslessly();
        assert!(specimen.with(|store| contents(store)) == held, "not even a revision may change");
    }
}

#[test]
fn a_damaged_leaf_takes_its_own_keys_and_raises_the_floor() {
    let (sound, held) = Specimen::filled();
    let leaf = sound.leaf_of(&key(450));
    let (own, neighbour) = (keys_in(&sound.page(leaf)), sound.page(sound.leaf_of(&key(700))));
    let harms: [&dyn Fn(&Specimen); 3] = [&|file| file.flip(leaf, 4095), &|file| file.wipe(leaf), &|file| {
        file.damage(leaf, |page| page.copy_from_slice(&neighbour))
    }];
    for harm in harms {
        let specimen = sound.copy();
        harm(&specimen);
        assert_only_fault(&specimen, "data", leaf);
        let range = specimen.validate().faults[0].keys.clone().unwrap();
        let bounds: Vec<_> = range.split('"').skip(1).step_by(2).collect();
        let named: Vec<_> =
            held.keys().filter(|key| (bounds[0]..bounds[1]).contains(&key.as_str())).collect();
        assert_eq!(named, own.iter().collect::<Vec<_>>());

        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_micros() as u64;
        let losses = specimen.repair_at_a_loss();
        assert!(
            losses.len() == 1 && losses[0].starts_with(&format!("{range} ({} lost)", own.len())),
            "{losses:?}"
        );
        assert_eq!(specimen.lost_of(&held), own);
        specimen.with(|store| {
            let floor = store.record(key(1)).unwrap().unwrap().revision;
            assert!(floor.0 >= now && store.set("next", 1).unwrap() > floor);
            let stale = store.run(Txn::new().assert_revision(key(1), held[&key(1)].revision));
            assert_eq!(stale.unwrap_err().kind(), ErrorKind::AssertFailed);
        });
    }
}

#[test]
fn a_lost_write_is_caught_like_a_flipped_bit() {
    let (specimen, _) = Specimen::filled();
    let before = specimen.copy();
    specimen.with(|store| fill(store, [450], 2));
    let leaf = specimen.leaf_of(&key(450));
    specimen.damage(leaf, |page| page.copy_from_slice(&before.page(before.leaf_of(&key(450)))));
    assert!(specimen.validate().faults[0].problem.contains("lost or misplaced"));
    assert_eq!(specimen.with(|store| store.get(key(450))).unwrap_err().kind(), ErrorKind::Corrupt);
    specimen.repair_at_a_loss();
}

#[test]
fn a_stale_leaf_beside_a_lost_branch_is_left_out() {
    let specimen = Specimen::new();
    let set = |keys: Range<usize>, byte: u8| {
        let mut txn = Txn::new();
        for number in keys {
            txn.set(format!("{number:02}"), vec![byte; 1000]);
        }
        specimen.with(|store| store.run(&txn)).unwrap();
    };
    set(0..30, 1);
    let mut stale = specimen.page(specimen.leaf_of("16"));
    set(16..17, 2);
    // As if an earlier edition of the leaf had lain there, and the one write of both pages were lost.
    let leaf = specimen.leaf_of("16");
    specimen.wipe(specimen.parent_of(leaf));
    stale[8..16].copy_from_slice(&leaf.to_le_bytes());
    let sum = xxh64(&stale[8..], 0);
    stale[..8].copy_from_slice(&sum.to_le_bytes());
    specimen.damage(leaf, |page| page.copy_from_slice(&stale));
    specimen.repair_at_a_loss();
    assert_eq!(specimen.with(|store| store.get("16")).unwrap(), None);
}

#[test]
fn a_damaged_large_value_takes_only_its_key() {
    let (specimen, held) = Specimen::filled();
    let extent = specimen.extent_of("large 400 of");
    specimen.flip(extent + 1, 7);
    assert_only_fault(&specimen, "data", extent);
    assert!(specimen.repair_at_a_loss()[0].starts_with(&format!("the key \"{}\"", key(400))));
    assert_eq!(specimen.lost_of(&held), [key(400)]);
}

#[test]
fn what_lies_below_a_damaged_branch_is_kept() {
    let (sound, held) = Specimen::filled();
    let leaf = sound.leaf_of(&key(450));
    let branch = sound.parent_of(leaf);
    for page in [branch, sound.parent_of(branch)] {
        // A flip in a separator leaves every reference to vouch for its child.
        let specimen = sound.copy();
        specimen.flip(page, 500);
        assert_only_fault(&specimen, "data", page);
        specimen.repair_losslessly();
        assert!(specimen.with(|store| contents(store)) == held);

        let specimen = sound.copy();
        specimen.wipe(page);
        assert!(specimen.repair_at_a_loss()[0].contains("(0 of "));
        assert_eq!(specimen.lost_of(&held), [""; 0]);
    }
    let specimen = sound.copy();
    [leaf, branch, sound.parent_of(branch)].into_iter().for_each(|page| specimen.wipe(page));
    specimen.repair_at_a_loss();
    assert_eq!(specimen.lost_of(&held), keys_in(&sound.page(leaf)));
}

#[test]
fn without_a_bitmap_no_page_is_taken_for_current_on_its_own_word() {
    let (specimen, _) = Specimen::filled();
    let held = specimen.with(|store| {
        fill(store, 0..KEYS, 2);
        contents(store)
    });
    let branch = specimen.parent_of(specimen.leaf_of(&key(450)));
    let below = children(&specimen.page(branch)).into_iter().flat_map(|leaf| keys_in(&specimen.page(leaf)));
    let below: Vec<_> = below.collect();
    specimen.wipe(specimen.newest(BITMAP, |_| true));
    specimen.wipe(branch);
    specimen.repair_at_a_loss();
    assert_eq!(specimen.lost_of(&held), below);
}

#[test]
fn one_damaged_page_fails_only_what_touches_it() {
    let (specimen, mut held) = Specimen::filled();
    let leaf = specimen.leaf_of(&key(450));
    let own = keys_in(&specimen.page(leaf));
    specimen.flip(leaf, 2000);
    held.retain(|key, _| !own.contains(key));
    for edition in 2..5 {
        specimen.with(|store| {
            if edition == 2 {
                store.set(key(450), "written blindly").unwrap();
            }
            fill(store, (0..KEYS).step_by(edition).filter(|number| !own.contains(&key(*number))), edition);
            store.checkpoint().unwrap();
            for other in own.iter().filter(|other| **other != key(450)) {
                let error = store.get(other).unwrap_err();
                assert!(
                    error.kind() == ErrorKind::Corrupt && error.to_string().contains(&format!("page {leaf}"))
                );
            }
            held.iter_mut().for_each(|(key, record)| *record = store.record(key).unwrap().unwrap());
            held.insert(key(450), store.record(key(450)).unwrap().unwrap());
            assert_eq!(store.validate().unwrap().faults.len(), 1);
        });
        assert_only_fault(&specimen, "data", leaf);
    }
    assert_eq!(held[&key(450)].value, "written blindly".into());
    specimen.repair_at_a_loss();
    assert_eq!(specimen.lost_of(&held), [""; 0]);
    assert_eq!(specimen.validate().notes, [""; 0], "nothing is kept aside any more");
}

#[test]
fn snapshots_lose_only_the_damage_that_they_share() {
    let (sound, first) = Specimen::filled();
    let old_leaf = sound.leaf_of(&key(900));
    let live = sound.with(|store| {
        store.create_snapshot("first").unwrap();
        fill(store, [900], 2);
        store.create_snapshot("second").unwrap();
        contents(store)
    });
    let shared_leaf = sound.leaf_of(&key(450));
    let (old_keys, shared_keys) = (keys_in(&sound.page(old_leaf)), keys_in(&sound.page(shared_leaf)));
    let specimen = sound.copy();
    [old_leaf, shared_leaf].into_iter().for_each(|leaf| specimen.flip(leaf, 2000));
    // Its leaves are shared with a snapshot that keeps its own branch above them.
    specimen.flip(sound.parent_of(sound.leaf_of(&key(900))), 500);

    assert_eq!(specimen.repair_at_a_loss().len(), 4);
    assert_eq!(specimen.lost_of(&live), shared_keys);
    specimen.with(|store| {
        let mut expected = first.clone();
        expected.retain(|key, _| !old_keys.contains(key) && !shared_keys.contains(key));
        assert!(snapshot_contents(store, "first") == expected);
        assert!(values(&snapshot_contents(store, "second")) == values(&contents(store)));
        for name in ["first", "second"] {
            store.drop_snapshot(name).unwrap();
            assert_eq!(store.validate().unwrap().faults, []);
        }
    });

    let table = sound.leaf_of("second");
    sound.flip(table, 100);
    assert_only_fault(&sound, "snapshots", table);
    assert!(sound.repair_at_a_loss()[0].starts_with("all snapshots (2 lost)"));
    assert_eq!(sound.lost_of(&live), [""; 0]);
}

#[test]
fn a_running_store_is_checked_on_disk_and_not_in_its_cache() {
    let (specimen, _) = Specimen::filled();
    let leaf = specimen.leaf_of(&key(450));
    specimen.with(|store| {
        store.get(key(450)).unwrap();
        specimen.flip(leaf, 2000);
        specimen.flip(2, 300);
        let pages: Vec<_> = store.validate().unwrap().faults.iter().map(|fault| fault.page).collect();
        assert_eq!(pages, [Some(2), Some(leaf)]);
    });
    specimen.repair_at_a_loss();
}

#[test]
fn a_busy_store_raises_no_false_alarm() {
    let (mut specimen, _) = Specimen::filled();
    specimen.options.checkpoint_ring_percent = 2;
    specimen.with(|store| {
        std::thread::scope(|scope| {
            let writer =
                scope.spawn(|| (0..300).for_each(|round| fill(store, (round..KEYS).step_by(300), round)));
            while !writer.is_finished() {
                assert_eq!(store.validate().unwrap().faults, []);
            }
        });
    });
    specimen.assert_sound();
}
