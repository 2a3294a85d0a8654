//! Files that are removed, renamed, overwritten or cut while their store is open.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use jube::{ErrorKind, Options, ReadMode, Store};
use tempfile::TempDir;

use crate::support::server::{Server, eventually};

type Accident = fn(&Path);

/// A store that holds "kept", a copy of its file from before that, and another store.
struct Scene {
    store: Store,
    path: PathBuf,
    options: Options,
    _folder: TempDir,
}

impl Scene {
    fn new(adjust: impl FnOnce(&mut Options)) -> Self {
        let (folder, mut options) = (TempDir::new().unwrap(), Options::default());
        (options.layout.size, options.read_mode) = (16 << 20, ReadMode::Pread);
        adjust(&mut options);
        fs::create_dir(folder.path().join("folder")).unwrap();
        let path = folder.path().join("folder/data.jube");
        let store = Store::open_with(&path, &options).unwrap();
        fs::copy(&path, path.with_file_name("older")).unwrap();
        store.set("kept", 1).unwrap();
        store.checkpoint().unwrap();
        Self { store, path, options, _folder: folder }
    }

    fn await_stop(&self) -> String {
        eventually("the store to stop", || self.store.info().unwrap().stopped)
    }
}

fn other_store(path: &Path, page_size: u32) -> PathBuf {
    let (other, mut layout) = (path.with_file_name("other"), jube::Layout::default());
    (layout.size, layout.page_size) = (16 << 20, page_size);
    Store::create(&other, &layout).unwrap();
    other
}

/// Without a moment at which the file is shorter.
fn write_over(path: &Path, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

fn copy_over(from: &Path, path: &Path) {
    write_over(path, 0, &fs::read(from).unwrap());
}

fn cut(path: &Path, len: u64) {
    File::options().write(true).open(path).unwrap().set_len(len).unwrap();
}

#[test]
fn an_idle_store_whose_file_is_gone_stops_writing_and_still_reads() {
    let accidents: [(Accident, &str); 4] = [
        (|path| fs::remove_file(path).unwrap(), "was removed"),
        (|path| fs::rename(path, path.with_file_name("aside")).unwrap(), "renamed"),
        (
            |path| {
                fs::rename(path.parent().unwrap(), path.parent().unwrap().with_file_name("aside")).unwrap()
            },
            "renamed",
        ),
        (|path| fs::rename(path.with_file_name("older"), path).unwrap(), "was replaced"),
    ];
    let scenes = accidents.map(|(accident, cause)| {
        let scene = Scene::new(|_| ());
        accident(&scene.path);
        (scene, cause)
    });
    for (scene, cause) in scenes {
        assert!(scene.await_stop().contains(cause), "{}", scene.await_stop());
        let refusal = scene.store.set("later", 2).unwrap_err();
        assert!(refusal.kind() == ErrorKind::ReadOnly && refusal.to_string().contains(cause), "{refusal}");
        assert_eq!(scene.store.get("kept").unwrap(), Some(1.into()));
    }
}

#[test]
fn a_file_that_was_overwritten_is_neither_written_nor_read() {
    let accidents: [(Accident, &str); 4] = [
        (|path| copy_over(&path.with_file_name("older"), path), "was overwritten"),
        (|path| copy_over(&other_store(path, 4096), path), "was overwritten"),
        (|path| copy_over(&other_store(path, 16384), path), "was overwritten"),
        (|path| cut(path, 8 << 20), "was cut short"),
    ];
    for (accident, cause) in accidents {
        let scene = Scene::new(|_| ());
        accident(&scene.path);
        let front = || fs::read(&scene.path).unwrap()[..3 * 4096].to_vec();
        let before = front();
        for error in [scene.store.create_snapshot("now").unwrap_err(), scene.store.get("kept").unwrap_err()] {
            assert!(error.to_string().contains(cause), "{error}");
        }
        assert!(scene.store.close().is_err());
        assert!(front() == before, "it wrote over superblocks that were not its own");
    }
}

#[test]
fn the_first_read_of_an_overwritten_file_names_the_cause() {
    let mut scene = Scene::new(|_| ());
    scene.store.close().unwrap();
    scene.store = Store::open_with(&scene.path, &scene.options).unwrap();
    copy_over(&other_store(&scene.path, 4096), &scene.path);
    assert!(scene.store.get("kept").unwrap_err().to_string().contains("was overwritten"));
}

#[test]
fn commits_that_a_recent_copy_wiped_from_the_log_are_written_again() {
    let scene = Scene::new(|_| ());
    let copy = fs::read(&scene.path).unwrap();
    let revision = scene.store.set("wiped", 2).unwrap();
    write_over(&scene.path, 0, &copy);
    eventually("a checkpoint", || {
        (scene.store.info().unwrap().checkpointed_revision >= revision).then_some(())
    });
    let after_a_kill = scene.path.with_file_name("killed");
    fs::copy(&scene.path, &after_a_kill).unwrap();
    assert_eq!(Store::open(after_a_kill).unwrap().get("wiped").unwrap(), Some(2.into()));
}

#[test]
fn what_proves_nothing_stops_nothing() {
    let changes: [Accident; 6] = [
        |path| fs::set_permissions(path, Permissions::from_mode(0o400)).unwrap(),
        |path| fs::hard_link(path, path.with_file_name("link")).unwrap(),
        |path| fs::set_permissions(path.parent().unwrap(), Permissions::from_mode(0o000)).unwrap(),
        |path| cut(path, 17 << 20),
        |path| write_over(path, 4096 + 300, &[0xAA; 4096]),
        |path| write_over(path, 4096, &fs::read(path.with_file_name("older")).unwrap()[4096..8192]),
    ];
    for change in changes {
        let scene = Scene::new(|_| ());
        change(&scene.path);
        scene.store.set("later", 2).unwrap();
        scene.store.grow(20 << 20).unwrap();
        scene.store.close().unwrap();
        fs::set_permissions(scene.path.parent().unwrap(), Permissions::from_mode(0o700)).unwrap();
    }
}

#[test]
fn a_path_counts_as_it_was_resolved_at_opening() {
    let scene = Scene::new(|_| ());
    let link = scene.path.with_file_name("link");
    symlink(other_store(&scene.path, 4096), &link).unwrap();
    let store = Store::open(&link).unwrap();
    fs::remove_file(&link).unwrap();
    store.close().unwrap();
}

#[test]
fn an_embedded_store_can_opt_out() {
    let scene = Scene::new(|options| options.guard_file = false);
    fs::remove_file(&scene.path).unwrap();
    scene.store.set("later", 2).unwrap();
    scene.store.close().unwrap();
}

#[test]
fn a_server_that_trips_over_a_cut_in_its_map_says_so() {
    let mut server = Server::start("");
    server.client().set("kept", 1).unwrap();
    server.stop();
    server.restart();
    let client = server.client_with(|options| options.timeout = std::time::Duration::from_secs(1)).unwrap();
    cut(&server.path("data.jube"), 4096);
    client.get("kept").unwrap_err();
    // It ends by itself unless it has noticed the cut first.
    server.signal(nix::sys::signal::Signal::SIGTERM);
    assert_eq!(server.wait().code(), Some(4));
    assert!(server.log().contains("was cut short"), "{}", server.log());
    fs::remove_file(server.path("data.jube")).unwrap();
}
