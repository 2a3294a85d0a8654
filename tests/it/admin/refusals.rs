//! Files that every tool must leave as they are, and files that cannot be made.

use std::fs::{self, OpenOptions};
use std::path::Path;

use jube::admin::{self, RepairOptions};
use jube::{ErrorKind, Store};

use super::pages::{position, seal_tail};
use super::specimen::{MIB, Specimen};

/// How opening, repair and compaction fail, and then validation and reading the manifest.
fn failures(path: &Path) -> [Option<ErrorKind>; 5] {
    let mut anything = RepairOptions::default();
    (anything.accept_data_loss, anything.reset_clock) = (true, true);
    [
        Store::open(path).err(),
        admin::repair(path, &anything, |_, _| ()).err(),
        admin::compact(path, &Default::default(), |_, _| ()).err(),
        admin::validate(path, |_, _| ()).err(),
        admin::manifest(path).err(),
    ]
    .map(|error| {
        error
            .inspect(|error| assert!(error.to_string().contains(".jube"), "{error}"))
            .map(|error| error.kind())
    })
}

#[track_caller]
fn assert_refused(specimen: &Specimen, kind: ErrorKind) {
    assert_eq!(specimen.untouched_by(|| failures(&specimen.path)), [Some(kind); 5]);
    assert_eq!(specimen.files(), 1);
}

fn empty_store() -> Specimen {
    let specimen = Specimen::new();
    specimen.with(|_| ());
    specimen
}

#[test]
fn foreign_files() {
    let specimen = Specimen::new();
    for bytes in [vec![], b"key,value\n".to_vec(), vec![0; 16 << 20], b"SQLite format 3\0".repeat(10_000)] {
        fs::write(&specimen.path, bytes).unwrap();
        assert_refused(&specimen, ErrorKind::NotAStore);
    }
}

#[test]
fn truncated_files_and_those_without_a_superblock() {
    let specimen = empty_store();
    let wiped = specimen.copy();
    for len in [16 * MIB - 1, MIB, 8192, 4096, 100] {
        OpenOptions::new().write(true).open(&specimen.path).unwrap().set_len(len).unwrap();
        assert_refused(&specimen, ErrorKind::Corrupt);
    }
    [1, 2].into_iter().for_each(|slot| wiped.wipe(slot));
    assert_refused(&wiped, ErrorKind::Corrupt);
}

#[test]
fn a_newer_major_version() {
    let specimen = empty_store();
    for page in 0..3 {
        specimen.damage(page, |page| {
            page[8] += 1;
            seal_tail(&mut page[..256]);
        });
    }
    assert_refused(&specimen, ErrorKind::Unsupported);
}

#[test]
fn unknown_features_are_refused_as_far_as_they_are_needed() {
    let refused = Some(ErrorKind::Unsupported);
    for (feature, expected) in [
        ("extents", [refused; 5]),
        ("expiry_summaries", [refused, refused, refused, None, None]),
        ("retry_tokens", [None; 5]),
    ] {
        let specimen = empty_store();
        let rename = |page: &mut [u8]| page[position(page, feature.as_bytes()).unwrap()] = b'X';
        specimen.forge(specimen.manifest_leaf(), &rename);
        let before = specimen.bytes();
        assert_eq!(failures(&specimen.path), expected, "{feature}");
        if expected[0].is_some() {
            assert!(specimen.bytes() == before);
        } else {
            let features = admin::manifest(&specimen.path).unwrap().features;
            assert!(features.iter().any(|feature| feature.name.starts_with('X')), "it is carried along");
        }
    }
}

#[test]
fn a_second_opener_by_any_name() {
    let specimen = empty_store();
    let [hard, soft] = ["hard.jube", "soft.jube"].map(|name| specimen.directory.path().join(name));
    fs::hard_link(&specimen.path, &hard).unwrap();
    std::os::unix::fs::symlink(&specimen.path, &soft).unwrap();
    specimen.with(|_| {
        for path in [&specimen.path, &hard, &soft] {
            assert_eq!(specimen.untouched_by(|| failures(path)), [Some(ErrorKind::InUse); 5]);
            assert_eq!(admin::NewFile::create(path, true).unwrap_err().kind(), ErrorKind::InUse);
        }
    });
    specimen.assert_sound();
}

#[test]
fn creation_without_room_leaves_nothing() {
    let mut specimen = Specimen::new();
    specimen.options.layout.size = 60 << 40;
    let error = specimen.open().unwrap_err();
    assert!(error.kind() == ErrorKind::Io && error.to_string().contains("60 TiB"), "{error}");
    assert_eq!(specimen.files(), 0);
}
