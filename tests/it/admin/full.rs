//! What a full file still promises, and the ways out.

use std::time::Duration;

use fastrand::Rng;
use jube::{Db, Error, ErrorKind, Txn};

use super::pages::{BITMAP, children, keys_in, u64_at};
use super::specimen::{KEYS, MIB, Specimen, fill, key};

/// Sets scattered keys, in ever smaller transactions, until not even one fits. Returns them and the refusal.
fn fill_up(db: &Db, value_bytes: usize, rng: &mut Rng) -> (Vec<String>, Error) {
    let (mut keys, mut at_once) = (Vec::new(), (400_000 / (value_bytes + 50)).max(1));
    let value = vec![7_u8; value_bytes];
    loop {
        let (batch, mut txn) =
            ((0..at_once).map(|_| format!("{:016x}", rng.u64(..))).collect::<Vec<_>>(), Txn::new());
        for key in &batch {
            txn.set(key, &value);
        }
        match db.run(&txn) {
            Ok(_) => keys.extend(batch),
            Err(error) if at_once == 1 || error.kind() != ErrorKind::Full => {
                assert_eq!(error.kind(), ErrorKind::Full, "{error}");
                return (keys, error);
            }
            Err(_) => at_once = at_once.div_ceil(8),
        }
    }
}

fn assert_fills_empties_and_refills(page_size: u32, value_bytes: usize) {
    let (mut specimen, mut rng) = (Specimen::new(), Rng::with_seed(value_bytes as u64));
    specimen.options.layout.page_size = page_size;
    let case = format!("values of {value_bytes} bytes in pages of {page_size}");
    let (mut keys, refusal) = specimen.with(|store| fill_up(store, value_bytes, &mut rng));
    assert!(refusal.to_string().contains("delete keys, or run \"jubectl grow 32MiB\""), "{refusal}");
    assert!((keys.len() * value_bytes) as u64 >= 9 * MIB / 2, "only {} {case}", keys.len());
    specimen.assert_sound();

    rng.shuffle(&mut keys);
    specimen.with(|store| {
        let regions = store.info().unwrap().regions;
        let reserved = regions.iter().find(|region| region.name == "reserved").unwrap();
        assert!(reserved.used_bytes > 0, "{case}: {reserved:?}");
        for batch in keys.chunks(keys.len().div_ceil(5).min(10_000)) {
            let mut txn = Txn::new();
            for key in batch {
                txn.assert_exists(key).del(key);
            }
            store.run(&txn).unwrap();
            store.checkpoint().unwrap();
        }
        let again = fill_up(store, value_bytes, &mut rng).0.len();
        assert!(again * 10 >= keys.len() * 9, "{} {case}, and then {again}", keys.len());
    });
    specimen.assert_sound();
}

#[test]
fn small_values() {
    assert_fills_empties_and_refills(4096, 100);
    [8192, 16384].into_iter().for_each(|page_size| assert_fills_empties_and_refills(page_size, 400));
}

#[test]
fn values_that_waste_the_most_of_a_page() {
    for page_size in [4096, 8192, 16384] {
        let half = page_size as usize / 2;
        [half, half + 1]
            .into_iter()
            .for_each(|value_bytes| assert_fills_empties_and_refills(page_size, value_bytes));
    }
}

#[test]
fn large_values() {
    [4096, 8192, 16384]
        .into_iter()
        .for_each(|page_size| assert_fills_empties_and_refills(page_size, 300_000));
}

#[test]
fn expiry_makes_room() {
    let specimen = Specimen::new();
    specimen.with(|store| {
        let (keys, _) = fill_up(store, 50_000, &mut Rng::with_seed(1));
        keys[..10].iter().for_each(|key| assert!(store.expire(key, Duration::from_millis(1)).unwrap()));
        std::thread::sleep(Duration::from_millis(2));
        store.set("new", vec![1_u8; 300_000]).unwrap();
    });
    specimen.assert_sound();
}

#[test]
fn a_snapshot_that_holds_the_space_is_named() {
    let specimen = Specimen::new();
    specimen.with(|store| {
        for number in 0..16 {
            store.set(key(number), vec![1_u8; 500_000]).unwrap();
        }
        store.create_snapshot("nightly").unwrap();
        store.del_range(..).unwrap();
        let (_, refusal) = fill_up(store, 50_000, &mut Rng::with_seed(1));
        assert!(refusal.to_string().contains("\"nightly\""), "{refusal}");
    });
    specimen.with(|store| {
        store.drop_snapshot("nightly").unwrap();
        assert!(fill_up(store, 50_000, &mut Rng::with_seed(2)).0.len() > 140);
    });
    specimen.assert_sound();
}

#[test]
fn a_full_store_can_be_repaired_and_compacted() {
    let specimen = Specimen::new();
    let (keys, _) = specimen.with(|store| fill_up(store, 1000, &mut Rng::with_seed(1)));
    specimen.flip(specimen.parent_of(specimen.leaf_of(&keys[0])), 31);
    specimen.wipe(specimen.leaf_of(&keys[1]));
    specimen.repair_at_a_loss();
    jube::admin::compact(&specimen.path, &Default::default(), |_, _| ()).unwrap();
    let validation = specimen.validate();
    assert_eq!(validation.faults, []);
    assert!(
        (1..=4).contains(&(keys.len() as u64 - validation.keys)),
        "{} of {}",
        validation.keys,
        keys.len()
    );
}

/// A branch that a split made may be newer than all its leaves. Wiped, it looks like a lost write, which would
/// have left stale leaves beside it. So those may go that no older leaf parts from it, and no others.
#[test]
fn a_full_store_keeps_the_leaves_of_a_wiped_branch() {
    let sound = Specimen::new();
    let (keys, _) = sound.with(|store| fill_up(store, 1000, &mut Rng::with_seed(1)));
    let generation = |page: u64| u64_at(&sound.page(page), 16);
    let below = |branch: u64| children(&sound.page(branch));
    let (first, lost_leaf) = (sound.parent_of(sound.leaf_of(&keys[0])), sound.leaf_of(&keys[1]));
    let branches = below(sound.parent_of(first));
    let is_newer = |&branch: &u64| below(branch).iter().all(|&leaf| generation(leaf) < generation(branch));
    for branch in branches.iter().copied().filter(is_newer).take(3).chain([first]) {
        let others = branches.iter().filter(|&&other| other != branch).flat_map(|&other| below(other));
        let older: Vec<_> =
            others.filter(|&leaf| leaf != lost_leaf && generation(leaf) < generation(branch)).collect();
        let is_beside = |leaf: u64| {
            let between = leaf.min(branch)..leaf.max(branch);
            between.end - between.start < 128 && !older.iter().any(|page| between.contains(page))
        };
        let may_go = below(branch).into_iter().filter(|&leaf| is_beside(leaf)).chain([lost_leaf]);
        let most_lost: usize = may_go.map(|leaf| keys_in(&sound.page(leaf)).len()).sum();

        let specimen = sound.copy();
        specimen.wipe(branch);
        specimen.wipe(lost_leaf);
        let losses = specimen.repair_at_a_loss();
        let lost = keys.len() - specimen.validate().keys as usize;
        assert!((1..=most_lost).contains(&lost), "{lost} keys are lost, not {most_lost}: {losses:?}");
    }
}

#[test]
fn a_repair_that_has_no_room_asks_for_it() {
    let specimen = Specimen::new();
    specimen.with(|store| {
        fill(store, 0..KEYS, 1);
        for number in 0..40 {
            store.create_snapshot(&number.to_string()).unwrap();
        }
        fill_up(store, 20_000, &mut Rng::with_seed(1));
    });
    specimen.flip(specimen.leaf_of(&key(450)), 2000);
    let faults = specimen.validate().faults;
    let refusal = specimen.try_repair(|options| options.accept_data_loss = true).unwrap_err();
    assert!(refusal.kind() == ErrorKind::Full && refusal.to_string().contains("grow"), "{refusal}");
    assert_eq!(specimen.validate().faults, faults);
    specimen.with(|store| store.grow(20 * MIB).unwrap());
    assert_eq!(specimen.repair_at_a_loss().len(), 41);
}

#[test]
fn a_repair_makes_its_own_room_in_a_store_that_does_not_open() {
    let specimen = Specimen::new();
    specimen.with(|store| {
        fill(store, 0..KEYS, 1);
        for number in 0..40 {
            store.create_snapshot(&number.to_string()).unwrap();
        }
        fill_up(store, 20_000, &mut Rng::with_seed(1));
    });
    specimen.flip(specimen.leaf_of(&key(450)), 2000);
    specimen.flip(specimen.newest(BITMAP, |_| true), 100);
    assert_eq!(specimen.open().err().map(|error| error.kind()), Some(ErrorKind::Corrupt));
    let repair =
        |size| specimen.try_repair(|options| (options.accept_data_loss, options.size) = (true, size));
    assert!(repair(None).unwrap_err().to_string().contains("--size"));
    assert_eq!(repair(Some(MIB)).unwrap_err().kind(), ErrorKind::BadRequest);
    assert_eq!(repair(Some(20 * MIB)).unwrap().losses.len(), 41);
    assert_eq!(specimen.with(|store| store.info().unwrap().file_bytes), 20 * MIB);
    specimen.assert_sound();
}

#[test]
fn growth_makes_room_and_the_ring_keeps_up() {
    let specimen = Specimen::new();
    specimen.with(|store| {
        let (keys, _) = fill_up(store, 50_000, &mut Rng::with_seed(1));
        assert_eq!(store.set("huge", vec![1_u8; 3 << 20]).unwrap_err().kind(), ErrorKind::TooLarge);
        assert_eq!(store.grow(60 << 40).unwrap_err().kind(), ErrorKind::Io);
        assert_eq!(store.grow(MIB).unwrap_err().kind(), ErrorKind::BadRequest);
        store.grow(64 * MIB).unwrap();
        store.set("huge", vec![1_u8; 3 << 20]).unwrap();
        let killed = specimen.copy();
        assert_eq!(killed.with(|store| store.info().unwrap().keys), keys.len() as u64 + 1);
        killed.assert_sound();
    });
    specimen.assert_sound();
}

#[test]
fn with_a_max_size_the_store_grows_by_itself_that_far() {
    let mut specimen = Specimen::new();
    specimen.options.max_size = Some(40 * MIB);
    let (keys, _) = specimen.with(|store| fill_up(store, 300_000, &mut Rng::with_seed(1)));
    assert!(keys.len() as u64 * 300_000 > 28 * MIB);
    assert_eq!(specimen.path.metadata().unwrap().len(), 40 * MIB);
    specimen.assert_sound();
}
