//! Rewriting a store into well-filled pages.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;

use jube::admin::{self, CompactOptions};
use jube::{Db, ErrorKind, Txn};

use super::restore::recommended;
use super::specimen::{KEYS, MIB, Specimen, contents, fill, key, snapshot_contents};

fn compact(path: &Path, size: Option<u64>) -> jube::Result<()> {
    let mut options = CompactOptions::default();
    options.size = size;
    admin::compact(path, &options, |done, total| assert!(done <= total))
}

/// All that can be seen of a store.
fn everything(db: &Db) -> impl PartialEq + use<> {
    let snapshots = db.snapshots().unwrap().into_iter();
    let snapshots = snapshots
        .map(|info| (snapshot_contents(db, &info.name), info.name, info.revision, info.created_at_ms));
    (
        contents(db),
        snapshots.collect::<Vec<_>>(),
        db.info().unwrap().last_revision,
        db.manifest().unwrap().uuid,
    )
}

#[test]
fn thinned_pages_are_filled_and_nothing_else_changes() {
    let (specimen, _) = Specimen::filled();
    let mut transfer = Txn::new();
    transfer.add("counter", 1).token("client", 1);
    let before = specimen.with(|store| {
        let mut thinning = Txn::new();
        for number in (1..KEYS).step_by(2) {
            thinning.del(key(number));
        }
        store.checkpoint().unwrap();
        store.run(&thinning).unwrap();
        store.run(&transfer).unwrap();
        everything(store)
    });
    let link = specimen.directory.path().join("link");
    symlink(&specimen.path, &link).unwrap();
    fs::set_permissions(&specimen.path, Permissions::from_mode(0o640)).unwrap();
    // Only root can give a file away.
    let _ = chown(&specimen.path, Some(1234), Some(5678));
    let describe = || {
        fs::metadata(&specimen.path).map(|file| (file.uid(), file.gid(), file.mode(), file.len())).unwrap()
    };
    let file = describe();

    compact(&link, None).unwrap();
    assert_eq!((describe(), link.is_symlink(), specimen.files()), (file, true, 2));
    let bytes: usize = specimen.with(|store| {
        assert!(everything(store) == before);
        assert!(store.run(&transfer).unwrap().replayed());
        contents(store).len() * 300
    });
    let validation = specimen.validate();
    assert_eq!(validation.faults, []);
    assert!(validation.pages < bytes as u64 / 4096 + 32, "{} pages", validation.pages);
}

#[test]
fn snapshots_go_on_sharing_their_pages() {
    let (specimen, _) = Specimen::filled();
    let before = specimen.with(|store| {
        for round in 0..8 {
            store.create_snapshot(&format!("round {}", 9 - round)).unwrap();
            fill(store, [round * 200, round * 37, KEYS + round], round + 2);
            store.del_range(key(round * 100)..key(round * 100 + 30)).unwrap();
            if round == 4 {
                store.del_range(..).unwrap();
                store.create_snapshot("empty").unwrap();
                store.rollback("round 8").unwrap();
            }
        }
        everything(store)
    });
    let pages = specimen.validate().pages;
    compact(&specimen.path, Some(20 * MIB)).unwrap();
    let validation = specimen.validate();
    assert_eq!(validation.faults, []);
    assert!(validation.pages <= pages * 5 / 4, "{pages} pages became {}", validation.pages);

    specimen.with(|store| {
        assert!(everything(store) == before && store.info().unwrap().file_bytes == 20 * MIB);
        fill(store, (0..KEYS).step_by(50), 20);
        store.create_snapshot("new").unwrap();
        store.rollback("round 6").unwrap();
        for snapshot in store.snapshots().unwrap() {
            store.drop_snapshot(&snapshot.name).unwrap();
            assert_eq!(store.validate().unwrap().faults, []);
        }
    });
}

#[test]
fn a_killed_store_is_recovered_first() {
    let (specimen, _) = Specimen::filled();
    let (killed, held) = specimen.with(|store| {
        fill(store, 0..10, 2);
        (specimen.copy(), contents(store))
    });
    compact(&killed.path, None).unwrap();
    assert!(killed.with(|store| contents(store)) == held);
    killed.assert_sound();
}

#[test]
fn it_shrinks_a_store_as_far_as_the_data_allows() {
    let specimen = Specimen::new();
    let before = specimen.with(|store| {
        store.grow(64 * MIB).unwrap();
        for edition in 0..2 {
            for number in 0..14 {
                store.set(key(number), vec![edition; 500_000]).unwrap();
            }
            store.create_snapshot(&format!("edition {edition}")).unwrap();
        }
        everything(store)
    });
    assert_eq!(compact(&specimen.path, Some(MIB)).unwrap_err().kind(), ErrorKind::BadRequest);
    let size = recommended(&specimen.untouched_by(|| compact(&specimen.path, Some(16 * MIB))).unwrap_err());
    for size in [None, Some(size)] {
        compact(&specimen.path, size).unwrap();
        specimen.assert_sound();
    }
    assert!(size < 48 * MIB && specimen.files() == 1);
    assert!(specimen.with(|store| everything(store)) == before);
}

#[test]
fn a_damaged_or_hard_linked_store_is_left_as_it_is() {
    let (specimen, _) = Specimen::filled();
    let damaged = specimen.copy();
    damaged.flip(damaged.leaf_of(&key(450)), 2000);
    let error = damaged.untouched_by(|| compact(&damaged.path, None)).unwrap_err();
    assert!(
        error.kind() == ErrorKind::Corrupt && error.to_string().contains("repair") && damaged.files() == 1
    );

    fs::hard_link(&specimen.path, specimen.directory.path().join("other")).unwrap();
    assert!(
        specimen
            .untouched_by(|| compact(&specimen.path, None))
            .unwrap_err()
            .to_string()
            .contains("hard links")
    );
}
