//! Making a store from a backup.

use std::time::{SystemTime, UNIX_EPOCH};

use jube::admin::{self, RestoreOptions};
use jube::{Error, ErrorKind};

use super::specimen::{KEYS, MIB, Specimen, contents, key, values};

fn backup_of(specimen: &Specimen) -> Vec<u8> {
    let mut backup = Vec::new();
    specimen.with(|store| store.snapshot().unwrap().backup(&mut backup, |_, _| ()).unwrap());
    backup
}

pub fn restore(backup: &[u8], target: &Specimen, overwrite: bool) -> jube::Result<u64> {
    let mut options = RestoreOptions::default();
    (options.layout, options.overwrite) = (target.options.layout.clone(), overwrite);
    admin::restore(backup, &target.path, &options, |_, _| ())
}

/// The size that a refusal recommends.
#[track_caller]
pub fn recommended(error: &Error) -> u64 {
    assert_eq!(error.kind(), ErrorKind::Full, "{error}");
    let message = error.to_string();
    message.split("a size of ").nth(1).unwrap().split("MiB").next().unwrap().parse::<u64>().unwrap() * MIB
}

#[test]
fn everything_comes_back_under_a_new_revision() {
    let (source, held) = Specimen::filled();
    let backup = backup_of(&source);
    for (page_size, inline_threshold) in [(4096, Some(64)), (16384, None)] {
        let mut target = Specimen::new();
        (target.options.layout.page_size, target.options.layout.inline_threshold) =
            (page_size, inline_threshold);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_micros() as u64;
        assert_eq!(restore(&backup, &target, false).unwrap(), KEYS as u64);
        target.assert_sound();
        target.with(|store| {
            let restored = contents(store);
            assert!(values(&restored) == values(&held));
            let floor = restored[&key(0)].revision;
            assert!(floor.0 >= now && restored.values().all(|record| record.revision == floor));
            assert!(store.set(key(0), "changed").unwrap() > floor);
            store.checkpoint().unwrap();
            assert_eq!(store.get(key(0)).unwrap(), Some("changed".into()));
        });
        target.assert_sound();
    }
}

#[test]
fn a_bad_backup_leaves_no_file_and_replaces_none() {
    let (source, _) = Specimen::filled();
    let (backup, target) = (backup_of(&source), Specimen::new());
    let mut flipped = backup.clone();
    flipped[backup.len() / 2] ^= 1;
    for bad in [&backup[..backup.len() - 1], &backup[..backup.len() / 2], &flipped] {
        assert_eq!(restore(bad, &target, false).unwrap_err().kind(), ErrorKind::Corrupt);
        assert_eq!(
            source.untouched_by(|| restore(bad, &source, true)).unwrap_err().kind(),
            ErrorKind::Corrupt
        );
        assert_eq!((target.files(), source.files()), (0, 1));
    }
    assert_eq!(
        source.untouched_by(|| restore(&backup, &source, false)).unwrap_err().kind(),
        ErrorKind::AlreadyExists
    );
    restore(&backup_of(&target), &source, true).unwrap();
    assert_eq!((source.validate().keys, source.files()), (0, 1));
    source.assert_sound();
}

#[test]
fn a_size_that_is_too_small_is_refused_for_one_that_would_do() {
    let (mut source, mut target) = (Specimen::new(), Specimen::new());
    source.options.layout.size = 32 * MIB;
    source.with(|store| {
        for number in 0..30 {
            store.set(key(number), vec![7_u8; 500_000]).unwrap();
        }
    });
    let backup = backup_of(&source);
    target.options.layout.size = recommended(&restore(&backup, &target, false).unwrap_err());
    assert!(target.files() == 0 && target.options.layout.size <= 24 * MIB);
    restore(&backup, &target, false).unwrap();
    target.with(|store| store.set("there is room", 1).unwrap());
    target.assert_sound();
}
