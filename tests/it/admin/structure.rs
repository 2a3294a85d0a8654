//! Faults behind checksums that are right, such as only a fault in Jube could leave.

use super::pages::{BITMAP, cells, keys_in, position};
use super::specimen::{Specimen, contents, fill, key};

#[track_caller]
fn assert_found(specimen: &Specimen, problem: &str) {
    let faults = specimen.validate().faults;
    assert!(faults.iter().any(|fault| fault.problem.contains(problem)), "{problem}: {faults:?}");
}

#[test]
fn wrong_summaries_and_bits_are_rebuilt() {
    let (sound, _) = Specimen::filled();
    let held = sound.with(|store| {
        store.create_snapshot("kept").unwrap();
        contents(store)
    });
    let leaf = sound.leaf_of(&key(450));
    let (branch, bitmap) = (sound.parent_of(leaf), sound.newest(BITMAP, |_| true));
    let reference_end = cells(&sound.page(branch))[1].end;
    let bit = |page: u64| (32 + page as usize / 8, 1 << (page % 8));
    for (page, (byte, mask), problem) in [
        (leaf, (4095, 1), "slack"),
        (leaf, (36, 1), "heads"),
        (branch, (reference_end - 6, 1), "number of keys"),
        (branch, (reference_end - 12, 1), "expiry index"),
        (branch, (reference_end - 18, 0x40), "generation"),
        (bitmap, bit(leaf), "in use, but free"),
        (bitmap, bit(2000), "neither free nor reachable"),
    ] {
        let specimen = sound.copy();
        specimen.forge(page, &|page| page[byte] ^= mask);
        assert_found(&specimen, problem);
        specimen.repair_losslessly();
        specimen.with(|store| {
            assert!(contents(store) == held, "{problem}");
            fill(store, 440..460, 2);
            store.drop_snapshot("kept").unwrap();
        });
        specimen.assert_sound();
    }
}

#[test]
fn keys_out_of_place_and_text_that_is_none_are_dropped() {
    let (sound, held) = Specimen::filled();
    let leaf = sound.leaf_of(&key(450));
    let (page, own) = (sound.page(leaf), keys_in(&sound.page(leaf)));
    let start_of = |wanted: &str| position(&page, wanted.as_bytes()).unwrap();
    for (byte, value, problem, lost) in [
        (start_of(&own[1]) + 200, b'9', "out of order", own.clone()),
        (start_of(own.last().unwrap()) + 200, b'9', "belong elsewhere", own.clone()),
        (start_of("value 450"), 0xC0, "not of its type", vec![key(450)]),
    ] {
        let specimen = sound.copy();
        specimen.forge(leaf, &|page| page[byte] = value);
        assert_found(&specimen, problem);
        specimen.repair_at_a_loss();
        assert_eq!(specimen.lost_of(&held), lost);
    }
}

#[test]
fn a_string_is_checked_across_its_extents() {
    let specimen = Specimen::new();
    specimen.with(|store| store.set("text", "東".repeat(300_000)).unwrap());
    specimen.assert_sound();
    specimen.with(|store| store.set("text", vec![0xE6_u8; 9000]).unwrap());
    // From a large value of bytes to a large string.
    specimen.forge(specimen.leaf_of("text"), &|page| page[cells(page)[0].start + 1] += 1 << 3);
    assert_found(&specimen, "not UTF-8");
    specimen.repair_at_a_loss();
}
