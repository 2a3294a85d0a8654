//! Random histories with snapshots, and random damage to them: a repair may lose keys, and never changes one.

use std::collections::BTreeMap;

use fastrand::Rng;
use jube::Db;

use super::pages::{NODE, PAGE};
use super::specimen::{Contents, KEYS, Specimen, contents, fill, key, snapshot_contents, values};

const SEEDS: u64 = 6;

/// The live data, under the empty name, and each snapshot.
fn trees(db: &Db) -> BTreeMap<String, Contents> {
    let names = db.snapshots().unwrap().into_iter().map(|snapshot| snapshot.name);
    names
        .map(|name| (name.clone(), snapshot_contents(db, &name)))
        .chain([(String::new(), contents(db))])
        .collect()
}

fn live_a_little(db: &Db, rng: &mut Rng) {
    for _ in 0..12 {
        let (first, snapshots) = (rng.usize(..KEYS), db.snapshots().unwrap());
        match (rng.u8(..10), rng.choice(&snapshots)) {
            (0 | 1, _) => drop(db.create_snapshot(&rng.u64(..).to_string())),
            (2, Some(snapshot)) => db.drop_snapshot(&snapshot.name).unwrap(),
            (3, Some(snapshot)) => assert!(db.rollback(&snapshot.name).unwrap() > snapshot.revision),
            (4 | 5, _) => assert!(db.del_range(key(first)..key(first + rng.usize(1..300))).unwrap() < 300),
            _ => fill(db, (first..KEYS).step_by(rng.usize(1..200)), rng.usize(..1 << 30)),
        }
        db.checkpoint().unwrap();
    }
}

fn harm(specimen: &Specimen, rng: &mut Rng) {
    let pages = specimen.sealed_pages();
    for _ in 0..8 {
        let only_branches = rng.bool();
        let kind = pages.iter().filter(|(_, page)| !only_branches || page[24] == NODE && page[25] > 0);
        let (id, _) = rng.choice(kind.collect::<Vec<_>>()).unwrap();
        match rng.u8(..4) {
            0 => specimen.flip(*id, rng.usize(..PAGE)),
            1 => (*id..id + rng.u64(1..6)).for_each(|id| specimen.wipe(id)),
            2 => specimen.damage(*id, |page| rng.fill(&mut page[512..1024])),
            _ => specimen.damage(*id, |page| page.copy_from_slice(&rng.choice(&pages).unwrap().1)),
        }
    }
}

/// Puts back what lay in a run of pages that ends in a new branch.
fn lose_a_write(specimen: &Specimen, earlier: &Specimen, rng: &mut Rng) {
    let is_new = |id| specimen.page(id) != earlier.page(id);
    let branches = specimen.sealed_pages().into_iter().filter(|(id, page)| page[25] > 0 && is_new(*id));
    let (last, _) = rng.choice(branches.collect::<Vec<_>>()).unwrap();
    for id in (0..=last).rev().take(rng.usize(1..40)).take_while(|id| is_new(*id)) {
        specimen.damage(id, |page| page.copy_from_slice(&earlier.page(id)));
    }
}

#[test]
fn a_repair_keeps_only_what_was_there_and_admits_every_loss() {
    let (sound, _) = Specimen::filled();
    for seed in 0..std::env::var("JUBE_DAMAGE_SEEDS").map_or(SEEDS, |seeds| seeds.parse().unwrap()) {
        let (specimen, mut rng) = (sound.copy(), Rng::with_seed(seed));
        specimen.with(|store| live_a_little(store, &mut rng));
        let earlier = specimen.copy();
        let before = specimen.with(|store| {
            let first = rng.usize(..KEYS);
            fill(store, (first..KEYS).step_by(rng.usize(1..200)), 0);
            trees(store)
        });
        if seed % 4 == 0 {
            jube::admin::compact(&specimen.path, &Default::default(), |_, _| ()).unwrap();
        }
        assert_eq!(specimen.validate().faults, [], "seed {seed}");
        if seed % 2 == 0 {
            harm(&specimen, &mut rng)
        } else {
            lose_a_write(&specimen, &earlier, &mut rng)
        }

        let repair = specimen.try_repair(|options| options.accept_data_loss = true);
        let repair = repair.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        specimen.with(|store| {
            let after = trees(store);
            assert!(!repair.losses.is_empty() || after == before, "seed {seed}: a loss was not admitted");
            for (name, held) in &after {
                let earlier = values(&before[name]);
                let is_old = |(key, value)| earlier.get(key) == Some(&value);
                assert!(values(held).into_iter().all(is_old), "seed {seed}: wrong data in {name:?}");
            }
            live_a_little(store, &mut rng);
        });
        assert_eq!(specimen.validate().faults, [], "seed {seed}");
    }
}
