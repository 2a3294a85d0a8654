//! What a file keeps when another takes its place, and files that were not made by Jube.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown};
use std::path::Path;

use jube::admin::{self, NewFile, RestoreOptions};
use jube::{ErrorKind, Store};

use super::specimen::{MIB, Specimen, contents};

/// The owner and user 1234 may read and write, and nobody else may.
fn access_list() -> Vec<u8> {
    let entries: [(u16, u16, i32); 5] = [(1, 6, -1), (2, 6, 1234), (4, 0, -1), (16, 6, -1), (32, 0, -1)];
    let encode = |(tag, rights, id): (u16, u16, i32)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    2_u32.to_le_bytes().into_iter().chain(entries.into_iter().flat_map(encode)).collect()
}

fn attributes(path: &Path) -> (u32, u32, u32, BTreeMap<OsString, Option<Vec<u8>>>) {
    let metadata = path.metadata().unwrap();
    let extended = xattr::list(path).unwrap().map(|name| (name.clone(), xattr::get(path, name).unwrap()));
    (metadata.uid(), metadata.gid(), metadata.mode(), extended.collect())
}

fn assert_kept_by_all_that_replace(prepare: impl Fn(&Path)) {
    let (specimen, mut backup) = (Specimen::new(), Vec::new());
    specimen.with(|store| store.snapshot().unwrap().backup(&mut backup, |_, _| ()).unwrap());
    let (path, mut options) = (&specimen.path, RestoreOptions::default());
    (options.layout.size, options.overwrite) = (16 * MIB, true);
    prepare(path);
    let before = attributes(path);
    let ways: [&dyn Fn(); 3] = [
        &|| admin::compact(path, &Default::default(), |_, _| ()).unwrap(),
        &|| assert_eq!(admin::restore(&backup[..], path, &options, |_, _| ()).unwrap(), 0),
        &|| NewFile::create(path, true).unwrap().publish().unwrap(),
    ];
    for replace in ways {
        let inode = path.metadata().unwrap().ino();
        replace();
        assert_ne!(path.metadata().unwrap().ino(), inode);
        assert_eq!(attributes(path), before);
    }
}

#[test]
fn owner_access_list_and_extended_attributes_are_kept() {
    assert_kept_by_all_that_replace(|path| {
        xattr::set(path, "user.purpose", b"orders").unwrap();
        xattr::set(path, "system.posix_acl_access", &access_list()).unwrap();
        // Only root can give a file away.
        let _ = chown(path, Some(2345), Some(3456));
    });
}

#[test]
fn the_mode_is_kept_and_the_folder_adds_no_access() {
    assert_kept_by_all_that_replace(|path| {
        fs::set_permissions(path, Permissions::from_mode(0o664)).unwrap();
        xattr::set(path.parent().unwrap(), "system.posix_acl_default", &access_list()).unwrap();
    });
}

#[test]
fn a_sparse_copy_gets_its_space_back() {
    let ((dense, held), sparse) = (Specimen::filled(), Specimen::new());
    let file = File::create(&sparse.path).unwrap();
    file.set_len(16 * MIB).unwrap();
    for (number, page) in dense.bytes().chunks(4096).enumerate().filter(|(_, page)| **page != [0; 4096]) {
        file.write_all_at(page, number as u64 * 4096).unwrap();
    }
    let allocated = || file.metadata().unwrap().blocks() * 512;
    assert!(allocated() < 8 * MIB);
    assert!(sparse.with(|store| contents(store)) == held);
    assert!(allocated() >= 16 * MIB);
}

#[test]
fn an_empty_file_is_named_as_such() {
    let specimen = Specimen::new();
    File::create(&specimen.path).unwrap();
    let errors =
        [specimen.open().unwrap_err(), Store::create(&specimen.path, &specimen.options.layout).unwrap_err()];
    assert_eq!(errors.each_ref().map(jube::Error::kind), [ErrorKind::NotAStore, ErrorKind::AlreadyExists]);
    for message in errors.map(|error| error.to_string()) {
        assert!(message.contains("is empty") && message.contains("mount its folder"), "{message}");
    }
}
