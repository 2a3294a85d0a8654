//! A store's file, to be filled, harmed and handed to the operator's tools.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use jube::admin::{self, Repair, RepairOptions};
use jube::{Db, Options, Record, SetOptions, Store, Txn, Validation, Value};
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;
pub const KEYS: usize = 1200;
/// In the year 2200.
pub const FAR_DEADLINE: u64 = 7_258_118_400_000;

pub type Contents = BTreeMap<String, Record>;

pub struct Specimen {
    pub path: PathBuf,
    pub options: Options,
    pub directory: TempDir,
}

/// Long, so that few keys make a tall tree.
pub fn key(number: usize) -> String {
    format!("{number:0>250}")
}

pub fn contents(db: &Db) -> Contents {
    db.scan(..).map(Result::unwrap).collect()
}

pub fn snapshot_contents(db: &Db, name: &str) -> Contents {
    db.open_snapshot(name).unwrap().scan(..).map(Result::unwrap).collect()
}

/// All but the revisions, which a restore or a lossy repair raises.
pub fn values(contents: &Contents) -> BTreeMap<&str, (&Value, Option<u64>, u32)> {
    contents
        .iter()
        .map(|(key, record)| (&**key, (&record.value, record.expires_at_ms, record.flags)))
        .collect()
}

/// Sets keys of every type, some large and some with a deadline.
pub fn fill(db: &Db, numbers: impl IntoIterator<Item = usize>, edition: usize) {
    let mut txn = Txn::new();
    for number in numbers {
        let later = SetOptions::new().expires_at_ms(FAR_DEADLINE + number as u64).flags(number as u32);
        match number % 200 {
            0 => txn.set(key(number), format!("large {number} of edition {edition} é ").repeat(400)),
            1..20 => txn.set_with(key(number), (number + edition) as i64, later),
            20..40 => txn.set(key(number), vec![edition as u8; number % 90]),
            _ => txn.set(key(number), format!("value {number} of edition {edition}")),
        };
    }
    db.run(&txn).unwrap();
}

impl Specimen {
    /// The file does not exist until it is opened.
    pub fn new() -> Self {
        let (directory, mut options) = (TempDir::new().unwrap(), Options::default());
        options.layout.size = 16 * MIB;
        Self { path: directory.path().join("test.jube"), options, directory }
    }

    /// A closed store whose tree is three pages tall, and what it holds.
    pub fn filled() -> (Self, Contents) {
        let specimen = Self::new();
        let held = specimen.with(|store| {
            fill(store, 0..KEYS, 1);
            contents(store)
        });
        (specimen, held)
    }

    pub fn open(&self) -> jube::Result<Store> {
        Store::open_with(&self.path, &self.options)
    }

    /// Opens the store for `work`, and closes it.
    pub fn with<T>(&self, work: impl FnOnce(&Store) -> T) -> T {
        let store = self.open().unwrap();
        let outcome = work(&store);
        store.close().unwrap();
        outcome
    }

    /// While the store is open and idle, this is what a kill would leave.
    pub fn copy(&self) -> Self {
        let copy = Self::new();
        fs::copy(&self.path, &copy.path).unwrap();
        copy
    }

    pub fn bytes(&self) -> Vec<u8> {
        fs::read(&self.path).unwrap()
    }

    pub fn untouched_by<T>(&self, work: impl FnOnce() -> T) -> T {
        let before = self.bytes();
        let outcome = work();
        assert!(self.bytes() == before, "the file was changed");
        outcome
    }

    pub fn files(&self) -> usize {
        fs::read_dir(&self.directory).unwrap().count()
    }

    pub fn validate(&self) -> Validation {
        admin::validate(&self.path, |_, _| ()).unwrap()
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        assert_eq!(self.validate().faults, []);
    }

    pub fn try_repair(&self, adjust: impl FnOnce(&mut RepairOptions)) -> jube::Result<Repair> {
        let mut options = RepairOptions::default();
        adjust(&mut options);
        admin::repair(&self.path, &options, |_, _| ())
    }

    /// Returns the steps taken.
    #[track_caller]
    pub fn repair_losslessly(&self) -> String {
        let repair = self.try_repair(|_| ()).unwrap();
        assert!(repair.applied && repair.losses.is_empty(), "{repair:?}");
        self.assert_sound();
        repair.steps.join("\n")
    }

    /// Returns the losses, having checked that they are announced and refused first.
    #[track_caller]
    pub fn repair_at_a_loss(&self) -> Vec<String> {
        let refused = self.untouched_by(|| self.try_repair(|_| ()).unwrap());
        assert!(!refused.applied && !refused.losses.is_empty(), "{refused:?}");
        let repair = self.try_repair(|options| options.accept_data_loss = true).unwrap();
        assert!(repair.applied);
        assert_eq!(repair.losses, refused.losses);
        self.assert_sound();
        repair.losses
    }

    /// The keys of `before` that are gone. All others must be as they were.
    #[track_caller]
    pub fn lost_of(&self, before: &Contents) -> Vec<String> {
        let (after, mut kept) = (self.with(|store| contents(store)), before.clone());
        kept.retain(|key, _| after.contains_key(key));
        assert!(values(&after) == values(&kept), "a key is new, or has another value");
        before.keys().filter(|key| !after.contains_key(*key)).cloned().collect()
    }
}
